"""Each back end against LAPACK, the prediction of fill, and what "auto" makes of it."""

import ctypes
import gc
import subprocess
import sys
import weakref

import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, splu
from skfem.models.elasticity import linear_elasticity
from support import laplacian, quadratic, quartic, random_sparse, solve, tridiagonal
from threadpoolctl import threadpool_info

from problems import CATALOGUE
from sparse_mnewton._base import memory
from sparse_mnewton._base.reader import OperatorReader
from sparse_mnewton._base.space import Space
from sparse_mnewton._direction.amg import AmgSolver
from sparse_mnewton._direction.auto import AutoSolver
from sparse_mnewton._direction.cholmod import CholmodSolver
from sparse_mnewton._direction.cholmod_sksparse import SksparseAnalysis
from sparse_mnewton._direction.dense import DenseSolver
from sparse_mnewton._direction.fill import column_counts, envelope
from sparse_mnewton._direction.iterative import CgSolver
from sparse_mnewton._direction.superlu import SuperLuSolver
from sparse_mnewton._direction.system import Indefinite, SolveTolerances, System

SOLVERS = [CholmodSolver, SuperLuSolver, DenseSolver, CgSolver, AmgSolver, lambda: AutoSolver(None)]
every_solver = pytest.mark.parametrize("make", SOLVERS)


def system(A, shift=0.0):
    space = Space()
    space.allocate(A.shape[0], 0)
    return System(space, OperatorReader(space, "H").read(A), shift, np.zeros(A.shape[0]))


@every_solver
@given(n=st.integers(1, 260), seed=st.integers(0, 999))
def test_solves_and_certifies_as_lapack_does(make, n, seed):
    solver, b = make(), np.random.default_rng(seed).standard_normal(n)
    for density in (0.01, 0.1, 0.02):  # the pattern changes under one solver
        A = random_sparse(n, seed, density)
        lowest = np.linalg.eigvalsh(A.toarray())[0]
        with pytest.raises(Indefinite):
            solver.certify(system(A, -lowest - 0.01), 2000)
        solver.certify(system(A, 0.1 - lowest), 2000)
        d = solver.solve(system(A, 0.1 - lowest), b, SolveTolerances(1e-11)).vector
        assert d == pytest.approx(np.linalg.solve(A.toarray() + (0.1 - lowest) * np.eye(n), b), abs=1e-7)


def test_cg_reports_its_ritz_values_and_stops_at_the_radius():
    A, b = laplacian(12), np.random.default_rng(0).standard_normal(144)
    whole = CgSolver().solve(system(A, 0.5), b, SolveTolerances(1e-12))
    assert whole.spectrum == pytest.approx(np.linalg.eigvalsh(A.toarray())[[0, -1]], rel=1e-3)
    radius = 0.8 * np.abs(whole.vector).max()
    cut = CgSolver().solve(system(A, 0.5), b, SolveTolerances(1e-12, radius))
    d = cut.vector
    assert cut.cut and np.abs(d).max() <= radius * (1 + 1e-12)
    assert b @ d > d @ (A @ d + 0.5 * d) / 2


def test_the_analysis_is_reused_while_the_pattern_holds_or_only_loses_entries(monkeypatch):
    calls, real = [], CholmodSolver._analyse
    monkeypatch.setattr(CholmodSolver, "_analyse", lambda self, A: calls.append(1) or real(self, A))
    assert solve(quartic(laplacian(20), np.ones(400)), linear_solver="cholmod").factorizations > 2
    assert len(calls) == 1
    solver = CholmodSolver()
    for A in (laplacian(20), tridiagonal(400).multiply(laplacian(20) != 0), laplacian(20)):
        assert A @ solver.factorise(system(A))(np.ones(400)) == pytest.approx(1)
    assert len(calls) == 2


@given(st.integers(1, 80), st.integers(0, 999), st.sampled_from([0.005, 0.03, 0.2]))
def test_predicted_fill_is_exact(n, seed, density):
    A = random_sparse(n, seed, density) + 100 * sparse.eye_array(n, format="csr")
    analysis = SksparseAnalysis(A, "amd", False)
    order = np.array(analysis._factor.perm if analysis._modern else analysis._factor.P())
    factor = np.linalg.cholesky(A.toarray()[np.ix_(order, order)])
    np.testing.assert_array_equal(column_counts(A, order), np.count_nonzero(factor, axis=0))
    assert envelope(A).entries >= np.count_nonzero(np.linalg.cholesky(A.toarray()))


@pytest.mark.parametrize(
    ("name", "n", "expected"),
    [
        ("bratu2d", 50, "dense"),
        ("bratu2d", 400_000, "amg"),
        ("bratu3d", 30_000, "cg"),
        ("curly10", 5000, "cholmod"),
        ("logistic", 5000, "cg"),
    ],
)
def test_auto_goes_by_cost(name, n, expected):
    result = solve(CATALOGUE[name](n))
    assert result.success and result.linear_solver == expected


def test_auto_factorises_where_multigrid_is_slow():
    plate = laplacian(150) @ laplacian(150)
    result = solve(quadratic(plate, np.ones(150**2) / 1e5))
    assert result.success and result.linear_solver == "cholmod" and result.nhessp < 1500


