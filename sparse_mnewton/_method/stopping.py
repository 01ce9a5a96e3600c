"""When a run is over, and why."""

from collections import deque

import numpy as np

from .._base.space import Space
from .._base.status import Status, Stop
from .._base.types import EPS
from .._problem.objective import Point
from .linesearch import Found
from .options import Options
from .search import Leash
from .step import Step

_GTOL = 1e-6  # of the first gradient, or of one: the test that the peers are held to
_NEAR_SADDLE = 1e-3  # of the largest gradient met, which replaces a first one that was smaller
_MARGIN = 0.1  # the default aims this far below its gradient test, since x must settle too
_FAR = 1e20  # times the size of the start. An f that still falls there is unbounded.

# Whether x has settled.
_XTOL = 1e-7  # the move that is left, over the size of x: about the root of the precision
_STEPS = 3  # over which the move per unit of gradient is taken at its worst
_SHRUNK = 0.1  # of the start's size, which stands for that of an x that has gone to zero
_SHORT, _EXACT = 0.01, 1e-11  # a short step over x; and the gradient that an exact long one leaves
_SLIGHT, _DRIFTING = 1e-9, 4  # a relative fall of f, and the steps of it that mark a flat valley
_VANISHED = 1e-14  # of the gradient test: a gradient that is on its way to a minimiser at infinity

# Whether a run has stalled.
_NOISE, _ROUNDING = 1e-12, 8 * EPS  # relative changes that may be error in a long sum, and in one number
_PROGRESS = 0.7  # of the gradient. Leaving less counts as progress where f cannot tell.
_IDLE_STEPS, _POLISHING_STEPS = 3, 50  # without progress, before it counts as stalled
_SCATTER, _FEW = 1e3, 1000  # times gtol, and unknowns, within which a lucky gradient may still pass
_ACCURATE = 1e-3  # the residual of a solve whose step says how far the minimiser is
_AT_START, _AT_END, _BLIND = 1e-13, 1e-9, 1e-8  # steps over x that are rounding; the start must be surer
_SMALLEST = 1e-2  # of the reach, which stands for the size of an unknown that is nearer to zero

_WEAK = 1e-6  # curvature, as a share of ‖H‖, that a flat valley can show
_WEAK_ESCAPES = 5  # steps along it, which would have left any saddle


