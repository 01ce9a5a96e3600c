"""The eigen stage against LAPACK, closed forms and the paper."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator
from support import laplacian, quartic, random_sparse, solve, tridiagonal, with_eigenvalues

from sparse_mnewton import extreme_eigenvalues
from sparse_mnewton._base.operator import Operator
from sparse_mnewton._base.space import Space
from sparse_mnewton._direction.iterative import CgSolver
from sparse_mnewton._direction.system import Solution
from sparse_mnewton._eigen import fallback, stage
from sparse_mnewton._eigen.geodesic import LOWEST, Pair, geodesic_cg

pytestmark = pytest.mark.filterwarnings("error")

TOEPLITZ = linalg.toeplitz([
    1.0, 0.9118935, 0.7598282, 0.5979277, 0.4195361, 0.2726735, 0.1344639, 0.00821722,
    -0.09794101, -0.2119735, -0.3044696, -0.3447137, -0.3473684, -0.3288128, -0.2926975, -0.2451265,
])  # fmt: skip


def space_of(n):
    space = Space()
    space.allocate(n, 0)
    return space


@pytest.fixture
def lobpcg_calls(monkeypatch):
    calls, real = [], fallback.scipy_lobpcg
    monkeypatch.setattr(fallback, "scipy_lobpcg", lambda *a, **k: calls.append(a[1].copy()) or real(*a, **k))
    return calls


@pytest.mark.parametrize("start", [(-1.0) ** np.arange(1, 17), np.eye(16)[0]])
def test_the_papers_matrix_at_one_product_per_iteration(start):
    H = Operator(TOEPLITZ.dot)
    pair = geodesic_cg(H, space_of(16), start, LOWEST, 500, atol=1e-7)
    assert pair.converged and round(pair.value, 7) == 0.0032585
    assert H.count == pair.iterations + 1
    result = extreme_eigenvalues(TOEPLITZ, x0=start)
    assert round(result.lambda_min, 7) == 0.0032585
    assert result.lambda_max == pytest.approx(np.linalg.eigvalsh(TOEPLITZ)[-1])


@given(st.integers(1, 40), st.integers(0, 999), st.integers(-200, 200), st.sampled_from([1, 5]))
def test_agrees_with_lapack_at_any_scale(n, seed, exponent, power):
    values = np.random.default_rng(seed).standard_normal(n) ** power
    A, scale = with_eigenvalues(values, seed), 10.0**exponent
    result, norm = extreme_eigenvalues(aslinearoperator(A * scale), seed=seed), np.abs(values).max()
    assert result.converged
    found = [result.lambda_min / scale, result.lambda_max / scale]
    assert found == pytest.approx([values.min(), values.max()], abs=1e-6 * norm)
    v = result.vector_min
    assert np.linalg.norm(v) == pytest.approx(1)
    assert np.linalg.norm(A @ v - found[0] * v) == pytest.approx(
        result.residual_min / scale, abs=1e-10 * norm
    )


@given(st.integers(1, 30), st.integers(0, 999))
def test_pencil(n, seed):
    A = random_sparse(n, seed, 0.5) + sparse.eye_array(n)
    M = with_eigenvalues(np.random.default_rng(seed).uniform(0.01, 5, n), seed)
    values, result = linalg.eigvalsh(A.toarray(), M), extreme_eigenvalues(A, metric=M)
    assert result.converged
    assert [result.lambda_min, result.lambda_max] == pytest.approx(
        values[[0, -1]], abs=1e-6 * abs(values).max()
    )


@pytest.mark.parametrize("value", [0.0, 3.0, -1e-30])
@pytest.mark.parametrize("n", [1, 2, 50])
def test_multiples_of_the_identity(value, n):
    result = extreme_eigenvalues(value * sparse.eye_array(n))
    assert result.converged
    assert [result.lambda_min, result.lambda_max] == pytest.approx([value] * 2, rel=1e-12, abs=0)


def test_a_large_laplacian():
    result, c = extreme_eigenvalues(laplacian(150)), np.cos(np.pi / 151)
    assert result.converged and result.method == "geodesic"
    assert [result.lambda_min, result.lambda_max] == pytest.approx([4 - 4 * c, 4 + 4 * c], abs=8e-6)


def test_an_eigenvalue_just_outside_a_large_cluster():
    d = np.ones(100_000)
    d[5] -= 2e-5
    assert extreme_eigenvalues(sparse.diags_array(d)).lambda_min == pytest.approx(d[5], abs=1e-6)


def test_a_start_on_an_interior_eigenvector(lobpcg_calls):
    result = extreme_eigenvalues(sparse.diags_array(1e-8 * np.r_[-1, 1:100]), x0=np.eye(100)[50])
    assert result.converged and result.method == "lobpcg" and lobpcg_calls
    assert [result.lambda_min, result.lambda_max] == pytest.approx([-1e-8, 99e-8], abs=1e-12)


def test_lobpcg_takes_over_and_failure_is_admitted(lobpcg_calls):
    result = extreme_eigenvalues(tridiagonal(5000), maxiter=10)
    assert lobpcg_calls and not result.converged


@given(st.integers(2, 30), st.integers(0, 999))
def test_the_distributed_lobpcg(n, seed):
    A, space = with_eigenvalues(np.arange(n) - 3.0, seed), space_of(n)
    x = space.random()
    x = fallback._lobpcg_in_space(A.dot, space, x / space.norm(x), 300, 1e-7, space.riesz)
    assert x @ A @ x == pytest.approx(-3)


@pytest.mark.parametrize(
    ("H", "message"),
    [
        (np.ones((2, 3)), "shape"),
        (np.triu(np.ones((3, 3))), "symmetric"),
        (np.full((2, 2), np.nan), "finite"),
    ],
)
def test_bad_matrices(H, message):
    with pytest.raises(ValueError, match=message):
        extreme_eigenvalues(H)


def indefinite():
    return quartic(laplacian(30) - 3 * sparse.eye_array(900), np.cos(np.arange(900)))


@pytest.mark.parametrize("linear_solver", ["cholmod", "superlu", "dense", "cg", "amg"])
def test_a_failed_factorisation_or_negative_curvature_calls_lobpcg(linear_solver, lobpcg_calls, monkeypatch):
    """The geodesic CG is made to return an interior eigenvalue, as the paper fears it may."""
    monkeypatch.setattr(stage.EigenStage, "lowest", lambda _, H, space, *more: Pair(1.0, space.random(), 1.0))
    p = indefinite()
    p.jac, p.fun = quartic(p.hess(p.x0), np.ones(900)).jac, quartic(p.hess(p.x0), np.ones(900)).fun
    (row,) = solve(p, linear_solver=linear_solver, maxiter=1).history
    assert lobpcg_calls and row["gamma"] > 0 and row["fun"] < 0


@pytest.mark.parametrize("rule", ["adaptive", "paper"])
def test_a_direction_that_does_not_descend_calls_lobpcg(lobpcg_calls, rule, monkeypatch):
    real, faults = CgSolver.solve, [True]

    def faulty(self, system, b, goal):
        return Solution(-b) if faults and faults.pop() else real(self, system, b, goal)

    monkeypatch.setattr(CgSolver, "solve", faulty)
    result = solve(quartic(laplacian(30), np.ones(900)), linear_solver="cg", rule=rule)
    assert result.success and np.ptp(lobpcg_calls[0]) == 0  # started from that direction


def test_a_stalled_geodesic_cg_calls_lobpcg_during_a_run(lobpcg_calls, monkeypatch):
    monkeypatch.setattr(stage, "geodesic_cg", lambda H, space, x, end, *_: geodesic_cg(H, space, x, end, 2))
    (row,) = solve(indefinite(), rule="paper", maxiter=1).history
    assert lobpcg_calls and row["lambda_min"] == pytest.approx(1 - 4 * np.cos(np.pi / 31))


def test_the_last_vectors_warm_start_the_next_step():
    eigen, H = stage.EigenStage(), Operator(laplacian(30).dot)
    eigen.converged(H, space_of(900))
    cold = H.count
    eigen.converged(H, space_of(900))
    assert H.count - cold < 0.9 * cold


def test_an_overflow_inside_lobpcg_leaves_the_start():
    space, diagonal = Space(), np.logspace(0, 300, 20)
    space.allocate(20, 0)
    with np.errstate(all="ignore"):
        pair = fallback.lobpcg(lambda v: diagonal * v, space, np.ones(20), LOWEST, 5, 1.0, 1e-9)
    assert 1 <= pair.value <= diagonal.mean() * (1 + 1e-12)
