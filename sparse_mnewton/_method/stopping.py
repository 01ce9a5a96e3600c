"""When to test for the end, and when to give up: the limits, and the watch on progress."""

import math

from .._base.space import Space
from .._base.status import Status, Stop
from .._base.types import EPS
from .._problem.objective import Point
from .backoff import Backoff
from .evidence import LEAST_LEFT
from .linesearch import FLAT, Found
from .options import Options
from .resolution import Resolution
from .search import Leash
from .step import Step

_FAR = 1e20  # times the size of the start. An f that still falls there is unbounded.
_MARGIN = 0.1  # of the gradient that would just pass, as the steps per unit of gradient vary
_UNDERFLOW = 1e-150  # a gradient whose square is about to underflow
_SETTLED_STEPS = 2  # for ftol. One step may gain little because it was cut.

# Whether a run has stalled.
_ROUNDING = 8 * EPS  # a relative change that may be error in one number
_PROGRESS = 0.7  # of the gradient, or of the decrement. Leaving less counts as progress where f cannot tell.
_IDLE_STEPS, _POLISHING_STEPS = 3, 50  # without progress, before it counts as stalled
_SCATTER, _FEW = 1e3, 1000  # times gtol, and unknowns, within which a lucky gradient may still pass
_BLIND = 1e-8  # a step over x, across which f and the slopes are rounding error


