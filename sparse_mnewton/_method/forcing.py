"""How much to ask of an iterative solver at each step."""

import math

from .._base.space import Space
from .._direction.system import Goal
from .._problem.objective import Point
from .step import Step

_TIGHT, _LOOSE = 1e-10, 0.3


class Forcing:
    """A solve is wasted where it is more accurate, or goes further, than the quadratic model holds.

    The relative residual η follows the model's error over the last step (Eisenstat and Walker, 1996). That
    error is of the order of ‖g‖, which keeps convergence quadratic. The radius follows the last steps' size.
    """

    def __init__(self, space: Space, start: Point, exact: bool) -> None:
        self._space, self._exact = space, exact
        self._norm = self._largest = self._recent_low = self._size(start)
        self._doubt = 0  # full steps that must succeed before the model is trusted again
        self._eta, self._radius = 0.1, math.inf

    def _size(self, point: Point) -> float:
        return point.gnorm if self._space.metric else self._space.norm(point.g)

    def goal(self, point: Point, target: float, reach: float, careful: bool) -> Goal:
        """`target` is the gradient norm that would end the run. Nothing is gained far below it."""
        if careful or self._exact:
            return Goal(_TIGHT, math.inf, reach)
        enough = 0.3 * target / point.gnorm
        # One solve that ends the run beats two that each start their Krylov space afresh.
        eta = enough if enough > 0.03 * self._eta else self._eta
        return Goal(min(max(eta, _TIGHT), _LOOSE), self._radius, reach, not self._doubt)

    def update(self, step: Step, alpha: float, old: Point, new: Point) -> None:
        norm = self._size(new)
        ratio = norm / self._norm if self._norm else 1.0
        self._norm, self._largest = norm, max(self._largest, norm)
        self._eta = _LOOSE
        if alpha == 1 and step.shift == 0:
            # The new gradient is the linear residual plus the model's error, which shrinks with the step.
            error = max(abs(ratio - step.residual), 0.3 * ratio)
            self._eta = min(error * math.sqrt(min(ratio, 1.0)), self._eta)
        if self._largest:  # tighten as the gradient falls, also where the steps stay shifted
            self._eta = min(self._eta, max((norm / self._largest) ** 0.25, 1e-3))
        # A step along a curved valley throws up a gradient that is easy to remove. Aim below where it was.
        self._recent_low = min(norm, 2 * self._recent_low)
        if norm:
            self._eta = min(self._eta, max(_LOOSE * self._recent_low / norm, 0.01))

        self._doubt = 2 if alpha < 1 else max(self._doubt - 1, 0)
        distance = alpha * step.size
        if alpha < 1 or step.bend:
            self._radius = 3 * distance
        else:
            growth = 2.0  # or more, the better the model predicted the fall in f
            if alpha == 1:
                misfit = abs(old.f - new.f - step.decrease) - 1e-13 * abs(old.f)
                growth = max(0.1 * step.decrease / misfit, growth) if misfit > 0 else 1e6
            self._radius = max(self._radius if self._radius < math.inf else 0.0, growth * distance)
