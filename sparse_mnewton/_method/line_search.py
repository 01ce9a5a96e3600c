"""The line search, and the radius within which it starts.

The search backs off from non-finite values, and goes by slopes where f is flat to rounding.
"""

import math
from dataclasses import dataclass

from .._base.status import Status
from .._base.types import EPS, Vector
from .._problem.objective import Point
from .direction import Direction
from .problem import Problem

_TRIALS = 100  # This many span the range of floats.
_MARGIN = 0.1  # A trial keeps this fraction of the bracket away from its ends, so that the bracket shrinks.
_CLOSED = 1e-3  # A bracket is given up at this fraction of its lower end, or of the rounding of x.
_CLEAR = 100  # A change in f is clearly real at this multiple of the noise.


@dataclass(frozen=True)
class Trial:
    """The end of a search: a point, a reason why there is none, or for UNBOUNDED both."""

    alpha: float = 0.0
    point: Point | None = None
    failure: Status | None = None
    first: float = 1.0  # The search began at this α.
    is_at_edge: bool = False  # The nearest trial that went too far was outside the domain.


@dataclass(frozen=True)
class _Sample:
    alpha: float
    f: float
    slope: float = math.nan  # This and the point are known only where f has not risen.
    point: Point | None = None
    has_fallen: bool = False  # f has met the condition of sufficient decrease.


