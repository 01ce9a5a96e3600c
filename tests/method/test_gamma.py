"""The choice of γ, and the paper's two guarantees under both rules."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support import every_form, every_rule, laplacian, quartic, rosenbrock, solve, tridiagonal

from problems import CATALOGUE
from sparse_mnewton._eigen.stage import Spectrum
from sparse_mnewton._method.paper import bounded_shift, paper_shift

eigenvalues = st.lists(st.floats(-1e4, 1e4).filter(lambda v: abs(v) > 1e-12), min_size=2, max_size=2).map(
    sorted
)
deltas, bounds = st.sampled_from([1e-8, 1e-3, 0.5]), st.sampled_from([1.5, 1e3, 1e6])


def published_gamma(low, high, delta, bound):
    a = (delta - low) / (1 - low) if low < delta else 0
    b = (high - low * bound) / (bound - 1 + high - low * bound) if high > low * bound else 0
    return max(a, b)


@given(eigenvalues, deltas, bounds)
def test_paper_rule_is_the_published_formula(values, delta, bound):
    shift = paper_shift(Spectrum(*values), delta, bound)
    assert shift / (1 + shift) == pytest.approx(published_gamma(*values, delta, bound), rel=1e-9)


@given(
    eigenvalues,
    deltas,
    bounds,
    st.sampled_from([paper_shift, lambda s, *bounds: bounded_shift(s, *bounds, 2.0)]),
)
def test_both_rules_keep_both_bounds(values, delta, bound, rule):
    low, high = np.array(values) + rule(Spectrum(*values), delta, bound)
    assert low >= delta * (1 - 1e-3) and high / low <= bound * (1 + 1e-3)


@given(eigenvalues, st.integers(-40, 60))
def test_the_adaptive_shift_scales_with_f(values, exponent):
    scale = 2.0**exponent
    scaled, plain = (bounded_shift(Spectrum(*(t * v for v in values)), 0, 1e30, 2) for t in (scale, 1))
    assert scaled == scale * plain


@every_form
@every_rule
@pytest.mark.parametrize("n", [10, 150])
@pytest.mark.parametrize("bound", [20, 1e4])
def test_condition_of_b_is_bounded_along_a_run(form, rule, n, bound):
    p = quartic(tridiagonal(n, 1.0), np.linspace(0.1, 1, n))
    points = [p.x0]
    result = solve(p, form, rule=rule, max_condition=bound, maxiter=15, callback=points.append)
    assert result.history[0]["gamma"] > 0
    for x, row in zip(points, result.history, strict=False):
        B = row["gamma"] + (1 - row["gamma"]) * np.linalg.eigvalsh(p.hess(x).toarray())
        assert B[0] > 0 and B[-1] / B[0] <= bound * 1.001


@every_form
@every_rule
def test_quadratic_convergence_near_a_strong_minimiser(form, rule):
    p = quartic(laplacian(15) - 0.3 * sparse.eye_array(225), np.linspace(0.5, 1, 225))
    history = solve(
        p, form, rule=rule, gtol=1e-13, linear_solver="auto" if form == "sparse" else "cg"
    ).history
    tail = [(a["gnorm"], b) for a, b in pairwise(history) if a["gnorm"] < 0.05]
    assert history[0]["gamma"] > 0 and 1 <= len(tail) <= 5
    for before, row in tail:
        assert row["gamma"] == 0 and row["step"] == 1
        assert row["gnorm"] <= max(5 * before**2, 1e-13)


def test_the_papers_step_to_the_letter():
    p, points = rosenbrock([0.0, 1.0]), []
    (row,) = solve(p, rule="paper", min_eigenvalue=0.1, maxiter=1, callback=points.append).history
    H = p.hess(p.x0)
    gamma = published_gamma(*np.linalg.eigvalsh(H), 0.1, 1e12)
    d = np.linalg.solve(gamma * np.eye(2) + (1 - gamma) * H, -p.jac(p.x0))
    assert points[0] - p.x0 == pytest.approx(row["step"] * d)


def test_the_papers_rosenbrock_run():
    result = solve(rosenbrock([-1.9, 2.0]), rule="paper", gtol=1e-5)
    assert result.success and abs(result.nit - 24) <= 3


@every_form
def test_the_default_rule_follows_a_spread_eigenvector_into_one_phase(form):
    result = solve(CATALOGUE["allen_cahn"](10_000), form)
    assert result.success and result.nit <= 15 and abs(np.sign(result.x).mean()) == 1
