"""With a matrix, quasi-Newton steps save Hessians, and diagonal dominance saves the final test."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import Bounds
from support import laplacian, problem, quadratic, quartic, solve, tridiagonal

from problems import CATALOGUE
from sparse_mnewton import minimize
from sparse_mnewton._base.reader import OperatorReader
from sparse_mnewton._base.space import Space
from sparse_mnewton._direction.iterative import CgSolver
from sparse_mnewton._direction.system import Indefinite, System
from sparse_mnewton._method.curvature.dominance import dominant_vector


def dense_fit(n):
    """Σ log cosh of a well-conditioned dense map, whose minimiser is all ones."""
    A = np.eye(n) + np.random.default_rng(0).standard_normal((n, n)) / (4 * np.sqrt(n))
    return problem(
        lambda x: np.sum(np.logaddexp(t := A @ (x - 1), -t)),
        lambda x: A.T @ np.tanh(A @ (x - 1)),
        lambda x: (A.T / np.cosh(A @ (x - 1)) ** 2) @ A,
        np.random.default_rng(1).uniform(-8, 8, n),
    )


def test_a_dense_fit_from_a_start_without_curvature_takes_few_hessians():
    result = solve(dense_fit(600), "dense")
    assert result.success and result.x == pytest.approx(1, abs=1e-7) and result.nhev <= 10


def test_costs_tell_a_dear_sparse_hessian_from_a_cheap_one():
    p = quartic(tridiagonal(2000, 3.0), np.ones(2000), np.random.default_rng(0).uniform(-30, 30, 2000))
    dear, cheap = (solve(p, costs={"fun": 1, "hess": hess}) for hess in (200, 1))
    assert dear.success and dear.x == pytest.approx(cheap.x)
    assert dear.nhev < cheap.nhev and cheap.njev == solve(p).njev


@pytest.mark.parametrize("costs", [None, {"jac": 1, "hess": 1000}])
def test_a_quadratic_gets_its_newton_step_at_once(costs):
    result = solve(quadratic(tridiagonal(3000), np.ones(3000)), costs=costs)
    assert result.success and result.history[0]["kind"] == "newton"
    assert result.history[0]["gnorm"] < 1e-6


def test_many_double_wells_do_not_wait_for_one_shift():
    p = CATALOGUE["double_wells"](20_000)
    shared, newton = (minimize(p.fun, p.x0, jac=p.jac, hess=p.hess, linear_solver=s) for s in ("auto", "cg"))
    assert shared.success and newton.success and 4 * shared.nhev <= 3 * newton.nhev


@pytest.mark.parametrize("seed", [5, 6])
def test_a_phase_field_on_a_fine_mesh_falls_into_one_phase(seed):
    result = solve(CATALOGUE["allen_cahn"](40_000, seed))
    assert result.success and result.nit <= 12
    assert "negative curvature" in [row["kind"] for row in result.history]


@pytest.mark.parametrize("well", [0.3, 0.1])
def test_the_lowest_eigenvector_is_followed_to_wells_nearer_than_the_first_trial(well):
    n, rng = 10_000, np.random.default_rng(0)
    A, force = 4 * laplacian(100) - sparse.eye_array(n), 1e-6 * well * rng.standard_normal(n)
    p = problem(
        lambda x: x @ (A @ x) / 2 + np.sum(x**4) / (4 * well**2) - force @ x,
        lambda x: A @ x + x**3 / well**2 - force,
        lambda x: A + sparse.diags_array(3 * x**2 / well**2),
        np.zeros(n),
    )
    result = solve(p)
    assert result.success and result.nit <= 10 and abs(np.sign(result.x).sum()) == n


def test_zero_rows_beside_fixed_unknowns_leave_the_matrix_definite():
    n, index = 1600, np.arange(1600)
    keep = sparse.diags_array(1.0 * (index >= 40))
    A, b, is_fixed = sparse.csr_array(keep @ laplacian(40) @ keep), 1.0 * (index >= 40), index >= n - 40
    bounds = Bounds(np.where(is_fixed, 0, -np.inf), np.where(is_fixed, 0, np.inf))
    result = solve(quadratic(A, b), bounds=bounds, linear_solver="cholmod")
    assert result.success and result.failed_factorizations == 0


def test_few_products_are_spent_on_an_eigenvector_whose_prediction_fails():
    result = solve(CATALOGUE["cosine"](20_000, 3))
    assert result.success and result.nhessp < 220


@given(st.integers(0, 10_000), st.floats(-0.2, 0.5), st.booleans(), st.booleans())
def test_dominance_never_claims_more_than_lapack(seed, lowest, is_diffusion, is_scaled):
    rng, n, space = np.random.default_rng(seed), 30, Space()
    space.allocate(n, 0)
    couplings = np.triu(rng.uniform(-1, 0 if is_diffusion else 1, (n, n)) * (rng.random((n, n)) < 0.15), 1)
    A = couplings + couplings.T + np.diag(rng.uniform(0, 1, n))
    A += (lowest - np.linalg.eigvalsh(A)[0]) * np.eye(n)
    weights = 10 ** rng.uniform(-1, 1, n) if is_scaled else np.ones(n)
    H = OperatorReader(space, "H").read(sparse.csr_array(A * np.sqrt(np.outer(weights, weights))))
    system = System(space.weighted(weights) if is_scaled else space, H, 1e-12, np.zeros(n))
    try:
        bound = dominant_vector(system, CgSolver(), 0.0, 0.0, rng.random(n))[0]
    except Indefinite:
        assert lowest < 1e-10
    else:
        assert bound <= lowest + 1e-10
        assert bound > 0 or not is_diffusion or lowest < 0.01


def test_multigrid_solves_a_small_matrix_outright():
    result = solve(quadratic(tridiagonal(200), np.ones(200)), linear_solver="amg")
    assert result.success and result.nhessp < 50


@pytest.mark.parametrize("solver", ["cg", "amg"])
def test_a_diffusion_matrix_is_told_from_a_slightly_indefinite_one(solver):
    m = 60
    least, eye = 4 - 4 * np.cos(np.pi / (m + 1)), sparse.eye_array(m * m)
    definite, saddle = (quartic(laplacian(m) - c * least * eye, np.zeros(m * m)) for c in (0.9, 1.1))
    result = solve(definite, linear_solver=solver)
    assert result.success and not result.x.any()
    assert result.lambda_min == pytest.approx(0.1 * least, rel=0.1)
    result = solve(saddle, linear_solver=solver)
    assert result.success and result.fun < 0
