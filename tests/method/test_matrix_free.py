"""Quasi-Newton steps, the learned matrix, and the options that price and limit a run."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse
from support import laplacian, problem, quadratic, quartic, rosenbrock, separable, solve, tridiagonal

from sparse_mnewton import ReducedProblem, Status, minimize
from sparse_mnewton._base.space import Space
from sparse_mnewton._method.pairs import Pairs

forms = pytest.mark.parametrize("form", ["operator", "hessp", "differences"])


@given(st.integers(0, 1000), st.integers(1, 6), st.integers(1, 12))
def test_the_pairs_give_the_inverse_that_scipy_does(seed, capacity, count):
    rng, space = np.random.default_rng(seed), Space()
    space.allocate(8, 0)
    pairs, S = Pairs(space, capacity), rng.standard_normal((count, 8))
    Y = S * rng.uniform(0.1, 10, S.shape)
    for s, y in zip(S, Y, strict=True):
        assert pairs.add(s, -y) == 0 and pairs.add(s, y) == pytest.approx(s @ y)
    b, expected = rng.standard_normal(8), optimize.LbfgsInvHessProduct(S[-capacity:], Y[-capacity:])
    assert pairs.solve(b, np.copy) == pytest.approx(expected @ b)


def low_rank_fit(n=600):
    """A nonlinear least-squares problem with 40 data and a unit prior."""
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((40, n)) * np.logspace(-1.5, 0.5, 40)[:, None], rng.uniform(-1, 1, 40)
    return problem(
        lambda x: 50 * np.sum((np.arcsinh(A @ x) - b) ** 2) + x @ x / 2,
        lambda x: 100 * A.T @ ((np.arcsinh(A @ x) - b) / np.hypot(1, A @ x)) + x,
        None,
        np.zeros(n),
    )


@pytest.mark.parametrize("bounds", [None, optimize.Bounds(-0.02, 0.02)])
def test_fewer_gradients_than_l_bfgs_b(bounds):
    p, gtol = low_rank_fit(), 1e-4
    peer = optimize.minimize(
        p.fun, p.x0, jac=p.jac, bounds=bounds, method="L-BFGS-B", options={"gtol": gtol, "ftol": 0}
    )
    ours = solve(p, "differences", bounds=bounds, gtol=gtol, check_curvature=False)
    assert ours.success and ours.fun == pytest.approx(peer.fun, rel=1e-7) and ours.njev < peer.njev


@forms
def test_quasi_newton_steps_lead_and_converge_superlinearly(form):
    result = solve(quartic(laplacian(15), np.linspace(0.5, 1, 225)), form, gtol=1e-13)
    ratios = [b["gnorm"] / a["gnorm"] for a, b in pairwise(result.history)]
    assert result.success and (result.history[0]["kind"], result.history[0]["gamma"]) == ("quasi-newton", 1)
    assert result.nit <= 6 and min(ratios) < 1e-3


@forms
def test_newton_steps_take_over_on_an_ill_conditioned_problem(form):
    result = solve(quadratic(tridiagonal(1500), np.ones(1500)), form, maxiter=25)
    nodes = np.arange(1, 1501)
    assert result.success and result.x == pytest.approx(nodes * (1501 - nodes) / 2)
    assert [row["kind"] for row in result.history[:3]].count("newton") >= 1


@pytest.mark.parametrize("options", [{"linear_solver": "cg"}, {"rule": "paper"}, {"max_condition": 1e8}])
def test_newton_steps_from_the_start_on_request(options):
    history = solve(quartic(laplacian(8), np.ones(64)), "hessp", **options).history
    assert history and all(row["kind"] != "quasi-newton" for row in history)


def saddle(n):
    """From this start, every gradient is zero in the first unknown, which is at a maximum."""
    x0 = np.append(0, np.linspace(0.7, 2, n - 1))
    return separable(lambda x: (x * x - 1) ** 2, lambda x: 4 * x**3 - 4 * x, lambda x: 12 * x * x - 4, x0)


@pytest.mark.parametrize("form", ["sparse", "hessp", "differences"])
@pytest.mark.parametrize("gtol", [None, 1e-6])
def test_saddles_are_left_unless_the_test_of_curvature_is_off(form, gtol):
    assert solve(saddle(500), form, gtol=gtol).fun == pytest.approx(0, abs=1e-9)
    result = solve(saddle(500), form, gtol=gtol, check_curvature=False)
    assert result.success and "check_curvature is False" in result.message
    assert form == "sparse" or result.fun == pytest.approx(1)


@pytest.mark.parametrize("form", ["hessp", "operator", "differences", "paired"])
@pytest.mark.parametrize("limit", [2, 3, 10, 41, 100])
def test_max_evaluations_is_never_passed(form, limit):
    p, calls, values = rosenbrock([-1.2, 1.0] * 100), [], []

    def counted(function):
        return lambda *args: calls.append(1) or function(*args)

    def fun(x):
        values.append(p.fun(x))
        return (values[-1], p.jac(x)) if form == "paired" else values[-1]

    hessp = counted(optimize.rosen_hess_prod)
    hessians = {
        "hessp": {"hessp": hessp},
        "operator": {
            "hess": lambda x: sparse.linalg.LinearOperator((200, 200), lambda v: hessp(x, v), dtype=float)
        },
    }
    jac = form == "paired" or counted(p.jac)
    result = minimize(counted(fun), p.x0, jac=jac, max_evaluations=limit, **hessians.get(form, {}))
    assert result.status == Status.EVALUATION_LIMIT and "max_evaluations" in result.message
    assert limit - 1 <= len(calls) * (2 if form == "paired" else 1) <= limit
    assert result.fun == p.fun(result.x) <= min(values[:-1], default=values[0])


def test_costs_shift_the_work_to_whichever_is_cheaper():
    p = quartic(laplacian(40), np.full(1600, 1e-3))
    dear_values, dear_products = (
        solve(p, "hessp", gtol=1e-10, costs=costs)
        for costs in ({"fun": 100, "jac": 1, "hessp": 1}, {"fun": 1, "jac": 1, "hessp": 100})
    )
    assert dear_values.success and dear_products.success and solve(p, "hessp", costs="measure").success
    assert dear_values.nfev < dear_products.nfev / 2 and dear_values.nhessp > dear_products.nhessp


def test_a_reduced_problem_brings_its_costs():
    K = tridiagonal(300) * 300**2 / 10

    def run(hide):
        model = ReducedProblem(
            lambda u, m: (np.sum((u - 1) ** 2) + 1e-5 * m @ m) / 2,
            lambda u, m: (u - 1, 1e-5 * m),
            lambda u, m: K @ u + 10 * u**3 - m,
            lambda u, m: K + sparse.diags_array(30 * u**2),
            -sparse.eye_array(300),
            np.zeros(300),
        )
        fun = (lambda m: model.fun(m)) if hide else model.fun
        assert minimize(fun, np.zeros(300), jac=model.jac, hessp=model.hessp).success
        return model.factorizations

    assert run(hide=False) < run(hide=True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"costs": "timed"}, 'costs must be "measure" or a dict'),
        ({"costs": [1, 2]}, 'costs must be "measure" or a dict'),
        ({"costs": {"gradient": 1}}, "Unknown key of costs 'gradient'"),
        ({"costs": {"fun": -1}}, "must be zero or more"),
        ({"costs": {"fun": np.inf}}, "must be finite"),
        ({"max_evaluations": 1}, "already take 2"),
        ({"max_evaluations": 2.5}, "whole number"),
        ({"check_curvature": "no"}, "True or False"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve(rosenbrock(), **options)


@pytest.mark.parametrize("keyword", ["metric", "precond"])
def test_a_prior_with_a_part_of_low_rank_takes_steps_in_proportion_to_that_rank(keyword):
    rng, prior = np.random.default_rng(0), np.logspace(0, 3, 500)
    U = np.sqrt(prior)[:, None] * np.linalg.qr(rng.standard_normal((500, 30)))[0] * np.logspace(0, 2.5, 30)
    p = quadratic(np.diag(prior) + U @ U.T, np.sqrt(prior) * rng.standard_normal(500))
    matrix = sparse.diags_array(prior if keyword == "metric" else 1 / prior)
    result = solve(p, "hessp", gtol=1e-6, check_curvature=False, **{keyword: matrix})
    assert result.success and result.njev + result.nhessp <= 3 * 30
