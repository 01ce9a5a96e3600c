"""The record of progress: whether a run still gains, has stalled, or follows a valley without a floor."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._base.status import Status
from .._base.types import EPS, FLAT, Vector
from .._problem.objective import Point
from .problem import Problem

_ROUNDING = 8 * EPS  # A relative change this small may be the rounding error of one number.
# Steps lead to infinity if they keep the second fraction of their length while their gain falls by the first
# factor. Those on x²⁰, which has a minimiser, shrink to 0.7.
_FADED, _KEPT = 1e-3, 0.9
_POINTS, _ZOOM = 10, 30  # A table of differences has this many points, and the second is this much shorter.


@dataclass(frozen=True)
class FirstStep:
    """What the first step of an iteration promised."""

    f: float  # This is where it began.
    size: float
    slope: float
    is_full_newton: bool  # It was not shifted, and not cut by the line search.


@dataclass(frozen=True)
class Progress:
    best: Point  # This is the lowest point. Where f cannot tell, the gradient decides.
    f: float  # This and `gnorm` are the values at the last real progress.
    gnorm: float
    decrement: float = math.inf  # This is the least −gᵀd of a full Newton step since then.
    idle: int = 0  # This counts the iterations since then.
    settled: int = 0  # This counts the iterations in a row that lowered f by no more than ftol.
    flat: tuple[FirstStep, ...] = ()  # These steps in a row gained only rounding, and yet did not shrink.
    last_size: float = 0.0  # This is the length of the last iteration's first direction.
    noise: float = 0.0  # This is the noise in f, as measured at the last stall.
    is_recovering: bool = False  # After a stall, solves are accurate and the stopping test is always due.
    failure: Status | None = None  # The run will end in this way, unless the stopping test passes.

    def noise_at(self, point: Point) -> float:
        return max(FLAT * abs(point.f), self.noise)

    def after(self, problem: Problem, first: FirstStep, new: Point) -> "Progress":
        """An iteration has ended at the new point."""
        p, best, noise = problem.parameters, self.best, self.noise_at(new)
        if new.f < best.f - noise or (new.f <= best.f + noise and new.gnorm < best.gnorm):
            best = new
        # Without gtol to aim for, a gain that is rounding beside both f and its whole fall is no progress.
        crawl = FLAT * min(abs(new.f), problem.start.f - new.f) if problem.options.gtol is None else 0.0
        has_fallen = new.f < self.f - max(_ROUNDING * abs(self.f), self.noise, crawl)
        flat = () if has_fallen or -first.slope > crawl else self._flat_with(first)
        settled = (self.settled + 1) * _is_within_ftol(problem, first.f, new.f)
        decrement = -first.slope if first.is_full_newton else math.inf
        progress = replace(self, best=best, settled=settled, flat=flat, last_size=first.size)
        if has_fallen or new.gnorm < p.progress * self.gnorm:
            progress = replace(progress, f=new.f, gnorm=new.gnorm)
        elif not decrement < p.progress**2 * self.decrement < math.inf:
            return replace(progress, idle=self.idle + 1, decrement=min(decrement, self.decrement))
        is_drifting = len(flat) > p.idle and first.slope > _FADED * flat[0].slope
        failure = Status.F_SETTLED if is_drifting else None
        return replace(progress, decrement=decrement, idle=0, is_recovering=False, failure=failure)

    def _flat_with(self, step: FirstStep) -> tuple[FirstStep, ...]:
        flat = self.flat
        goes_on = flat and step.size >= _KEPT * flat[0].size and step.slope >= flat[-1].slope
        return (*(flat if goes_on else ()), step)

    def stalled(self, problem: Problem, point: Point, d: Vector, failure: Status | None = None) -> "Progress":
        """After one stall the run tries to recover. After a second, only the stopping test can save it."""
        if self.is_recovering:
            return replace(self, failure=failure or Status.PRECISION_EXHAUSTED)
        return replace(self, is_recovering=True, idle=1, noise=_noise_along(problem, point, d))


def _is_within_ftol(problem: Problem, old: float, new: float) -> bool:
    least, ftol = EPS * (problem.start.f - new), problem.options.ftol  # An f that goes to zero has that size.
    return ftol is not None and old - new <= ftol * max(abs(old), abs(new), least)


def _noise_along(problem: Problem, point: Point, d: Vector) -> float:
    """A bound on the noise in f, from two tables of differences along d (Moré and Wild, 2011).

    Third differences cancel a parabola. The rest of the nonlinearity fades from the shorter table, and noise
    does not. One sample of noise is seldom ten times smaller than another.
    """

    def table(length: float) -> float:
        values = [problem.objective.value_along(point, t * d)[1] for t in np.linspace(0, length, _POINTS)[1:]]
        differences = np.abs(np.diff([point.f, *values], 3))
        return float(np.median(differences)) if np.isfinite(differences).all() else 0.0

    whole, short = table(1.0), table(1 / _ZOOM)
    return _POINTS * short if short > whole / _ZOOM else 0.0
