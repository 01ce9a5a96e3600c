"""Two moves that no derivative suggests, but without which the default stopping test could not be fair."""

import math

import numpy as np

from .._base.types import EPS, FLAT
from .._problem.objective import Point
from .direction import DESCENT, Direction
from .line_search import Trial
from .problem import Problem
from .stopping.probes import Probes
from .stopping.sizes import Sizes
from .workspace import Workspace

_SHRUNK = 1e-4  # An x that has shrunk to this fraction of the start's size seldom stops short of zero.
_MATTERED = 1e6  # An unknown had an effect at the start if that was this multiple of the rounding of f.
_HALVINGS = 100  # This many come back from beyond the horizon.


def to_origin(problem: Problem, point: Point, noise: float) -> tuple[Direction, Trial] | None:
    """Around zero, x has no size against which a step could be small. A run that nears it tries it."""
    objective, size = problem.objective, problem.space.max_abs(point.x)
    if problem.options.bounds_eigenvalues or not 0 < size < min(
        _SHRUNK * problem.start_size, problem.options.max_step
    ):
        return None
    x, f = objective.value_along(point, -point.x)
    if not -math.inf < f <= point.f + noise or (origin := objective.point(x, f)).gnorm:
        return None
    if problem.space.dot(objective.change(origin, EPS**0.5 * point.x), point.x) < 0:
        return None  # Zero is a maximum along x, and the minimiser is merely small.
    if not problem.space.dot(objective.change(origin, -(EPS**0.5) * point.x), point.x) > 0:
        return _jump(problem, point, origin)
    # Zero is an inflection, which Newton's steps never pass.
    x, f = objective.value_along(origin, -point.x)
    if f <= origin.f and 2 * size <= problem.options.max_step:
        return _jump(problem, point, objective.point(x, f))
    return None


def off_plateau(problem: Problem, workspace: Workspace, point: Point) -> tuple[Direction, Trial] | None:
    """An unknown may have been thrown to where it has no effect on f, as may the rate of an exponential.

    Its gradient and its row of H are then all but zero, and it would pass any test. So it goes back towards
    the start for as long as its slope does not object, and stays there if f is lower.
    """
    space, start, kept = problem.space, problem.start, point.x
    back, rounding = start.x - point.x, FLAT * abs(point.f)
    flat = (abs(point.g * back) <= rounding) & (abs(start.g * back) > _MATTERED * rounding)
    if not space.anywhere(flat := flat & (abs(back) <= problem.options.max_step)):
        return None
    H = workspace.last_hessian or workspace.hessian(point, problem.first)
    flat &= abs(back * (H.whole or H)(flat * back * space.random())) <= rounding
    probes = Probes(problem.objective, point, Sizes(point.x, space))
    for _ in range(_HALVINGS):
        x = np.where(flat, (kept + start.x) / 2, kept)
        if not space.anywhere(flat) or (new := probes.at(x - point.x)) is None:
            break
        flat &= (new.g * back <= 0) & (x != kept)
        kept = np.where(flat, x, kept)
    end = probes.at(kept - point.x) if space.anywhere(kept != point.x) else None
    return _jump(problem, point, end) if end and end.f < point.f - rounding else None


def _jump(problem: Problem, point: Point, end: Point) -> tuple[Direction, Trial]:
    d = end.x - point.x
    return Direction(DESCENT, d, problem.space.dot(point.g, d), problem.space.max_abs(d)), Trial(1.0, end)
