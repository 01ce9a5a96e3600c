"""Starts where the first steps can go wrong: far from the origin, near a barrier, or without curvature."""

from itertools import pairwise, product

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds
from scipy.special import logsumexp, softmax
from support import hessian_in, problem, quartic, rosenbrock, separable, solve, tridiagonal

from sparse_mnewton import minimize, mnewton

pytestmark = pytest.mark.filterwarnings("error")
forms = pytest.mark.parametrize("form", ["sparse", "hessp", "differences"])

CORNERS = np.array(list(product([0, 1], repeat=3)))
CHARGES = np.outer(*2 * [(-1.0) ** CORNERS.sum(1)])


def ions(x):
    """Coulomb and Buckingham forces. Behind a thin barrier, two ions collapse to an energy of −∞."""
    apart = x.reshape(8, 1, 3) - x.reshape(1, 8, 3)
    r = np.linalg.norm(apart, axis=2) + np.eye(8)
    coulomb, repulsion, dispersion = 14.4 * CHARGES / r, 820 * np.exp(-r / 0.32), -20 / r**6
    slope = (-coulomb / r - repulsion / 0.32 - 6 * dispersion / r) * (1 - np.eye(8))
    return np.triu(coulomb + repulsion + dispersion, 1).sum(), np.einsum(
        "ij,ijk->ik", slope / r, apart
    ).ravel()


@pytest.mark.parametrize("origin", [(20, 20, 20), (20, 0, -300)])
def test_a_cluster_of_ions_relaxes_alike_wherever_the_origin_is(origin):
    for seed in range(20):
        x0 = 2.1 * CORNERS + 0.1 * np.random.default_rng(seed).standard_normal((8, 3))
        here, there = (minimize(ions, (x0 + shift).ravel(), jac=True, gtol=1e-4) for shift in (0, origin))
        assert here.success and there.success and there.fun == pytest.approx(here.fun, rel=1e-8)
        assert there.history[0]["fun"] == pytest.approx(here.history[0]["fun"], rel=1e-9)


@forms
@pytest.mark.parametrize("n", [3, 3000])
def test_the_first_iteration_does_not_depend_on_the_origin(form, n):
    p = quartic(tridiagonal(n, 1.5), 30 * np.cos(np.arange(n)), np.sin(np.arange(n)))
    moved = problem(lambda y: p.fun(y - 50), lambda y: p.jac(y - 50), lambda y: p.hess(y - 50), p.x0 + 50)
    here, there = (solve(each, form, maxiter=1, gtol=1e-6) for each in (p, moved))
    assert there.x - 50 == pytest.approx(here.x, abs=1e-4)


def behind_a_barrier(n):
    """The quadratic pulls towards 10. A thin wall at 2 holds a local minimiser just before it."""

    def wall(x):
        return 300 * np.exp(-((10 * (x - 2)) ** 2))

    return separable(
        lambda x: (x - 10) ** 2 / 2 + wall(x),
        lambda x: x - 10 - 200 * (x - 2) * wall(x),
        lambda x: 1 + (4e4 * (x - 2) ** 2 - 200) * wall(x),
        np.linspace(-0.1, 0, n),
    )


@forms
@pytest.mark.parametrize("n", [1, 3000])
@pytest.mark.parametrize("options", [{}, {"bounds": Bounds(-5, 20)}, {"max_condition": 1e8}])
def test_max_step_stops_a_step_through_a_thin_barrier(form, n, options):
    p, seen = behind_a_barrier(n if "max_condition" not in options else min(n, 20)), []
    fun = p.fun
    p.fun = lambda x: seen.append(x) or fun(x)
    result = solve(p, form, max_step=0.05, **options)
    assert result.success and (result.x > 1.5).all() and np.max(seen) < 2


def test_without_max_step_that_barrier_is_passed():
    assert solve(behind_a_barrier(1)).x == pytest.approx(10)


@pytest.mark.parametrize("rule", ["adaptive", "paper"])
@forms
def test_no_trial_is_further_than_max_step_from_an_earlier_point(form, rule):
    p, seen = rosenbrock(), []
    p.fun, p.jac = (lambda x, f=f: seen.append(x) or f(x) for f in (p.fun, p.jac))
    assert solve(p, form, max_step=0.02, rule=rule).x == pytest.approx(1)
    assert all(
        abs(np.array(seen[:k]) - seen[k]).max(1).min() <= 0.02 * (1 + 1e-9) for k in range(1, len(seen))
    )


def test_max_step_is_checked_and_passes_through_scipy():
    p = rosenbrock()
    for bad in (0, -1, np.nan, "1"):
        with pytest.raises((TypeError, ValueError), match="max_step"):
            solve(p, max_step=bad)
    result = optimize.minimize(p.fun, p.x0, jac=p.jac, method=mnewton, options={"max_step": 0.01})
    assert result.success and result.nfev > 2.2 / 0.01


@pytest.mark.parametrize("form", ["dense", "sparse", "hessp"])
@pytest.mark.parametrize(("n", "temperature", "copies"), [(5, 1, 1), (12, 1e-3, 1), (5, 1, 400)])
def test_a_hessian_that_is_only_rounding(form, n, temperature, copies):
    for seed in range(5 if copies == 1 else 1):
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((4 * n, n))
        A -= A.mean(0)

        def weights(x, A=A):
            return softmax(x.reshape(-1, n) @ A.T / temperature, axis=1)

        def hess(x, A=A):
            w = weights(x)
            blocks = (A.T * w[:, None]) @ A - (w @ A)[:, :, None] * (w @ A)[:, None]
            return sparse.bsr_array((blocks / temperature, np.arange(copies), np.arange(copies + 1)))

        p = problem(
            lambda x, A=A: temperature * logsumexp(x.reshape(-1, n) @ A.T / temperature, axis=1).sum(),
            lambda x, A=A: (weights(x) @ A).ravel(),
            hess,
            np.tile(100 * rng.standard_normal(n), copies),
        )
        result = solve(p, form if copies == 1 or form != "dense" else "operator")
        assert result.success and result.x == pytest.approx(0, abs=1e-6)


@forms
@pytest.mark.parametrize("n", [200, 4000])
@pytest.mark.parametrize("start", [1e6, 1e8, "between"])
def test_a_far_start_with_many_unknowns(form, n, start):
    x0 = 10 ** np.random.default_rng(0).uniform(6, 8, n) if start == "between" else np.full(n, start)
    result = solve(
        separable(lambda u: u - np.log(u), lambda u: 1 - 1 / u, lambda u: u**-2.0, x0), form, maxiter=500
    )
    assert result.success and result.x == pytest.approx(1, abs=1e-6)


@forms
def test_f_falls_in_every_iteration_from_a_far_start(form):
    p = rosenbrock(np.tile([-120.0, 100.0], 5))
    result = minimize(p.fun, p.x0, jac=p.jac, **hessian_in(form, p.hess))
    values = [p.fun(p.x0), *(row["fun"] for row in result.history)]
    assert result.success and all(new <= old + 1e-12 * abs(old) for old, new in pairwise(values))
