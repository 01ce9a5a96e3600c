"""Momentum for the steps of a large nonconvex problem."""

from dataclasses import replace

from .._base.space import Space
from .._base.types import Vector
from .._problem.objective import Point
from .step import Step


class Momentum:
    """Makes a shifted step conjugate to the last one, by Hestenes and Stiefel's formula.

    A shift that covers thousands of negative eigenvalues leaves little more than a gradient step, and
    successive ones zigzag. This turns them into a preconditioned nonlinear CG.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._last: tuple[Vector, Vector] | None = None  # a shifted step, and the gradient at its start

    def applied(self, step: Step, point: Point) -> Step:
        if self._last and step.spectrum.lowest < 0 < step.shift:
            s, y = self._last[0], point.g - self._last[1]
            dy, sy, sg = self._space.dots((step.direction, y), (s, y), (s, point.g))
            if dy < 0 < sy and (slope := step.slope - dy / sy * sg) < step.slope / 2:
                d = step.direction - dy / sy * s
                step = replace(step, direction=d, slope=slope, size=self._space.max_abs(d))
        self._last = (step.direction, point.g) if step.shift and not step.spectrum.exact else None
        return step

    def forget(self) -> None:
        self._last = None
