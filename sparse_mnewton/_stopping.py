"""When a run is over, and why."""

import math

import numpy as np

from ._linesearch import Found
from ._objective import Point
from ._options import Options
from ._space import Space
from ._status import Status, Stop
from ._step import Step
from ._types import EPS

_GTOL = 1e-6
_XTOL = 1e-7
_FAR = 1e20  # times the size of the start
_IDLE_STEPS = 4
_WEAK = 1e-6  # curvature, as a share of ‖H‖
_WEAK_ESCAPES = 5


class Stopping:
    """The first-order test, the limits, and the reading of a run that can make no more progress."""

    def __init__(self, space: Space, options: Options, start: Point) -> None:
        self._space, self._options, self._start = space, options, start
        self._default = options.gtol is None
        self._gtol = _GTOL * min(1.0, start.gnorm) if options.gtol is None else options.gtol
        self._start_size = self._size = space.max_abs(start.x)
        self._largest_gradient = start.gnorm
        self._settled = start.gnorm == 0 or not self._default
        self._at_precision = False
        self._idle, self._weak_escapes = 0, 0
        self._record = start  # the last point that was real progress
        self.careful = False  # the last attempt failed: solve accurately, and distrust f over short steps
        self.nit = 0

    @property
    def reach(self) -> float:
        """The length, in each unknown, of a step that is large."""
        return max(self._size, self._start_size) or 1.0

    @property
    def horizon(self) -> float:
        return _FAR * max(self._start_size, 1.0)

    def target(self, point: Point) -> float:
        """The gradient norm at which the run is expected to end."""
        if not self._default:
            return self._gtol
        return min(0.1 * self._gtol, 0.1 * point.gnorm)

    def is_stationary(self, point: Point) -> bool:
        return self._at_precision or point.gnorm == 0 or (point.gnorm <= self._gtol and self._settled)

    def is_negligible(self, escape: Step) -> bool:
        """Slight negative curvature that survives several steps belongs to a flat valley, not a saddle."""
        self._weak_escapes += _is_weak(escape)
        return _is_weak(escape) and self._weak_escapes > _WEAK_ESCAPES

    def check_limits(self) -> None:
        self._space.poll()
        if self.nit >= self._options.maxiter:
            raise Stop(Status.ITERATION_LIMIT)

    def accepts_start(self, point: Point, step: Step) -> bool:
        """Whether x0 is a minimiser to rounding, which a test relative to its gradient cannot tell."""
        if self._default and self.nit == 0 and point.gnorm <= _GTOL and self._is_tiny(point, step, 1e-13):
            self._at_precision = True
        return self._at_precision

    def moved(self, old: Point, new: Point, step: Step, distance: float) -> None:
        """Take note of a step that moved some unknown by `distance`."""
        self.nit += 1
        self._size = self._space.max_abs(new.x)
        self._at_precision = False
        if self._default:
            self._settled = self._has_settled(old, new, distance)
        record = self._record
        fell = new.f < record.f - 8 * EPS * abs(record.f) and distance > 8 * EPS * self._size
        if fell or new.gnorm < 0.7 * record.gnorm:
            self._record, self._idle, self.careful = new, 0, False
        else:
            self._idle += 1

    def check_progress(self, point: Point, step: Step, found: Found[Point]) -> None:
        if found.failure is Status.UNBOUNDED or (self._size >= self.horizon and found.point):
            raise Stop(Status.UNBOUNDED)
        if found.failure is None and (self._idle < _IDLE_STEPS or self.is_stationary(point)):
            return
        failure = found.failure or Status.PRECISION_EXHAUSTED
        if step.bend:
            if _is_weak(step):
                raise Stop(Status.CONVERGED)
            raise Stop(
                Status.NON_FINITE if failure is Status.NON_FINITE else Status.LINE_SEARCH_FAILED,
                "The Hessian shows negative curvature along which the objective does not fall.",
            )
        if point.gnorm <= self._gtol:
            self._at_precision = True
        elif not self.careful:
            self.careful, self._idle = True, _IDLE_STEPS - 2
        elif self._default and failure is not Status.NON_FINITE and self._is_rounding(point, step):
            self._at_precision = True
        else:
            if failure is Status.LINE_SEARCH_FAILED and self._is_tiny(point, step, 1e-9):
                failure = Status.PRECISION_EXHAUSTED
            raise Stop(failure)

    def _has_settled(self, old: Point, new: Point, distance: float) -> bool:
        """Whether x has stopped moving. Unlike the size of g, that does not depend on the scale of f."""
        self._largest_gradient = max(self._largest_gradient, new.gnorm)
        size = max(self._size, 0.1 * min(self._start_size, 1.0))
        vanished = new.gnorm <= 1e-13 * self._start.gnorm
        if vanished and old.f - new.f <= 1e-13 * (self._start.f - new.f) and new.gnorm <= 1e-7 * self._gtol:
            return True  # perhaps on the way to a minimiser at infinity
        remaining = distance * min(1.0, new.gnorm / old.gnorm) if old.gnorm else distance
        return remaining <= _XTOL * size and (distance <= 0.01 * size or vanished)

    def _is_rounding(self, point: Point, step: Step) -> bool:
        """Whether the gradient that is left comes from the rounding of x."""
        if step.residual < 1e-3 and self._is_tiny(point, step, 1e-9):
            return True
        singular = step.spectrum.lowest <= 1e-12 * step.spectrum.norm
        noise = 10 * EPS * step.spectrum.norm * self._size
        return singular and point.gnorm <= min(noise, 1e-13 * self._start.gnorm)

    def _is_tiny(self, point: Point, step: Step, share: float) -> bool:
        scale = np.abs(point.x) + 1e-2 * self.reach
        return self._space.max_abs(step.direction / scale) <= share


def _is_weak(escape: Step) -> bool:
    return escape.spectrum.lowest >= -_WEAK * escape.spectrum.norm
