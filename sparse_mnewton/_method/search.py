"""The line search as a run uses it: along a step, from a point, with settings that suit the step."""

import math
from dataclasses import dataclass

from .._base.space import Space
from .._base.types import EPS
from .._problem.objective import Objective, Point
from .linesearch import CURVATURE, Found, Line, line_search
from .step import Step


@dataclass(frozen=True)
class Leash:
    """How far a search may go, and what it may trust."""

    reach: float  # the length, in each unknown, of a step that is large
    horizon: float  # beyond which a falling f counts as unbounded
    careful: bool  # distrust f over short steps
    blind: bool  # f and the slopes are all rounding error


def search(
    objective: Objective, space: Space, leash: Leash, point: Point, step: Step, paper: bool
) -> Found[Point]:
    d, reach = step.direction, leash.reach
    x, f = point.x, point.f

    def value(alpha: float) -> float:
        nonlocal x, f
        space.poll()
        x = point.x + (d if alpha == 1 else alpha * d)
        f = objective.value(x)
        return f

    def slope() -> tuple[float, Point]:
        trial = objective.point(x, f)
        return space.dot(trial.g, d), trial

    if leash.blind:
        alpha = space.max(space.rng.uniform(0.5, 1.5))
        if math.isfinite(value(alpha)) and math.isfinite((trial := slope()[1]).gnorm):
            return Found(alpha, trial)

    shortest, longest = min(1e-3 * EPS * reach / step.size, 1e-3), 2 * leash.horizon / step.size
    trust_slopes = 1e-6 * reach / step.size if leash.careful else 0.0
    line = Line(value, slope, point.f, step.slope, step.bend, shortest, longest, trust_slopes)
    if step.bend:  # its length is only a guess
        return line_search(line, 1.0, flatten=0.1, extend=0.1)
    if paper:
        return line_search(line, min(1.0, longest), CURVATURE, CURVATURE)
    # An evaluation costs less than an iteration, so a step that f would carry much further is extended.
    first = min(1.0, 100 * max(reach, 1.0) / step.size)
    return line_search(line, first, flatten=0.5, extend=0.5 if step.shift else 0.25)
