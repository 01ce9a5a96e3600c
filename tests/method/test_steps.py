"""Inputs on which a step goes wrong, at a small size and at several thousand, in each Hessian form."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse
from scipy.special import expit
from support import hessian_in, laplacian, problem, quadratic, quartic, separable, solve, tridiagonal

from benchmarks.cutest import load
from sparse_mnewton import minimize

pytestmark = pytest.mark.filterwarnings("error")
forms = pytest.mark.parametrize("form", ["sparse", "hessp", "differences"])
sizes = pytest.mark.parametrize("n", [10, 2000])


def gaussian_wells(x0):
    def bell(x):
        return np.exp(-x * x / 2)

    return separable(lambda x: -bell(x), lambda x: x * bell(x), lambda x: (1 - x * x) * bell(x), x0)


@forms
@pytest.mark.parametrize(
    ("low", "high", "n"), [(1.5, 3, 10), (2, 4, 2000), (2, 4, 10), (1.5, 3, 2000), (-3, 3.5, 500)]
)
def test_no_unknown_is_thrown_onto_a_plateau(form, low, high, n):
    result = solve(gaussian_wells(np.linspace(low, high, n)), form)
    assert result.success and np.abs(result.x).max() < 1e-5


@forms
@sizes
@pytest.mark.parametrize("edge", [0.97, 0.99, 0.999])
def test_the_gain_of_many_does_not_hide_the_loss_of_one_at_an_inflection(form, n, edge):
    result = solve(gaussian_wells(np.append(np.linspace(0.3, 0.6, n), edge)), form)
    assert result.success and np.abs(result.x).max() < 1e-5


@forms
@sizes
def test_a_hessian_that_vanishes_at_the_start(form, n):
    b = np.linspace(1, 15, n)
    p = separable(
        lambda x: np.logaddexp(x - b, b - x),
        lambda x: np.tanh(x - b),
        lambda x: 1 - np.tanh(x - b) ** 2,
        0 * b,
    )
    result = solve(p, form)
    assert result.success and result.x == pytest.approx(b, abs=1e-5)
    assert result.nit < 25 and result.nhessp < 200


@forms
@pytest.mark.parametrize("n", [1, 2000])
@pytest.mark.parametrize("start", [-10, -30, 0, 1e-30])
def test_no_wild_first_trial(form, n, start):
    exp = np.vectorize(math.exp)  # raises on overflow
    result = solve(
        separable(lambda x: exp(x) - 2 * x, lambda x: exp(x) - 2, exp, np.full(n, float(start))), form
    )
    assert result.success and result.x == pytest.approx(math.log(2), abs=1e-6)


@forms
@pytest.mark.parametrize("m", [6, 45])
def test_stiff_contact(form, m):
    K, w = laplacian(m), (m + 1) ** -2
    p = problem(
        lambda u: u @ (K @ u) / 2 + w * np.sum(10 * u + 5e7 * np.minimum(u + 0.2, 0) ** 2),
        lambda u: K @ u + w * (10 + 1e8 * np.minimum(u + 0.2, 0)),
        lambda u: K + sparse.diags_array(w * 1e8 * (u < -0.2)),
        np.zeros(m * m),
    )
    u = p.x0
    for _ in range(15):  # full Newton steps settle on the active set, and are then exact
        u = u - sparse.linalg.spsolve(p.hess(u).tocsc(), p.jac(u))
    result = solve(p, form)
    assert result.success and result.nit < 30 and result.x == pytest.approx(u, abs=1e-5)
    assert (np.diff([p.fun(p.x0), *(row["fun"] for row in result.history)]) <= 1e-12).all()


@forms
@sizes
def test_one_unknown_near_the_domains_edge(form, n):
    c = np.linspace(-12, 0.3, n)
    result = solve(
        separable(lambda x: x * (np.log(x) - 1 - c), lambda x: np.log(x) - c, lambda x: 1 / x, np.ones(n)),
        form,
    )
    assert result.success and result.nit < 90 and result.x == pytest.approx(np.exp(c), rel=1e-6)


@pytest.mark.parametrize("form", ["hess", "hessp", None])
def test_periodic_terms(form):
    p = load("YATP2LS", 50)
    result = minimize(p.fun, p.x0, jac=p.jac, maxiter=60, **({form: getattr(p, form)} if form else {}))
    assert result.success and result.fun < 1e-10


def regression(n, seed=0):
    rng = np.random.default_rng(seed)
    A = sparse.vstack([sparse.eye_array(n, k=k) * rng.uniform(0.5, 2, n) for k in (0, 1, -2)], format="csr")
    return sparse.csr_array(
        A + A[rng.permutation(3 * n)] / 3 if n <= 100 else A + sparse.vstack(3 * [tridiagonal(n) / 5])
    ), rng


def linear_model(A, f, g, h, x0):
    return problem(
        lambda x: f(A @ x).sum(),
        lambda x: A.T @ g(A @ x),
        lambda x: A.T @ sparse.diags_array(h(A @ x)) @ A,
        x0,
    )


@forms
@sizes
@pytest.mark.parametrize("start", [0, 1e-9, 1e4])
def test_hubers_loss_from_where_it_has_no_curvature(form, n, start):
    A, rng = regression(n)
    b = A @ rng.uniform(50, 100, n) + 0.3 * rng.standard_t(2, 3 * n)
    p = linear_model(
        A,
        lambda t: np.where(abs(t - b) < 1, (t - b) ** 2 / 2, abs(t - b) - 0.5),
        lambda t: np.clip(t - b, -1, 1),
        lambda t: 1.0 * (abs(t - b) < 1),
        np.full(n, float(start)),
    )
    result = solve(p, form)
    assert result.success and np.abs(p.jac(result.x)).max() < 1e-6
    assert result.nit < (100 if form == "sparse" or start < 1 else 1000)  # CG meets the kinks a few at a time


@forms
@sizes
def test_data_that_can_be_separated(form, n):
    A, rng = regression(n)
    A = sparse.diags_array(np.where(A @ rng.standard_normal(n) > 0, 1.0, -1.0)) @ A
    p = linear_model(
        A, lambda t: np.logaddexp(0, -t), lambda t: -expit(-t), lambda t: expit(t) * expit(-t), np.zeros(n)
    )
    result = solve(p, form, gtol=1e-6)
    assert result.success and result.nit < 100 and (A @ result.x).min() > 0


@forms
@given(seed=st.integers(0, 999), size=st.integers(-12, 8))
def test_starts_of_any_size(form, seed, size):
    rng = np.random.default_rng(seed)
    p = quartic(tridiagonal(150, 2.1), rng.standard_normal(150), 10.0**size * rng.standard_normal(150))
    expected = optimize.root(p.jac, np.zeros(150), jac=lambda x: p.hess(x).toarray()).x
    result = solve(p, form)
    assert result.success and result.nit < 80 and result.x == pytest.approx(expected, abs=1e-5)


def test_a_far_minimiser_of_a_quadratic_takes_one_step():
    result = solve(quadratic(tridiagonal(500), np.full(500, 1e3)), gtol=1e-3)
    assert result.success and result.nit == 1 and result.history[0]["step"] == 1


def in_units(p, unit):
    U = sparse.diags_array(unit)
    return problem(
        lambda y: p.fun(unit * y),
        lambda y: unit * p.jac(unit * y),
        lambda y: U @ p.hess(unit * y) @ U,
        p.x0 / unit,
    )


@pytest.mark.parametrize("linear_solver", ["auto", "cholmod"])
def test_a_few_unknowns_in_other_units_do_not_slow_the_rest(linear_solver):
    rng = np.random.default_rng(0)
    p = quartic(laplacian(50) - 0.1 * sparse.eye_array(2500), np.full(2500, 1e-3), np.full(2500, 0.01))
    unit = np.where(rng.random(2500) < 0.01, 1e4, 1.0)
    plain, mixed = (solve(each, linear_solver=linear_solver) for each in (p, in_units(p, unit)))
    assert mixed.success and unit * mixed.x == pytest.approx(plain.x, abs=1e-5)
    assert mixed.nhev <= 2 * plain.nhev


@pytest.mark.parametrize("linear_solver", ["auto", "cholmod"])
def test_negative_curvature_on_a_few_unknowns_does_not_slow_the_rest(linear_solver):
    rest, depth = quartic(laplacian(50), np.full(2500, 1e-3)), np.zeros(2500)
    depth[::400] = np.logspace(2, 8, 7)
    p = problem(
        lambda x: rest.fun(x) + depth @ (x * x - 1) ** 2 / 4,
        lambda x: rest.jac(x) + depth * x * (x * x - 1),
        lambda x: rest.hess(x) + sparse.diags_array(depth * (3 * x * x - 1)),
        np.full(2500, 0.01),
    )
    result = solve(p, linear_solver=linear_solver)
    assert result.success and result.nhev <= 12 and result.x[::400] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("linear_solver", "m"), [("dense", 8), ("cholmod", 40), ("superlu", 40), ("auto", 25)]
)
def test_a_free_gauge_fails_few_factorisations(linear_solver, m):
    step = sparse.eye_array(m - 1, m, k=1) - sparse.eye_array(m - 1, m)
    D = sparse.vstack(
        [sparse.kron(step, sparse.eye_array(m)), sparse.kron(sparse.eye_array(m), step)], format="csr"
    )
    b = 4 * np.random.default_rng(0).standard_normal(D.shape[0])
    p = linear_model(
        D, lambda t: np.cosh(t - b), lambda t: np.sinh(t - b), lambda t: np.cosh(t - b), np.zeros(m * m)
    )
    result = solve(p, linear_solver=linear_solver)
    # The last pivot is rounding error, so its sign, and with it the count, varies with the BLAS.
    assert result.success and result.factorizations > 4 and result.failed_factorizations <= 2
    assert abs(result.x.mean()) < 100


@pytest.mark.parametrize("linear_solver", ["auto", "cholmod", "cg", "amg"])
def test_dear_hessians_are_few_and_the_run_repeats_exactly(linear_solver):
    p = quartic(laplacian(60) + sparse.eye_array(3600), 5 * np.sin(np.arange(3600)))
    newton = solve(p, rule="paper", linear_solver=linear_solver, gtol=1e-8)
    costs = {"hess": 1.0, "jac": 1e-3}
    first, again = (solve(p, linear_solver=linear_solver, gtol=1e-8, costs=costs) for _ in range(2))
    assert first.success and first.nhev <= 0.6 * newton.nhev and first.history == again.history


def test_a_user_may_refill_one_matrix_although_it_is_kept_for_several_steps():
    p = quartic(laplacian(40), 5 * np.sin(np.arange(1600)))
    H = sparse.csr_array(p.hess(p.x0))

    def jac(x):
        H.data[:] = sparse.csr_array(p.hess(x)).data
        return p.jac(x)

    result = minimize(p.fun, p.x0, jac=jac, **hessian_in("sparse", lambda x: (jac(x), H)[1]))
    assert result.success and result.x == pytest.approx(solve(p).x, abs=1e-6)