class Stopping:
    """The first-order test, the limits, and the reading of a run that can make no more progress."""

    def __init__(self, space: Space, options: Options, start: Point) -> None:
        self._space, self._options, self._start = space, options, start
        self._default = options.gtol is None
        self._reference = start.gnorm
        self._start_size = self._size = space.max_abs(start.x)
        self._compliances: deque[float] = deque(
            maxlen=_STEPS
        )  # how far the last steps went, per unit of gradient
        self._settled = not self._default
        self._at_precision = False
        self._idle = self._drifting = self._weak_escapes = self._nit = 0
        self._record = start  # the last point that was real progress
        self.best = start  # by f, and by the gradient where f cannot tell
        self.careful = False  # the last attempt failed: solve accurately, and distrust f over short steps

    @property
    def _gtol(self) -> float:
        return _GTOL * min(1.0, self._reference) if self._options.gtol is None else self._options.gtol

    @property
    def reach(self) -> float:
        """The length, in each unknown, of a step that is large."""
        return max(self._size, self._start_size) or 1.0

    @property
    def _horizon(self) -> float:
        return _FAR * max(self._start_size, 1.0)

    def target(self, point: Point) -> float:
        """The gradient norm at which the run is expected to end."""
        return _MARGIN * min(self._gtol, point.gnorm) if self._default else self._gtol

    def leash(self, point: Point, step: Step, radius: float) -> Leash:
        return Leash(self.reach, radius, self._horizon, self.careful, self._is_polishing(point, step))

    def is_stationary(self, point: Point) -> bool:
        return self._at_precision or point.gnorm == 0 or (point.gnorm <= self._gtol and self._settled)

    def is_negligible(self, escape: Step) -> bool:
        """Slight negative curvature that survives several steps belongs to a flat valley, not a saddle."""
        self._weak_escapes += _is_weak(escape)
        return _is_weak(escape) and self._weak_escapes > _WEAK_ESCAPES

    def check_limits(self) -> None:
        self._space.poll()
        if self._nit >= self._options.maxiter:
            raise Stop(Status.ITERATION_LIMIT)

    def accepts_start(self, point: Point, step: Step) -> bool:
        """Whether x0 is stationary to rounding, which a test relative to its gradient cannot tell."""
        first = self._default and self._nit == 0
        self._at_precision = first and point.gnorm <= _GTOL and self._is_tiny(point, step, _AT_START)
        return self._at_precision

    def moved(self, old: Point, new: Point, distance: float) -> None:
        """Take note of a step that moved some unknown by `distance`."""
        self._nit += 1
        self._size, self._at_precision = self._space.max_abs(new.x), False
        if self._default:
            self._reference = max(self._reference, _NEAR_SADDLE * new.gnorm)
            self._settled = self._has_settled(old, new, distance)
        noise = _NOISE * abs(new.f)
        if new.f < self.best.f - noise or (new.f <= self.best.f + noise and new.gnorm < self.best.gnorm):
            self.best = new
        record = self._record
        fell = new.f < record.f - _ROUNDING * abs(record.f) and distance > _ROUNDING * self._size
        if fell or new.gnorm < _PROGRESS * record.gnorm:
            self._record, self._idle, self.careful = new, 0, False
        else:
            self._idle += 1

    def check_progress(self, point: Point, step: Step, found: Found[Point]) -> None:
        """After each line search: go on, try once more with care, or stop."""
        if found.failure is Status.UNBOUNDED or self._size >= self._horizon:
            raise Stop(Status.UNBOUNDED)
        patience = _POLISHING_STEPS if self._is_polishing(point, step) else _IDLE_STEPS
        if found.failure is None and (self._idle < patience or self.is_stationary(point)):
            return
        failure = found.failure or Status.PRECISION_EXHAUSTED
        if step.bend and found.failure and self.is_stationary(point):
            if _is_weak(step):
                raise Stop(Status.CONVERGED)
            raise Stop(
                Status.NON_FINITE if failure is Status.NON_FINITE else Status.LINE_SEARCH_FAILED,
                "The Hessian shows negative curvature along which the objective does not fall.",
            )
        if not self.careful:
            self.careful, self._idle = True, 1
        elif self._default and failure is not Status.NON_FINITE and self._is_rounding(point, step):
            self._at_precision = True
        elif failure is Status.LINE_SEARCH_FAILED and self._is_tiny(point, step, _AT_END):
            raise Stop(Status.PRECISION_EXHAUSTED)
        else:
            raise Stop(failure)

    def _is_polishing(self, point: Point, step: Step) -> bool:
        """Whether f and the slopes are all rounding error, and yet gtol is within the gradient's scatter.

        A line search is then blind, but each plain step is another draw. With many unknowns, some entry of
        the gradient is always unlucky.
        """
        hopeful = not self._default and self._space.n <= _FEW and point.gnorm < _SCATTER * self._gtol
        return hopeful and self._idle > 0 and not step.bend and self._is_tiny(point, step, _BLIND)

    def _has_settled(self, old: Point, new: Point, distance: float) -> bool:
        """Whether x has stopped moving. Unlike the size of g, that does not depend on the scale of f."""
        if old.gnorm:
            self._compliances.append(distance / old.gnorm)
        size = max(self._size, _SHRUNK * min(self._start_size, 1.0))
        remaining = new.gnorm * max(self._compliances, default=np.inf)
        # A long step has only settled x if it was exact, as on a quadratic.
        if remaining <= _XTOL * size and (distance <= _SHORT * size or new.gnorm <= _EXACT * old.gnorm):
            return True
        # Along a flat valley, or towards a minimiser at infinity, it is f or g that settles instead.
        slight = old.f - new.f <= _SLIGHT * min(abs(new.f), self._start.f - new.f) and new.gnorm <= self._gtol
        self._drifting = self._drifting + 1 if slight else 0
        vanished = new.gnorm <= _VANISHED * self._gtol and old.f - new.f <= _NOISE * (self._start.f - new.f)
        return vanished or self._drifting >= _DRIFTING

    def _is_rounding(self, point: Point, step: Step) -> bool:
        """Whether a gradient that will fall no further is small, or comes from the rounding of x."""
        if point.gnorm <= self._gtol or (step.residual < _ACCURATE and self._is_tiny(point, step, _AT_END)):
            return True
        singular = step.spectrum.lowest <= _NOISE * step.spectrum.norm
        noise = 10 * EPS * step.spectrum.norm * self._size
        return singular and point.gnorm <= min(noise, _AT_START * self._reference)

    def _is_tiny(self, point: Point, step: Step, share: float) -> bool:
        scale = np.abs(point.x) + _SMALLEST * self.reach
        return self._space.max_abs(step.direction / scale) <= share


def _is_weak(escape: Step) -> bool:
    return escape.spectrum.lowest >= -_WEAK * escape.spectrum.norm