class Stopping:
    def __init__(self, space: Space, options: Options, start: Point) -> None:
        self._space, self._options, self._start = space, options, start
        self._start_size = self._size = space.max_abs(start.x)
        self.first_gradient, self.gtol = start.gnorm, options.gtol
        self._target = options.gtol or 0.0
        self._tests = Backoff(growth=2)
        self._idle = self._settled = self._nit = 0
        self._record, self._decrement = start, math.inf  # at the last real progress
        self._noise = 0.0
        self.best = start  # by f, and by the gradient where f cannot tell
        self.careful = False  # the last attempt failed: solve accurately, and allow for noise in f
        self.failure: Status | None = None  # it failed with care too, and only the test can save the run

    @property
    def reach(self) -> float:
        """The length, in each unknown, of a step that is large."""
        return max(self._size, self._start_size) or 1.0

    @property
    def is_idle(self) -> bool:
        """Whether there is no progress to point to."""
        return bool(self._idle or not self._nit)

    @property
    def _horizon(self) -> float:
        return _FAR * max(self._start_size, 1.0)

    def target(self, point: Point) -> float:
        """The gradient norm at which the run is expected to end."""
        return self._target if self.gtol is not None or self._target < point.gnorm else 0.0

    def noise(self, point: Point) -> float:
        """A change in f that may be error."""
        return max(FLAT * abs(point.f), self._noise)

    def leash(self, point: Point, step: Step, radius: float) -> Leash:
        return Leash(self.reach, radius, self._horizon, self.noise(point), self._is_polishing(point, step))

    def met_gtol(self, point: Point) -> str | None:
        """The reason, if the gradient alone shows that the point is stationary."""
        if self.gtol and point.gnorm <= self.gtol:
            return f"the gradient, at {point.gnorm:.1e}, is within gtol"
        if point.gnorm < _UNDERFLOW and not (point.gnorm and self.gtol is not None):
            return f"the gradient has vanished, to {point.gnorm:.0e}"
        return None

    def is_due(self, point: Point) -> bool:
        """Whether to examine the point before looking for a step."""
        if self.failure or self.gtol is not None:
            return self.failure is not None
        return self.careful or (point.gnorm <= self._target and self._tests.allows)

    def aim(self, point: Point, step: Step, polish: bool = False) -> None:
        """Expect the end at the gradient whose step would be small, or with `polish` mere rounding."""
        if self.gtol is None:
            end, taken = point.x + step.direction, not self._options.precise
            sizes = Resolution(end, self._start.x, self._space, taken)
            excess = self._space.max_abs(step.direction / (sizes.rounding if polish else sizes.small))
            self._target = _MARGIN * point.gnorm / excess

    def is_near(self, point: Point) -> bool:
        """Whether the step that was last aimed by was small, or the last iteration of no use."""
        return _MARGIN * point.gnorm <= self._target or self._idle > 0

    def looks_final(self, point: Point, step: Step) -> bool:
        """Whether the point is worth examining, now that a rough step is known."""
        if self.gtol is not None or not self._tests.allows:
            return False
        if self._nit:
            return self.is_near(point)
        # A restart has no distance to go by, and where H is singular its step is noise of any length.
        rounding = Resolution(point.x, point.x, self._space).rounding
        if LEAST_LEFT * self._space.max_abs(step.direction / rounding) <= 1:
            return True
        is_rounding = point.gnorm <= FLAT * abs(step.extremes[1]) * self._size
        return (is_rounding and self._space.units is None) or -step.slope <= self.noise(point)

    def is_visible(self, start: Point, end: Point) -> bool:
        """Whether a step changes both f and x by more than rounding."""
        moved = self._space.length(end.x - start.x) > FLAT * self._size
        return moved and start.f - end.f > self.noise(start)

    def examined(self, usefully: bool) -> None:
        """After a test that did not end the run, and whose own step was taken, or not."""
        self._tests.record(usefully)
        if self.failure and not (usefully and self._idle <= 2 * _IDLE_STEPS):
            raise Stop(self.failure)

    def hurry(self, point: Point, step: Step) -> None:
        """After a step of the test's whose gain f cannot show, no line search could do better."""
        if -step.slope <= self.noise(point) and self.gtol is None:
            self._target = point.gnorm

    def escaped(self) -> None:
        """From a saddle, whose short steps say nothing of the end."""
        self._target = self.gtol or 0.0

    def check_limits(self) -> None:
        self._space.poll()
        if self._nit >= self._options.maxiter:
            raise Stop(Status.ITERATION_LIMIT)

    def check_ftol(self) -> None:
        if self._settled >= _SETTLED_STEPS:
            raise Stop(Status.F_SETTLED)

    def moved(self, old: Point, new: Point, step: Step, alpha: float) -> None:
        self._nit += 1
        self._tests.tick()
        self._size = self._space.length(new.x)
        if (ftol := self._options.ftol) is not None:
            size = max(
                abs(old.f), abs(new.f), EPS * (self._start.f - new.f)
            )  # the last for an f that goes to 0
            self._settled = self._settled + 1 if old.f - new.f <= ftol * size else 0
        noise, record = self.noise(new), self._record
        if new.f < self.best.f - noise or (new.f <= self.best.f + noise and new.gnorm < self.best.gnorm):
            self.best = new
        fell = new.f < record.f - max(_ROUNDING * abs(record.f), self._noise)
        fell = fell and self._space.any(bool((abs(new.x - old.x) > _ROUNDING * abs(new.x)).any()))
        decrement = -step.slope if alpha >= 1 and not step.shift else math.inf
        if fell or new.gnorm < _PROGRESS * record.gnorm:
            self._record, self._decrement = new, decrement
        elif decrement < _PROGRESS**2 * self._decrement < math.inf:
            self._decrement = decrement
        else:
            self._idle, self._decrement = self._idle + 1, min(decrement, self._decrement)
            return
        self._idle, self.careful, self.failure = 0, False, None

    def has_stalled(self, point: Point, step: Step, found: Found[Point]) -> bool:
        if found.failure is Status.UNBOUNDED or self._size >= self._horizon:
            raise Stop(Status.UNBOUNDED)
        patience = _POLISHING_STEPS if self._is_polishing(point, step) else _IDLE_STEPS
        return found.failure is not None or self._idle >= patience

    def stalled(self, failure: Status | None, noise: float) -> None:
        """Try once more with care, and with the `noise` that was measured in f. The next time, give up."""
        if not self.careful:
            self.careful, self._idle, self._noise = True, 1, noise
        elif failure is Status.NON_FINITE:
            raise Stop(failure)
        else:
            self.failure = failure or Status.PRECISION_EXHAUSTED

    def _is_polishing(self, point: Point, step: Step) -> bool:
        """Whether f and the slopes are all rounding error, and yet gtol is within the gradient's scatter.

        A line search is then blind, but each plain step is another draw. With many unknowns, some entry of
        the gradient is always unlucky.
        """
        space = self._space
        if not (self._idle and space.n <= _FEW and point.gnorm < _SCATTER * (self.gtol or 0.0)):
            return False
        sizes = Resolution(point.x, self._start.x, space).greater
        return not step.bend and space.max_abs(step.direction / sizes) <= _BLIND
