"""A long step along the lowest eigenvector, in place of a shifted Newton step.

This is the published rule's strength: from noise around a uniform saddle, a phase field falls into one phase
at once. It pays only while the vector is spread over many unknowns, and then only if the vector is accurate.
"""

import math

from .._base.types import SMALL
from .._problem.objective import Point
from .curvature import Curvature
from .direction import Direction, along_curvature
from .line_search import LineSearch, Trial
from .problem import Problem
from .state import State

_ACCURATE = 1e-3  # This is the relative residual of a vector that a long step may follow.


def along_lowest_eigenvector(
    problem: Problem, curvature: Curvature, state: State, to_beat: Point
) -> tuple[Direction, Trial] | None:
    """The step and its end, if that is lower than the end of the Newton step."""
    p, space, point, mode = problem.parameters, problem.space, state.point, curvature.mode
    is_early = state.newton.steps < p.eigenvector_chances and space.n > SMALL and not space.has_limits
    if not (is_early and mode and mode.value < 0 and curvature.has_cheap_products) or curvature.is_scaled:
        return None
    needed = p.eigenvector_gain * (point.f - to_beat.f)
    step = along_curvature(space, point.g, mode.vector, mode.value, max(state.radius, p.first_radius))
    # A value of f tests the prediction for the rough vector, before products are spent on refining it.
    while (predicted := -step.curvature / 2) >= needed > 0:
        if point.f - problem.objective.value_along(point, step.vector)[1] >= p.cut * predicted:
            return _refined(problem, curvature, state, to_beat, step.size)
        step = along_curvature(space, point.g, mode.vector, mode.value, step.size / p.stride)
    return None


def _refined(
    problem: Problem, curvature: Curvature, state: State, to_beat: Point, size: float
) -> tuple[Direction, Trial] | None:
    """The vector is refined in rounds, for as long as it stays spread enough to keep its promise."""
    p, space, point = problem.parameters, problem.space, state.point
    for _ in range(p.eigenvector_effort):
        mode = curvature.lowest(math.isqrt(space.n), rtol=_ACCURATE, uses_factor=False)
        step = along_curvature(space, point.g, mode.vector, mode.value, size)
        if -step.curvature / 2 < p.eigenvector_gain * (point.f - to_beat.f):
            return None
        if mode.converged:
            break
    with problem.timings.stage("line_search"):
        trial = LineSearch(problem, point, step, state.radius, state.noise).run()
    return (step, trial) if trial.point and trial.point.f < to_beat.f else None
