"""How much to ask of an iterative solver at each step."""

import math

from .._base.space import Space
from .._direction.system import Goal
from .._problem.objective import Point
from .step import Step

TIGHT = 1e-10  # a relative residual that is as good as exact
_FIRST, _LOOSE = 0.1, 0.3  # with nothing known of the model, and where it has failed
_MARGIN = 0.3  # of a norm that a residual should stay clear of
_BEYOND = 3.0  # times the radius. CG goes past it, because the line search may too.
_FIRST_BEYOND = 1e4  # the same at the start, where the radius is only a guess


class Forcing:
    """A solve is wasted where it is more accurate, or goes further, than the quadratic model holds.

    The relative residual η follows the model's error over the last step (Eisenstat and Walker, 1996). That
    error is of the order of ‖g‖, which keeps convergence quadratic.
    """

    def __init__(self, space: Space, start: Point, exact: bool) -> None:
        self._space, self._exact = space, exact
        self._norm = self._judged = self._size(start)
        self._eta, self._beyond = _FIRST, _FIRST_BEYOND

    def _size(self, point: Point) -> float:
        space, g = self._space, point.projected
        return point.gnorm if space.metric else space.norm(g if space.units is None else g * space.units)

    def goal(self, point: Point, target: float, radius: float, reach: float, careful: bool) -> Goal:
        """`target` is the gradient norm that would end the run. Nothing is gained far below it."""
        if careful or self._exact:
            return Goal(TIGHT, math.inf, reach)
        enough = _MARGIN * target / (point.gnorm or 1.0)
        return Goal(min(max(self._eta, enough, TIGHT), _LOOSE), self._beyond * radius, reach)

    def update(self, step: Step, alpha: float, end: Point) -> None:
        """Judge the model at the `end` of its step."""
        self._eta, self._beyond, self._judged = _LOOSE, _BEYOND, self._size(end)
        if alpha == 1 and step.shift == 0 and self._norm:
            # The new gradient is the linear residual plus the model's error, which shrinks with the step.
            ratio = self._judged / self._norm
            error = max(abs(ratio - step.residual), _MARGIN * ratio)
            self._eta = min(error * math.sqrt(min(ratio, 1.0)), _LOOSE)

    def moved(self, point: Point) -> None:
        """Secant steps may have gone on from that end. The model's error falls with the gradient."""
        self._norm = self._size(point)
        if self._eta < _LOOSE and self._norm < self._judged:
            self._eta *= self._norm / self._judged
