"""How much to ask of an iterative solver at each step."""

import math

from ._direction.system import Goal
from ._eigen.stage import P
from ._objective import Point
from ._space import Space
from ._step import Step

_TIGHT = 1e-10


class Forcing:
    """A solve is wasted where it is more accurate, or goes further, than the quadratic model holds.

    The relative residual η follows the model's error over the last step (Eisenstat and Walker, 1996). That
    error is of the order of ‖g‖, which keeps convergence quadratic. The radius follows the last steps' size.
    """

    def __init__(self, space: Space, start: Point, exact: bool) -> None:
        self._space, self._exact = space, exact
        self._norm = self._largest = self._size(start)
        self._eta, self._radius = P("ETA0", 0.1), math.inf

    def _size(self, point: Point) -> float:
        return point.gnorm if self._space.metric else self._space.norm(point.g)

    def goal(self, point: Point, target: float, reach: float, careful: bool) -> Goal:
        """`target` is the gradient norm that would end the run. Nothing is gained far below it."""
        if careful or self._exact:
            return Goal(_TIGHT, math.inf, reach)
        enough = P("TG", 0.3) * target / point.gnorm
        eta = enough if enough > P("FIN", 0.03) * self._eta else self._eta
        return Goal(min(max(eta, _TIGHT), P("ETA", 0.3)), self._radius, reach)

    def update(self, step: Step, alpha: float, old: Point, new: Point) -> None:
        norm = self._size(new)
        ratio = norm / self._norm if self._norm else 1.0
        self._norm, self._largest = norm, max(self._largest, norm)
        self._eta = P("ETA", 0.3)
        if alpha == 1 and step.shift == 0:
            # The new gradient is the linear residual plus the model's error, which shrinks with the step.
            error = max(abs(ratio - step.residual), P("EW", 0.3) * ratio)
            self._eta = min(error * min(ratio, 1.0) ** P("EP", 0.5), self._eta)
        if self._largest:
            self._eta = min(self._eta, max((norm / self._largest) ** P("EG", 0.25), P("EMIN", 1e-3)))

        distance = alpha * step.size
        if alpha < 1 or step.bend:
            self._radius = P("RS", 3) * distance
        else:
            growth = 2.0
            if alpha == 1:
                misfit = abs(old.f - new.f - step.decrease) - 1e-13 * abs(old.f)
                growth = max(P("RA", 0.1) * step.decrease / misfit, growth) if misfit > 0 else 1e6
            self._radius = max(self._radius if self._radius < math.inf else 0.0, growth * distance)
