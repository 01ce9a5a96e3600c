"""A minimiser at exactly zero."""

import numpy as np

from .._base.space import Space
from .._problem.objective import Objective, Point

_SHRUNK = 1e-4  # of the start's size. An x that has lost so many digits seldom stops short of zero.


class Origin:
    """Around zero, x has no size against which a step could be small, and f looks the same at every scale.

    From any point but zero itself, a restart would start afresh. So a run that heads there tries it, once.
    """

    def __init__(self, objective: Objective, space: Space, start: Point) -> None:
        self._objective, self._space, self._near = objective, space, _SHRUNK * space.max_abs(start.x)

    def instead_of(self, point: Point, noise: float) -> Point:
        if not 0 < self._space.max_abs(point.x) < self._near:
            return point
        self._near, x = 0.0, self._space.moved(point.x, -point.x)
        if -np.inf < (f := self._objective.value(x)) <= point.f + noise:
            origin = self._objective.point(x, f)
            return point if origin.gnorm else origin
        return point
