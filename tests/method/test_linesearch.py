import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sparse_mnewton import Status
from sparse_mnewton._api.arguments import read_options
from sparse_mnewton._api.problem import open_problem
from sparse_mnewton._method.direction import NEGATIVE_CURVATURE, NEWTON, Direction
from sparse_mnewton._method.line_search import LineSearch
from sparse_mnewton._problem.hessian import Source

scales = st.floats(-6, 6).map(lambda e: 10.0**e)
UNUSED = ["bounds", "precond", "metric", "metric_inverse", "near_nullspace", "comm"]


def search(phi, dphi, first, rule="paper", curvature=0.0):
    """A search from zero, whose first trial is at `first`. Returns it, its end, and the number of trials."""
    with open_problem(
        lambda x: phi(x[0]),
        [0.0],
        (),
        lambda: read_options(rule, None, None, None, None, None, None),
        jac=lambda x: dphi(x[0]),
        true=Source(None, None),
        approximate=Source(None, None),
        linear_solver="auto",
        seed=0,
        petsc_prefix="",
        **dict.fromkeys(UNUSED),
    ) as problem:
        kind = NEGATIVE_CURVATURE if curvature else NEWTON
        d = Direction(kind, np.array([first]), first * dphi(0), first, curvature=curvature * first**2)
        trial = LineSearch(problem, problem.start, d, math.inf, 1e-12 * abs(phi(0))).run()
        return trial, trial.alpha * first, problem.objective.values


def rational(b):
    return lambda a: -a / (a * a + b), lambda a: (a * a - b) / (a * a + b) ** 2


def wavy(b):
    return lambda a: a * a / b - a + 0.05 * math.sin(9 * a), lambda a: 2 * a / b - 1 + 0.45 * math.cos(9 * a)


def steep(b):
    return lambda a: (a / b) ** 8 - a, lambda a: 8 * (a / b) ** 7 / b - 1


@given(st.sampled_from([rational, wavy, steep]), st.floats(0.1, 50), scales)
def test_the_papers_search_meets_the_strong_wolfe_conditions(family, b, first):
    phi, dphi = family(b)
    trial, end, trials = search(phi, dphi, first)
    assert trial.failure is None and trial.point.x == [end] and trials < 40
    assert phi(end) <= phi(0) + 1e-4 * end * dphi(0) and abs(dphi(end)) <= 0.9 * abs(dphi(0))


@given(scales, st.sampled_from([math.nan, math.inf, -math.inf]), st.sampled_from(["paper", "adaptive"]))
def test_backs_off_from_non_finite_values(first, outside, rule):
    trial, end, _ = search(lambda a: (a - 1) ** 2 if a < 1.5 else outside, lambda a: 2 * (a - 1), first, rule)
    assert trial.failure is None and 0.1 <= end < 1.5


@given(scales, st.sampled_from(["paper", "adaptive"]))
def test_goes_by_slopes_when_f_is_flat(first, rule):
    assert 0.3 <= search(lambda a: 1.0, lambda a: 1e-30 * (a - 3), first, rule)[1] <= 5.7


def test_leaves_a_maximum_with_no_slope():
    assert math.cos(search(math.cos, lambda a: -math.sin(a), 0.01, curvature=-1.0)[1]) < -0.5


def test_failures_are_told_apart():
    assert search(lambda a: -a, lambda a: -1, 1)[0].failure is Status.UNBOUNDED
    assert search(lambda a: a, lambda a: -1, 1)[0].failure is Status.LINE_SEARCH_FAILED
    assert search(lambda a: math.nan if a else 0, lambda a: -1, 1)[0].failure is Status.NON_FINITE