class LineSearch:
    """One search on φ(α) = f(x + αd), projected onto the bounds. A change in f up to `noise` may be error.

    A step is extended while more than the fraction `steep` of its slope is left, and cut until f falls by
    enough. A strong search also wants the slope within that fraction of zero from above, and has no radius.
    """

    def __init__(
        self, problem: Problem, start: Point, direction: Direction, radius: float, noise: float
    ) -> None:
        p, self._problem, self._start, self._direction = problem.parameters, problem, start, direction
        self._is_strong = bool(direction.curvature) or problem.options.rule == "paper"
        self._radius, self._noise = math.inf if self._is_strong else radius, noise
        self._longest = min(problem.options.max_step, 2 * problem.horizon) / direction.size
        self._steep, self._contradictions = p.wolfe, 0
        if direction.curvature:  # Such a step has no natural length, so it goes nearly to the minimum.
            self._steep = 1 - p.wolfe
        elif direction.is_newton and not self._is_strong:
            self._steep = p.newton_slope * (2 if direction.shift else 1)

    def run(self, trials: int = _TRIALS) -> Trial:
        """φ has not risen and still falls at `low`, and `high` lies beyond a minimiser of φ."""
        first = alpha = min(1.0, self._radius / self._direction.size, self._longest)
        low = before = best = _Sample(0.0, self._start.f, self._direction.slope)
        high = None
        for _ in range(trials):
            now = self._sample(alpha, low)
            if now.point and self._accepts(now, high):
                return Trial(alpha, now.point, None, first, bool(high and high.f == math.inf))
            best = now if now.point and now.f < best.f - self._noise else best
            before, low, high = (low, now, high) if now.slope < 0 else (before, low, now)
            if self._is_closed(low, high):
                break
            alpha = self._inside(low, high) if high else self._beyond(before, low)
        return Trial(best.alpha, best.point, self._failure(best, low, high), first)

    def _sample(self, alpha: float, low: _Sample) -> _Sample:
        problem, start, d, noise = self._problem, self._start, self._direction, self._noise
        problem.space.clock.poll()
        x, f = problem.objective.value_along(start, d.vector if alpha == 1 else alpha * d.vector)
        fall = -alpha * (d.slope + alpha * d.curvature / 2)
        has_fallen = f <= start.f - problem.parameters.sufficient * fall and f < low.f
        if not (math.isfinite(f) and (has_fallen or low.f - noise <= f <= min(low.f, start.f) + noise)):
            # A real rise that is in proportion to the step does not come from curvature.
            self._contradictions += noise < fall / _CLEAR < f - start.f < problem.parameters.stride * fall
            return _Sample(alpha, f)
        point = problem.objective.point(x, f)
        slope = problem.space.dot(point.projected, d.vector)
        return (
            _Sample(alpha, f, slope, point, has_fallen) if math.isfinite(slope) else _Sample(alpha, math.inf)
        )

    def _accepts(self, now: _Sample, high: _Sample | None) -> bool:
        """Where f is flat the slopes decide, as in Hager and Zhang's approximate Wolfe conditions."""
        d, wolfe = self._direction, self._problem.parameters.wolfe
        left = now.slope / (d.slope + now.alpha * d.curvature)
        if not now.has_fallen and not (self._is_at_max_step(now) and now.slope < 0):
            return (0 if d.curvature else -wolfe) <= left <= (wolfe if high else self._steep)
        if high and high.f > -math.inf:  # A step that has had to be cut is long enough.
            return abs(left) <= wolfe or not self._is_strong
        if left <= self._steep:
            return left >= -self._steep or not self._is_strong
        return not high and (self._is_at_max_step(now) or not self._may_extend(now))

    def _is_at_max_step(self, sample: _Sample) -> bool:
        return is_at_max_step(self._problem, sample.alpha * self._direction.size)

    def _may_extend(self, now: _Sample) -> bool:
        """The search passes the radius only while the unknowns that go farthest descend as the model says.

        A fall in f, which is a sum over all unknowns, could hide one that is being thrown onto a plateau.
        """
        if 2 * now.alpha * self._direction.size <= self._radius:
            return True
        assert now.point is not None
        far, alpha = _farthest(self._direction), now.alpha
        first, last = self._problem.space.dots((far, self._start.g), (far, now.point.g))
        return last < (0 if alpha >= 1 else first * (1 - alpha) + abs(first) * max(alpha, 1 - alpha) / 2)

    def _beyond(self, before: _Sample, low: _Sample) -> float:
        """Where the secant of the slopes reaches zero, within limits. The full step is never passed over."""
        stride, change = self._problem.parameters.stride, low.slope - before.slope
        root = low.alpha - (low.alpha - before.alpha) * low.slope / change if change > 0 else math.inf
        # Far from any sign of curvature, the strides grow.
        longest = stride * low.alpha * (stride if root > stride**2 * low.alpha and before.alpha else 1)
        alpha = min(max(root, 1.5 * low.alpha), longest)
        return min(1.0 if low.alpha < 1 and alpha > 1 - _MARGIN else alpha, self._longest)

    def _inside(self, low: _Sample, high: _Sample) -> float:
        """The minimiser of a model of φ in the bracket, kept off both ends.

        A Newton step is at most halved, because a cut that interpolates would stop at the first kink.
        """
        gap, rise = high.alpha - low.alpha, high.f - low.f
        s0, s1 = low.slope * gap, high.slope * gap
        if math.isnan(s1):
            fraction = -s0 / (2 * (rise - s0)) if s0 < rise < math.inf else 2 * _MARGIN
        elif abs(rise) <= self._noise:
            fraction = s0 / ((s0 - s1) or math.inf)
        else:  # This is the cubic through both values and slopes.
            theta = s0 + s1 - 3 * rise
            root = math.hypot(theta, math.sqrt(-s0) * math.sqrt(s1))
            fraction = 1 - (s1 + root - theta) / ((s1 - s0 + 2 * root) or math.inf)
        is_halved = low.alpha or (self._direction.is_newton and not self._is_strong)
        return low.alpha + gap * min(
            max(0.5 if is_halved and math.isnan(s1) else _MARGIN, fraction), 1 - _MARGIN
        )

    def _is_closed(self, low: _Sample, high: _Sample | None) -> bool:
        if high is None:
            return low.alpha >= self._longest
        gap = high.alpha - low.alpha
        if low.alpha or gap > _CLOSED:
            return gap <= _CLOSED * low.alpha
        size = self._problem.space.max_abs(self._start.x) or min(self._radius, 1.0)
        return gap * self._direction.size <= _CLOSED * EPS * size

    def _failure(self, best: _Sample, low: _Sample, high: _Sample | None) -> Status | None:
        if (high.f == -math.inf) if high else low.alpha >= self._longest and not self._is_at_max_step(low):
            return Status.UNBOUNDED if best.point or high else Status.LINE_SEARCH_FAILED
        if best.point:
            return None
        if high and high.f == math.inf:
            return Status.NON_FINITE
        is_wrong = self._contradictions >= self._problem.parameters.idle
        return Status.LINE_SEARCH_FAILED if is_wrong else Status.PRECISION_EXHAUSTED


def is_at_max_step(problem: Problem, distance: float) -> bool:
    """Whether a move is as long as the user allows. Rounding may leave it a little shorter."""
    return distance >= (1 - _CLOSED) * problem.options.max_step


def radius_after(problem: Problem, radius: float, direction: Direction, trial: Trial) -> float:
    """The radius grows while the unknowns that moved farthest still descend, and otherwise shrinks."""
    p, distance = problem.parameters, trial.alpha * direction.size
    if not (direction.is_newton or direction.curvature) and 2 * distance < radius:
        return radius  # Such steps vary too much in length for a short one to mean anything.
    assert trial.point is not None
    if direction.curvature or problem.space.dot(_farthest(direction), trial.point.g) < 0:
        return max(2 * distance, radius)
    return max(distance, radius / 2, p.first_radius / p.far)  # Global convergence needs a floor.


def _farthest(direction: Direction) -> Vector:
    """The direction, in the unknowns that it moves at least half as far as any."""
    return direction.vector * (abs(direction.vector) > direction.size / 2)
