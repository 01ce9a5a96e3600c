"""How accurately to solve for each step."""

import math

from ._objective import Point
from ._space import Space
from ._step import Step
from ._eigen.stage import P

_LOOSEST = P("ETA", 0.3)


class Forcing:
    """The relative residual η asked of an iterative solver.

    A solve more accurate than the quadratic model is wasted, so η follows the model's error over the last
    step (Eisenstat and Walker, 1996). That error is of the order of ‖g‖, which keeps convergence quadratic.
    """

    def __init__(self, space: Space, start: Point, exact: bool) -> None:
        self._space, self._exact = space, exact
        self._norm = self._first = self._size(start)
        self._eta = P("ETA0", 0.1)

    def _size(self, point: Point) -> float:
        if self._space.metric or point.gnorm == 0:
            return point.gnorm
        return self._space.norm(point.g)

    def tolerance(self, point: Point, target: float, careful: bool) -> float:
        """`target` is the gradient norm that would end the run. Nothing is gained far below it."""
        if careful or self._exact:
            return 1e-10
        needed = 0.3 * target / point.gnorm
        eta = needed if needed > P("FIN", 0.03) * self._eta else self._eta
        return min(max(eta, 1e-12), _LOOSEST)

    def update(self, step: Step, alpha: float, point: Point) -> None:
        norm = self._size(point)
        ratio, self._norm = norm / self._norm if self._norm else 1.0, norm
        if alpha != 1 or step.shift > 0:
            eta = _LOOSEST
        else:
            # The new gradient is the linear residual plus the model's error, which shrinks with the step.
            error = max(abs(ratio - step.residual), P("EW", 0.1) * ratio)
            eta = min(error * min(ratio, 1.0) ** P("EP", 0.5), _LOOSEST)
        self._first = max(self._first, norm)
        self._eta = (
            min(eta, max((norm / self._first) ** P("EG", 0.25), P("EMIN", 1e-3))) if self._first else eta
        )
