"""The default stopping test: an accurate Newton step is negligible, or the gradient is all noise."""

import math
from dataclasses import dataclass

import numpy as np

from .._base.operator import Operator
from .._base.space import Space
from .._base.types import EPS, ROUNDING, Vector
from .._direction.system import Goal
from .._problem.objective import Objective, Point
from .forcing import TIGHT
from .noise import gradient_noise, is_lost_in_noise, recurs, stands_out, value_noise
from .resolution import Resolution
from .step import Step
from .stepper import Stepper

LEAST_LEFT = 1e-6  # of a step: the least error that it is believed to leave
_ACCURATE = 1e-4  # the residual of the test's solve, until H proves too ill-conditioned for it
_CONFIRMED = 1e-3  # of the gradient. A step that leaves less shows that convergence is fast.
_SETTLED_F = 1e-8  # of f. A step that gains more shows that unknowns near zero may be all that matter.
_LENIENT = 0.1  # for a few unknowns, among which a solve's residual may happen to be large
_HELPS = 0.4  # of the slope. Newton's method leaves under 1/e on any power of x, and noise a half or more.
_CLEARLY = 0.1  # of the gradient. One draw of noise is seldom that much smaller than the last.
_SLIGHT = 1e-3  # of the unknowns' sizes: the most that noise may leave them in doubt
_AGREES = 0.1  # of a fall in f: just above the error of the trapezoid rule on a step down x⁴
_KINK = 1e3  # times the gradient. A larger "noise" is a kink or a barrier within the jitter.
_AMPLIFIED = 10  # times the rounding of x: the step that this rounding may cause, through an inexact H
_ROOM = 0.1  # of the size of x: a step that may be tried, however far the radius has shrunk
_STEADY = 1e-7  # of ‖H‖. Under this shift, rounding in g moves x too little along a null vector to disturb g.


@dataclass(frozen=True)
class Trial:
    """A step, and the point at its end."""

    step: Step
    end: Point


@dataclass(frozen=True)
class Verdict:
    """Why the point is as near to a stationary one as can be told."""

    reason: str
    last: Trial | None = None  # the step that showed it, if that is fit to be taken
    is_near: bool = True  # False where the noise is too great for a success
    is_proof: bool = False  # whether a factor of H itself gave that step, which shows H to be definite
    leeway: float = math.inf  # the largest ‖H⁻¹‖ for which the residual of that step can hide no longer one


