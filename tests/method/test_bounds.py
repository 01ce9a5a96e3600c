"""Bounds, judged by the optimality conditions, closed forms and SciPy's solvers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu
from support import (
    laplacian,
    problem,
    quadratic,
    quartic,
    rosenbrock,
    solve,
    tridiagonal,
    with_dirichlet_rows,
    with_eigenvalues,
)

from examples.obstacle import Obstacle
from sparse_mnewton import Status, mnewton
from sparse_mnewton._direction.cholmod import CholmodSolver

pytestmark = pytest.mark.filterwarnings("error")
forms = pytest.mark.parametrize("form", ["sparse", "hessp", "differences"])


def within(p, lower, upper, form="sparse", **options):
    """Solve, refusing any call outside the bounds, and check the first-order conditions."""

    def guarded(function):
        def call(x):
            assert ((lower <= x) & (x <= upper)).all()
            return function(x)

        return call

    watched = problem(guarded(p.fun), guarded(p.jac), guarded(p.hess), p.x0)
    result = solve(watched, form, bounds=Bounds(lower, upper), **options)
    assert result.success, result.message
    x, g, side = result.x, p.jac(result.x), result.active_mask
    assert np.array_equal(side != 0, (x == lower) | (x == upper))
    assert np.abs(np.where(side == 0, g, np.maximum(side * g, 0))).max() < 1e-6
    np.testing.assert_array_equal(result.multipliers, np.where(side == 0, 0, g))
    return result


def by_lbfgsb(p, lower, upper, x0):
    options = {"ftol": 0, "gtol": 1e-12, "maxiter": 20_000}
    return optimize.minimize(p.fun, x0, jac=p.jac, bounds=Bounds(lower, upper), options=options)


def random_box(rng, n, finite):
    lower = rng.uniform(-2, 0.5, n)
    upper = lower + rng.choice([0, 1e-6, 1, 3], n, p=[0.1, 0.05, 0.45, 0.4])
    if not finite:
        lower[rng.random(n) < 0.2], upper[rng.random(n) < 0.2] = -np.inf, np.inf
    return lower, upper


@forms
@given(seed=st.integers(0, 9999), n=st.integers(1, 140), decades=st.integers(0, 5))
def test_convex_quadratics_against_bounded_least_squares(form, seed, n, decades):
    rng = np.random.default_rng(seed)
    A, b = with_eigenvalues(np.logspace(-decades, 0, n), seed), rng.standard_normal(n) / 3
    (lower, upper), p = random_box(rng, n, finite=False), quadratic(A, b)
    p.x0 = 3 * rng.standard_normal(n)
    result, x, free = within(p, lower, upper, form), np.where(lower == upper, lower, 0), lower < upper
    if free.any():
        R = np.linalg.cholesky(A[np.ix_(free, free)]).T
        target = np.linalg.solve(R.T, (b - A @ x)[free])
        x[free] = optimize.lsq_linear(R, target, (lower[free], upper[free]), "bvls", 1e-14, max_iter=5000).x
    assert result.fun == pytest.approx(p.fun(x), rel=1e-9, abs=1e-12)


@forms
@given(seed=st.integers(0, 9999), n=st.integers(1, 140), linear=st.sampled_from([0, 1]))
def test_nonconvex_quadratics_end_at_local_minimisers(form, seed, n, linear):
    rng = np.random.default_rng(seed)
    A = with_eigenvalues(rng.uniform(-1, 2, n), seed)
    (lower, upper), p = random_box(rng, n, finite=True), quadratic(A, linear * rng.standard_normal(n))
    result = within(p, lower, upper, form)
    free = result.active_mask == 0
    assert np.linalg.eigvalsh(A[np.ix_(free, free)]).min(initial=0) > -1e-8
    nearby = np.clip(result.x + 1e-7 * rng.standard_normal(n), lower, upper)
    assert by_lbfgsb(p, lower, upper, nearby).fun >= result.fun - 1e-9


def membrane(m=20):
    n = m * m
    return quartic(laplacian(m), np.sin(np.arange(n) / 40) / 3), np.full(n, -0.3), np.linspace(0.1, 0.6, n)


def inverse_of(A):
    return LinearOperator(A.shape, splu(sparse.csc_array(A)).solve, dtype=float)


MASS = abs(tridiagonal(400, 4.0))
OPTIONS = {
    **{name: {"linear_solver": name} for name in ("cholmod", "superlu", "dense", "cg", "amg")},
    "precond": {"precond": inverse_of(laplacian(20))},
    "factory": {"precond": lambda x, shift: inverse_of(laplacian(20) + shift * sparse.eye_array(400))},
    "metric": {"metric": MASS},
    "metric and factor": {"metric": MASS, "linear_solver": "cholmod"},
    "metric_inverse": {"metric": aslinearoperator(MASS), "metric_inverse": inverse_of(MASS)},
    "modes": {"near_nullspace": np.ones(400), "linear_solver": "amg"},
    "stand-in": {"hess_approx": lambda x: laplacian(20)},
    "gtol": {"gtol": 1e-9},
    "max_condition": {"max_condition": 1e6},
}


@pytest.mark.parametrize("convex", [True, False])
@pytest.mark.parametrize(
    ("form", "name"),
    [("sparse", name) for name in OPTIONS]
    + [
        (form, name)
        for form in ("hessp", "differences")
        for name in ("dense", "precond", "metric", "stand-in")
    ]
    + [("dense", "gtol"), ("operator", "gtol")],
)
def test_every_option(form, name, convex):
    p, lower, upper = membrane()
    if not convex:
        p = quartic(laplacian(20) - 0.3 * sparse.eye_array(400), np.sin(np.arange(400) / 40) / 30)
    result = within(p, lower, upper, form, **OPTIONS[name])
    assert 20 < np.count_nonzero(result.active_mask) < 380
    assert result.x == pytest.approx(by_lbfgsb(p, lower, upper, result.x).x, abs=1e-6)


@pytest.mark.parametrize("form", ["hessp", "differences"])
def test_a_sparsity_pattern(form):
    p, lower, upper = membrane()
    lower[::7] = upper[::7]
    result = within(p, lower, upper, form, hess_sparsity=laplacian(20))
    assert result.nhev and result.x == pytest.approx(by_lbfgsb(p, lower, upper, p.x0).x, abs=1e-6)


def test_the_analysis_is_kept_when_the_active_set_changes(monkeypatch):
    calls, real = [], CholmodSolver._adopt
    monkeypatch.setattr(CholmodSolver, "_adopt", lambda *args: calls.append(1) or real(*args))
    assert within(*membrane(), linear_solver="cholmod").factorizations > 3 * len(calls) == 3


@pytest.mark.parametrize("form", ["sparse", "hessp"])
def test_iterations_and_solves_do_not_follow_the_mesh(form):
    coarse, fine = (
        within(p, p.bounds.lb, p.bounds.ub, form, linear_solver="cholmod" if form == "sparse" else "auto")
        for p in (Obstacle(900), Obstacle(32_400))
    )
    assert fine.nit <= 8 and fine.factorizations <= 2 * coarse.factorizations


@pytest.mark.parametrize("form", ["sparse", "dense", "operator", "hessp", "differences"])
@pytest.mark.parametrize("rubbish", [0.0, 7.0, np.nan])
@pytest.mark.parametrize("m", [6, 30])
def test_fixed_unknowns_cost_nothing_whatever_their_rows_hold(form, rubbish, m):
    p, fixed = quartic(laplacian(m), np.ones(m * m)), np.arange(m * m) % m == 0

    def hess(x):
        H = sparse.csr_array(p.hess(x))
        H.data[np.repeat(fixed, np.diff(H.indptr))] = rubbish
        return H

    def whole(y):
        x = np.full(m * m, 0.3)
        x[~fixed] = y
        return x

    spoilt = problem(p.fun, lambda x: np.where(fixed, rubbish, p.jac(x)), hess, p.x0)
    result = solve(spoilt, form, bounds=[(0.3, 0.3) if each else (None, None) for each in fixed])
    reduced = problem(
        lambda y: p.fun(whole(y)),
        lambda y: p.jac(whole(y))[~fixed],
        lambda y: sparse.csr_array(p.hess(whole(y)))[~fixed][:, ~fixed],
        p.x0[~fixed],
    )
    expected = solve(reduced, form)
    assert result.success and (result.x[fixed] == 0.3).all() and result.nit <= expected.nit + 1
    assert result.x == pytest.approx(whole(expected.x), abs=1e-8)


@pytest.mark.parametrize(
    ("form", "options"),
    [
        ("sparse", {"linear_solver": "amg", "near_nullspace": np.ones(400)}),
        ("sparse", {"metric": MASS}),
        ("hessp", {"metric": MASS}),
        ("hessp", {"precond": inverse_of(laplacian(20))}),
        ("hessp", {}),
    ],
)
def test_identity_rows_with_a_zero_gradient_never_move(form, options):
    free = np.arange(400) % 20 > 0
    p = quartic(laplacian(20) - 0.3 * sparse.eye_array(400), np.zeros(400), 0.01 * ~free)
    assembled = with_dirichlet_rows(p, free)
    result = solve(assembled, form, **options)
    assert result.success and (result.x[~free] == 0.01).all() and result.fun < -1


@pytest.mark.parametrize("m", [5, 40])
@pytest.mark.parametrize(("low", "high"), [(-np.inf, np.inf), (-np.inf, 0.3), (0.2, 0.3)])
@pytest.mark.parametrize(
    ("form", "diagonal"),
    [("differences", 0), ("pattern", 0), ("hessp", 0), ("sparse", 0), ("hessp", 1), ("sparse", 1)],
)
def test_a_zeroed_gradient_holds_its_unknowns_as_equal_bounds_do(form, diagonal, low, high, m):
    n, K = m * m, laplacian(m)
    free = np.arange(n) % m > 0
    p = quartic(K, np.full(n, 0.1), 0.2 * ~free)
    zeroed = with_dirichlet_rows(p, free, diagonal)
    form, options = ("differences", {"hess_sparsity": K}) if form == "pattern" else (form, {})
    expected = solve(p, bounds=Bounds(np.where(free, low, 0.2), np.where(free, high, 0.2)))
    for metric in (None, abs(K) + sparse.eye_array(n)):
        result = solve(zeroed, form, bounds=Bounds(low, high), metric=metric, **options)
        assert result.success and (result.x[~free] == 0.2).all()
        assert result.x == pytest.approx(expected.x, abs=1e-6)


def test_a_start_that_was_moved_out_of_the_domain_says_so():
    p = problem(lambda x: x @ np.log(x), lambda x: np.log(x) + 1, None, -np.ones(3))
    with pytest.raises(ValueError, match=r"not finite.*moved onto them"):
        solve(p, "differences", bounds=Bounds(0, np.inf))


@forms
@pytest.mark.parametrize("n", [1, 3, 2000])
@pytest.mark.parametrize("gtol", [None, 1e-8])
def test_a_maximum_on_a_bound_with_a_zero_multiplier_is_left(form, n, gtol):
    sign = np.where(np.arange(n) % 2, -1.0, 1.0)
    p = quadratic(-2 * sparse.eye_array(n), np.zeros(n))
    assert (within(p, np.minimum(sign, 0), np.maximum(sign, 0), form, gtol=gtol).x == sign).all()


@forms
@pytest.mark.parametrize(
    ("H", "least"),
    [
        ([[0, 1], [1, 0]], 0),  # its negative curvature leads out of the box
        ([[0, -1], [-1, 0]], -1),
        ([[1, 9], [9, -1]], -0.5),
        ([[1, 9, 9], [9, 1, -2], [9, -2, 1]], -1),
    ],
)
def test_corners_with_zero_multipliers(form, H, least):
    assert within(quadratic(np.array(H, float), np.zeros(len(H))), 0, 1, form).fun == least


@forms
def test_a_saddle_on_a_face_is_left(form):
    result = within(quadratic(np.diag([1.0, -1.0]), np.array([5.0, 0.0])), -1, 1, form)
    assert result.x[0] == abs(result.x[1]) == 1


@forms
@pytest.mark.parametrize("n", [2, 2000])
def test_landing_is_exact_also_with_a_zero_multiplier(form, n):
    lower = np.linspace(0.1, 0.7, n)
    p = quadratic(tridiagonal(n, 3.0), tridiagonal(n, 3.0) @ lower)
    p.x0 = np.full(n, np.pi)
    result = within(p, lower, np.inf, form)
    assert result.x == pytest.approx(lower, abs=1e-9)
    linear = problem(np.sum, np.ones_like, lambda x: sparse.csr_array((n, n)), p.x0)
    assert (within(linear, lower, np.inf, form).x == lower).all()


@forms
def test_derivatives_that_are_infinite_on_a_bound(form):
    c = np.linspace(-1, 1, 200)
    p = problem(
        lambda x: np.sum(x**1.5 + c * x),
        lambda x: 1.5 * np.sqrt(x) + c,
        lambda x: sparse.diags_array(0.75 / np.sqrt(x)),
        np.ones(200),
    )
    assert within(p, 0, np.inf, form).x == pytest.approx(np.minimum(c / 1.5, 0) ** 2, abs=1e-8)
    entropy = problem(
        lambda x: np.sum(x * (np.log(x) - 1 + 5 * c)),
        lambda x: np.log(x) + 5 * c,
        lambda x: sparse.diags_array(1 / x),
        np.ones(200),
    )
    assert within(entropy, 0, 2, form).x == pytest.approx(np.minimum(np.exp(-5 * c), 2), rel=1e-6)


@forms
def test_a_restart_all_fixed_and_unbounded(form):
    p, lower, upper = membrane()
    p.x0 = within(p, lower, upper, form).x
    assert within(p, lower, upper, form).nit <= 1
    assert within(p, upper, upper, form).nit == 0
    falling = quadratic(sparse.diags_array([1.0, 0.0]), np.ones(2))
    assert solve(falling, form, bounds=[(0, 0.5), (0, None)]).status == Status.UNBOUNDED


@forms
def test_units_do_not_matter(form):
    (p, lower, upper), unit = membrane(), 10 ** np.random.default_rng(0).uniform(-6, 6, 400)
    U = sparse.diags_array(unit)
    scaled = problem(
        lambda y: p.fun(unit * y), lambda y: unit * p.jac(unit * y), lambda y: U @ p.hess(unit * y) @ U, p.x0
    )
    plain, result = (
        within(p, lower, upper, form),
        solve(scaled, form, bounds=Bounds(lower / unit, upper / unit)),
    )
    assert result.success and unit * result.x == pytest.approx(plain.x, abs=1e-7)


@forms
def test_infinite_bounds_change_nothing(form):
    plain, given_bounds = (solve(rosenbrock(), form, bounds=each) for each in (None, [(None, np.inf)] * 2))
    assert given_bounds.history == plain.history and "active_mask" not in plain
    assert not given_bounds.active_mask.any()


def test_through_scipy_and_without_touching_the_users_arrays():
    p, x0, lower = rosenbrock(), np.array([-5.0, 9.0]), np.array([-2.0, 1.5])
    for bounds in (Bounds(lower, 3), [(-2, 3), (1.5, 3)], np.array([[-2, 3], [1.5, 3]])):
        result = optimize.minimize(p.fun, x0, jac=p.jac, hess=p.hess, bounds=bounds, method=mnewton)
        assert result.x == pytest.approx([-1.2210262421, 1.5]) and result.active_mask.tolist() == [0, -1]
    assert x0.tolist() == [-5, 9] and lower.tolist() == [-2, 1.5]


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(0, 1), (2, 1), (3, 1)], r"index 1 .*lower bound is above"),
        (Bounds([0, 0, np.nan], 1), r"index 2 .*NaN"),
        ([(0, 1), (np.inf, None), (np.nan, 0)], r"index 1 .*no finite"),
        ([(0, 1), (0, 1)], "index 2 is missing"),
        (Bounds([0] * 4, 1), "index 3 is one too many"),
        ([(0, 1), (0, 1, 2), (0, 1)], "index 1 .*not a pair"),
        ([(0, 1), (0, 1), (0, "a")], "index 2 .*not a pair"),
        ((np.zeros(3), np.ones(3)), r"(?s)index 0 .*Bounds\(lower, upper\)"),
        (Bounds(np.zeros((3, 3)), 1), "shape"),
        (5, "must be a scipy.optimize.Bounds"),
    ],
)
def test_bad_bounds(bounds, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(quadratic(np.eye(3), np.ones(3)), bounds=bounds)


def test_the_papers_rule_refuses_bounds():
    with pytest.raises(ValueError, match="unconstrained"):
        solve(rosenbrock(), bounds=Bounds(0, 1), rule="paper")
