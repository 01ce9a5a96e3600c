"""The steps between two Hessians: the end γ = 1 of the method, with the L-BFGS matrix in place of I."""

import math

import numpy as np

from .._base.status import Status, Stop
from .._base.types import ALL_BUT_ZERO, Vector
from .._problem.objective import Point
from .direction import QUASI_NEWTON, Direction
from .line_search import Trial
from .problem import Problem
from .state import State
from .workspace import Workspace

_RESOLVED = 1e3  # A fall in f of this multiple of its noise is known to three digits.


def quasi_newton_direction(problem: Problem, workspace: Workspace, state: State) -> Direction | None:
    """The L-BFGS direction on the present face, or None if it does not descend."""
    space, point = problem.space, state.point
    with problem.timings.stage("direction"):
        face = space.on_face(problem.face_at(point))
        d = state.memory.solve(face.confine(-point.projected), workspace.inverse, face)
    if not (len(state.memory.pairs) or workspace.linear.factored):
        d = _of_guessed_length(problem, point, d, state.radius)
    if space.box is not None:
        # A clipped step keeps the search on a straight line, but it may have lost its descent.
        low, high = space.box.room(point.x)
        clipped = np.minimum(np.maximum(d, low), high)
        d *= clipped != 0
        kept, whole = space.dots((point.g, clipped), (point.g, d))
        d = clipped if kept < whole / 2 else d
    slope = space.dot(point.g, d)
    return Direction(QUASI_NEWTON, d, slope, space.max_abs(d), math.inf) if -math.inf < slope < 0 else None


def _of_guessed_length(problem: Problem, point: Point, d: Vector, radius: float) -> Vector:
    """Nothing is known of the curvature, so the step assumes a parabola whose least value is zero."""
    d = d / problem.space.max_abs(d)
    to_zero = 2 * abs(point.f / (problem.space.dot(point.g, d) or math.inf))
    longest = problem.parameters.rough * radius
    return d * (min(to_zero, longest) if to_zero > ALL_BUT_ZERO else longest)


def learn(problem: Problem, workspace: Workspace, state: State, direction: Direction, trial: Trial) -> None:
    """Give the L-BFGS matrix the pair of a step from the state's point. A new factor ends the old pairs."""
    space, p, memory, old, new = problem.space, problem.parameters, state.memory, state.point, trial.point
    assert new is not None
    workspace.memory = memory
    if problem.options.bounds_eigenvalues:
        return
    if direction.kind != QUASI_NEWTON and (workspace.linear.factored or state.progress.idle):
        memory.forget(trusts_inverse=workspace.linear.factored is not None and not direction.shift)
    s, y = new.x - old.x, new.g - old.g
    if space.box is not None:
        y *= s != 0  # The pair then describes the Hessian on its face.
    sy, slope = space.dots((s, y), (s, new.g))
    if direction.kind == QUASI_NEWTON and state.iteration is None:
        workspace.extremes = (sy / (space.dot(s, space.mass(s)) or math.nan),) * 2
    if trial.alpha < trial.first and sy < -p.contraction * slope:
        return  # Noise has cut the step, since curvature would have changed the slope.
    if sy > 0 and (fall := old.f - new.f) > _RESOLVED * state.noise:
        # The cubic through both values and slopes gives the curvature at the new point (Biggs, 1971).
        y *= min(max(6 * (fall + slope) / sy - 2, 1 / p.cubic), p.cubic)
    memory.learn(s, y, workspace.inverse)


def equilibrate_if_due(problem: Problem, workspace: Workspace, state: State) -> None:
    """Now and then, check the scaling of a first matrix that was not made from the Hessian's own entries."""
    memory, work = state.memory, problem.objective.values + problem.products
    if work < memory.equilibrate_at or workspace.costs.hessian or not memory.learns_diagonal:
        return
    try:
        with problem.timings.stage("eigen"):
            H = workspace.hessian(state.point, problem.first)
            is_useful = memory.equilibrate(H, workspace.inverse, problem.space.on_face(H.free))
    except Stop as stop:
        if stop.status is not Status.NON_FINITE:
            raise
        is_useful = False
    memory.equilibrate_at = work * (2 if is_useful else problem.parameters.most_windows)