class Evidence:
    def __init__(self, objective: Objective, stepper: Stepper, start: Point, takes_steps: bool) -> None:
        self._objective, self._stepper, self._start = objective, stepper, start.x
        self._takes_steps, self._tol = takes_steps, _ACCURATE
        self._valley = math.inf  # f, when the point last lay in one that is too flat

    def tighten(self, by: float) -> None:
        """Solve more accurately from now on. Beyond what can be had, only the noise floor is evidence."""
        self._tol *= by

    def examine(
        self,
        H: Operator,
        space: Space,
        point: Point,
        step: Step | None,
        goal: Goal,
        noise: float,
        is_idle: bool,
    ) -> Verdict | Trial | None:
        """A verdict, or else a step that gets nearer to one, or neither.

        `step` may be one from a factor of H, and `noise` is that of f. The run `is_idle` unless its last
        iteration made progress.
        """
        tol = TIGHT if point.x is self._start else max(self._tol, TIGHT)  # a restart must pass in one step
        goal = Goal(tol, max(goal.radius, _ROOM * goal.reach), goal.reach)
        doubt = H.noise if H.noise > EPS else 0.0
        plain = self._try(point, step or self._stepper.within(space, H, point, goal), goal)
        resolution = Resolution(point.x, self._start, space, self._takes_steps)
        if plain and (verdict := self._by_step(space, point, plain, resolution, noise, doubt)):
            return verdict

        error = gradient_noise(self._objective, space, point, resolution.rounding)

        def is_noise(trial: Trial) -> bool:
            step, d = trial.step, trial.step.direction
            if _is_smooth(space, point, trial) and space.max_abs(d / resolution.rounding) > 1:
                return False
            if error is not None and step.is_complete:
                explained, whole = space.dots((abs(d), error), (abs(d), abs(point.g)))
                if -step.slope <= explained <= _KINK * whole:
                    rounding, end = resolution.rounding, trial.end
                    is_seen = abs(end.f - point.f) > noise and space.max_abs(d / rounding) > _AMPLIFIED
                    return not is_seen or recurs(self._objective, space, end, rounding, d, explained)
                # The rounding of x is to blame, unless the step is short by its shift while f still falls.
                bound = np.maximum(_AMPLIFIED * resolution.rounding, 0.0 if step.shift else resolution.small)
                if space.max_abs(d / bound) <= 1 and (is_idle or not step.shift):
                    return True
            return is_lost_in_noise(self._objective, space, H, point, d, trial.end)

        if plain and is_noise(plain):
            if _is_short(space, plain, resolution):
                return self._at_floor(space, point, plain, resolution, noise)
        elif plain:
            if self._helps(space, point, plain, noise):
                return plain
            if error is not None:  # the gradient is tiny, and yet it points to a long way down
                return self._in_valley(point, plain.step, noise)

        # Where H is singular, the plain step is mostly noise, and says nothing of the rest.
        goal = Goal(_ACCURATE, goal.radius, goal.reach)
        steady = self._try(point, self._stepper.within(space, H, point, goal, _STEADY), goal)
        if steady is None:
            return None
        if steady.end.gnorm < _CLEARLY * point.gnorm and self._is_sound(point, steady, noise):
            return steady
        if is_noise(steady):
            return self._at_floor(space, point, steady, resolution, noise)
        return steady if self._helps(space, point, steady, noise) else None

    def _in_valley(self, point: Point, step: Step, noise: float) -> Verdict | None:
        """Give up the second time that a settled f creeps on, and could not show what the step promises."""
        if -step.slope > noise:
            return None
        before, self._valley = self._valley, point.f
        if not 0 < before - point.f <= _SETTLED_F * abs(point.f):
            return None
        return Verdict(
            f"the gradient, at {point.gnorm:.1e}, is no larger than the last digits of x make it, yet it "
            "leads along a valley too flat to follow. Set a gtol above that to accept such a point",
            is_near=False,
        )

    def _at_floor(
        self, space: Space, point: Point, trial: Trial, resolution: Resolution, noise: float
    ) -> Verdict:
        is_short, sizes = _is_short(space, trial, resolution), resolution.greater
        # Unknowns that are all near zero have no size to go by, and f's rounding stands in for it.
        gain = max(trial.step.decrease, space.dot(abs(point.projected), sizes))
        doubt = np.maximum(abs(trial.step.direction), resolution.rounding)
        is_near = gain <= ROUNDING * abs(point.f) or (
            is_short and stands_out(self._objective, space, point, sizes, doubt)
        )
        return Verdict(
            f"the gradient, at {point.gnorm:.1e}, is no larger than its own rounding error or noise, "
            f"which leaves x in doubt by about {space.max_abs(trial.step.direction):.1e}",
            trial if is_short and trial.end.f < point.f - noise else None,
            is_near,
        )

    def _try(self, point: Point, step: Step | None, goal: Goal) -> Trial | None:
        if step is None or step.size >= goal.radius:
            return None
        x, f = self._objective.value_along(point, step.direction)
        if not math.isfinite(f):
            return None
        end = self._objective.point(x, f)
        return Trial(step, end) if math.isfinite(end.gnorm) else None

    def _helps(self, space: Space, point: Point, trial: Trial, noise: float) -> bool:
        left = space.dot(trial.end.projected, trial.step.direction)
        return abs(left) <= -_HELPS * trial.step.slope and self._is_sound(point, trial, noise)

    def _is_sound(self, point: Point, trial: Trial, noise: float) -> bool:
        """Whether f does not contradict the gradient."""
        rise = trial.end.f - point.f
        return rise <= noise or rise <= value_noise(self._objective, point, trial.step.direction)

    def _by_step(
        self, space: Space, point: Point, trial: Trial, resolution: Resolution, noise: float, doubt: float
    ) -> Verdict | None:
        step, d = trial.step, trial.step.direction
        if not step.is_complete or ((step.residual or doubt) and self._tol < max(TIGHT, doubt * _ACCURATE)):
            return None
        # Unknowns that pass only for being near zero must show their own convergence, unhidden by the rest.
        left = _LENIENT * _left(space, point, trial, d * (abs(d) > resolution.own))
        left = max(left, _left(space, point, trial, d))
        share = space.max_abs(d / resolution.greater)
        small = resolution.small if -step.slope <= _SETTLED_F * abs(point.f) else resolution.own
        is_small = left <= _CONFIRMED and space.max_abs(d / small) <= 1
        excess = space.max_abs(d / resolution.rounding)
        # Where the step is taken, what counts is the error that it leaves.
        leaves_rounding = self._takes_steps and excess * max(left, LEAST_LEFT) <= 1
        if excess > 1 and not ((is_small or leaves_rounding) and self._is_sound(point, trial, noise)):
            return None
        lands = space.has_limits and space.any(
            bool(((trial.end.projected == 0) & (point.projected != 0)).any())
        )
        roots = 1.0 if space.roots is None else space.roots
        residual = max(step.residual, doubt) * space.two_norm(point.projected / roots)
        return Verdict(
            f"an accurate Newton step changes no unknown by more than {share:.1e} of its size",
            trial if excess > 1 or lands else None,
            is_proof=step.is_proof and not doubt,
            leeway=space.two_norm(roots * resolution.small) / residual if residual else math.inf,
        )


def _left(space: Space, point: Point, trial: Trial, d: Vector) -> float:
    """The share of the gradient that the step leaves, weighted by d so that units cancel."""
    weights = abs(d)
    before, after = (space.dot(weights, abs(g)) for g in (point.g, trial.end.projected))
    return after / (before or math.inf)


def _is_smooth(space: Space, point: Point, trial: Trial) -> bool:
    """Whether f fell by just what its slopes at both ends say, which noise would not arrange."""
    trapezoid = (trial.step.slope + space.dot(trial.end.g, trial.step.direction)) / 2
    return abs(trial.end.f - point.f - trapezoid) < -_AGREES * trapezoid


def _is_short(space: Space, trial: Trial, resolution: Resolution) -> bool:
    return trial.step.is_complete and space.max_abs(trial.step.direction / resolution.greater) <= _SLIGHT