@pytest.mark.parametrize(
    ("linear_solver", "kind"),
    [("cholmod", CholmodSolver), ("superlu", SuperLuSolver), ("dense", DenseSolver)],
)
def test_factorisations_and_their_failures_are_counted(linear_solver, kind, monkeypatch):
    begun, ended, real = [], [], kind.factorise

    def factorise(self, system):
        begun.append(1)
        inverse = real(self, system)
        ended.append(1)
        return inverse

    monkeypatch.setattr(kind, "factorise", factorise)
    # With positive couplings the lowest eigenvector oscillates, and the first estimate misses it.
    p = quartic(abs(laplacian(30)) - 0.03 * sparse.eye_array(900), np.full(900, 1e-6))
    result = solve(p, linear_solver=linear_solver)
    assert result.factorizations == len(begun) and result.failed_factorizations == len(begun) - len(ended) > 0
    assert solve(p, "hessp", linear_solver="cg").factorizations == 0


@pytest.mark.parametrize("linear_solver", ["auto", "cholmod"])
def test_a_run_frees_its_factor_without_the_garbage_collector(linear_solver, monkeypatch):
    solvers, real = weakref.WeakSet(), CholmodSolver.factorise
    monkeypatch.setattr(CholmodSolver, "factorise", lambda self, s: solvers.add(self) or real(self, s))
    gc.disable()
    try:
        p = quartic(laplacian(25) - sparse.eye_array(625), np.cos(np.arange(625)))
        assert solve(p, linear_solver=linear_solver).factorizations > 2 and not solvers
    finally:
        gc.enable()


def test_a_failed_factorisation_prints_nothing(capfd):
    with pytest.raises(Indefinite):
        CholmodSolver().factorise(system(laplacian(30), -1.0))
    ctypes.CDLL(None).fflush(None)
    assert capfd.readouterr() == ("", "")


def test_diagonal_scaling_of_a_long_badly_scaled_system():
    d = np.logspace(0, 8, 100_000)
    result = solve(quadratic(sparse.diags_array(d), np.ones(d.size)), linear_solver="cg")
    assert result.success and result.nhessp < 50


def test_blas_threads_are_restored():
    p, before, during = CATALOGUE["bratu2d"](12_000), threadpool_info(), []
    solve(p, callback=lambda x: during.extend(threadpool_info()))
    assert {pool["num_threads"] for pool in during if pool["user_api"] == "blas"} == {1}
    assert all(pool in threadpool_info() for pool in before)


@pytest.mark.parametrize("linear_solver", ["cholmod", "superlu"])
def test_a_factor_that_cannot_fit(linear_solver, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 1e6)
    with pytest.raises(MemoryError, match=r"needs about \d+\.\d+ GB"):
        solve(CATALOGUE["bratu3d"](30_000), linear_solver=linear_solver)


UNDER_A_CAP = """
import re, resource
from problems import CATALOGUE
from sparse_mnewton import minimize

p = CATALOGUE["bratu3d"](216_000)
run = lambda p, name: minimize(p.fun, p.x0, jac=p.jac, hess=p.hess, linear_solver=name)
run(CATALOGUE["bratu3d"](30_000), "auto"), run(CATALOGUE["bratu3d"](3000), "cholmod")
used = int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
resource.setrlimit(resource.RLIMIT_AS, (used + 500_000_000,) * 2)
assert run(p, "auto").success
try:
    run(p, "cholmod")
except MemoryError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_under_a_real_memory_cap(request):
    command = [sys.executable, "-c", UNDER_A_CAP]
    done = subprocess.run(command, capture_output=True, text=True, cwd=request.config.rootpath)
    assert done.returncode == 0, done.stderr
    assert "needs about" in done.stdout


def test_auto_does_without_a_factor_that_cannot_fit(monkeypatch):
    p = quadratic(tridiagonal(300_000, 2.0001), np.ones(300_000) / 1e4)
    assert solve(p).linear_solver == "cholmod"
    monkeypatch.setattr(memory, "available_memory", lambda: 1e6)
    result = solve(p)
    assert result.success and result.linear_solver in ("cg", "amg")


@pytest.mark.parametrize("form", ["sparse", "hessp", "differences"])
@pytest.mark.parametrize("n", [10, 3000])
def test_a_singular_preconditioner_is_named(form, n):
    interior = splu(sparse.csc_array(tridiagonal(n - 2)))
    padded = LinearOperator((n, n), lambda r: np.pad(interior.solve(r[1:-1]), 1), dtype=float)
    with pytest.raises(ValueError, match=r"precond .*singular"):
        solve(quadratic(tridiagonal(n), np.ones(n)), form, precond=padded)


@pytest.mark.parametrize("form", ["sparse", "hessp"])
def test_a_preconditioner_that_says_nothing_costs_little(form):
    p = CATALOGUE["allen_cahn"](1600)
    plain, given = (solve(p, form, linear_solver="cg", precond=P) for P in (None, sparse.eye_array(1600)))
    assert given.success and given.nhessp + given.njev <= 1.3 * (plain.nhessp + plain.njev)


def test_multigrid_keeps_its_coarse_solve_with_six_modes():
    mesh = skfem.MeshHex.init_tensor(np.linspace(0, 10, 61), *2 * [np.linspace(0, 1, 7)])
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()), intorder=2)
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    K, points = linear_elasticity(1.0, 1.0).assemble(basis)[free][:, free], mesh.p.T
    motions = [np.broadcast_to(e, points.shape) for e in np.eye(3)] + [np.cross(e, points) for e in np.eye(3)]
    modes = np.column_stack([motion.ravel() for motion in motions])[free]
    result = solve(quadratic(K, -1e-6 * modes[:, 2]), linear_solver="amg", near_nullspace=modes)
    assert result.success and result.nhessp < 100
