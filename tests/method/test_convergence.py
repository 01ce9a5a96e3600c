"""The conditions behind the default rule's global convergence, as docs/method.md states them."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support import problem, quadratic, quartic, random_sparse, rosenbrock, solve, with_eigenvalues

from sparse_mnewton._method import loop, parameters
from sparse_mnewton._method.line_search import LineSearch

forms = pytest.mark.parametrize("form", ["sparse", "hessp", "differences"])


def searches(p, form, **options):
    """The result, and each line search's start, direction, radius and outcome."""
    seen, real = [], LineSearch.run

    def run(self, *args, **keywords):
        seen.append((self._start, self._direction, self._radius, trial := real(self, *args, **keywords)))
        return trial

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LineSearch, "run", run)
        return solve(p, form, **options), seen


def wavy(n, seed):
    """It is bounded below, has a Lipschitz gradient, and is far from convex."""
    A, rng = random_sparse(n, seed, min(4 / n, 1)) + sparse.eye_array(n), np.random.default_rng(seed)
    return problem(
        lambda x: np.cos(A @ x).sum() + np.hypot(1, x).sum() / 10,
        lambda x: x / np.hypot(1, x) / 10 - A @ np.sin(A @ x),
        lambda x: sparse.diags_array(np.hypot(1, x) ** -3 / 10) - A @ sparse.diags_array(np.cos(A @ x)) @ A,
        10 ** rng.uniform(-1, 2) * rng.standard_normal(n),
    )


@forms
@given(n=st.sampled_from([1, 2, 10, 120]), seed=st.integers(0, 999))
def test_newton_steps_lower_f_by_enough_and_are_not_needlessly_short(form, n, seed):
    p = wavy(n, seed)
    result, seen = searches(p, form, gtol=1e-5)
    assert result.success
    for start, d, radius, trial in seen:
        if not d.is_newton or trial.point is None or -d.slope < 1e-9 * abs(start.f):
            continue
        assert trial.point.f <= start.f + 1e-4 * trial.alpha * d.slope
        # It meets Wolfe's second condition, or is as long as its first trial, or a longer trial has failed.
        longer = np.linspace(1, 10, 200) * trial.alpha
        assert (
            trial.point.g @ d.vector >= 0.9 * d.slope
            or trial.alpha >= min(1, radius / d.size)
            or any(p.fun(start.x + t * d.vector) > start.f + 1e-4 * t * d.slope for t in longer)
        )


@forms
@pytest.mark.parametrize("n", [3, 150])
def test_the_angle_to_the_gradient_is_bounded_by_a_shift(form, n, monkeypatch):
    """Newton's own direction has a cosine of 2e-3 here, and Δ = 100 asks for 0.1."""
    A = with_eigenvalues(np.append(np.ones(n - 1), 1e-6))
    values, vectors = np.linalg.eigh(A)
    p = quadratic(A, vectors[:, :2] @ np.sqrt(values[:2]) / 1e4)

    def least_cosine():
        _, seen = searches(p, form, linear_solver="dense", maxiter=1, gtol=0)
        start, d, *_ = seen[0]
        return -d.slope / np.linalg.norm(start.g) / np.linalg.norm(d.vector)

    assert least_cosine() < 0.01
    monkeypatch.setattr(parameters, "DEFAULT", replace(parameters.DEFAULT, max_condition=100))
    assert least_cosine() >= 0.1


@forms
@pytest.mark.parametrize("p", [rosenbrock(np.tile([-1.2, 1], 60)), wavy(150, 1)])
def test_an_iteration_has_a_newton_step_or_cuts_the_gradient_or_one_follows(form, p):
    result = solve(p, form, gtol=1e-6)
    rows = [{"gnorm": np.abs(p.jac(p.x0)).max()}, *result.history]
    for (before, row), after in zip(pairwise(rows), rows[2:], strict=False):
        assert (
            row["kind"] != "quasi-newton"
            or row["gnorm"] <= before["gnorm"] / 100
            or after["kind"] != row["kind"]
        )


@forms
def test_each_pass_moves_at_most_once_and_leaves_the_old_state_as_it_was(form, monkeypatch):
    p, real, moves = quartic(random_sparse(150, 0), np.ones(150)), loop.step, []

    def step(problem, workspace, state):
        before = vars(state).copy(), state.point.x.copy()
        after = real(problem, workspace, state)
        assert vars(state) == before[0] and (state.point.x == before[1]).all()
        assert after.point.f <= state.point.f + state.noise and after.nit - state.nit in (0, 1)
        moves.append(after.point is not state.point)
        return after

    monkeypatch.setattr(loop, "step", step)
    result = solve(p, form, gtol=1e-8)
    assert result.success and sum(moves) > 2 * result.nit
