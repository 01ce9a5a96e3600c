"""The default test of stationarity: an accurate Newton step is negligible, and brackets a minimiser."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..._base.types import ROUNDING, Vector
from ..._direction.system import Indefinite, SolveTolerances
from ..._problem.objective import Point
from ..curvature import Curvature
from ..direction import DESCENT, Direction
from ..problem import Problem
from ..shift import solved_direction
from .probes import Probes
from .sizes import NOISY, Sizes

CRUDE = 0.01  # Products with a larger relative error may be nothing but noise.
# Over a step that converges fast, the gradient is linear to within this fraction. That does not depend on the
# origin, so it also protects unknowns whose size is inflated by an offset.
_LINEAR = 1e-4
_LOOSE = 1e-3  # The fraction grows with the square of xtol, until at this xtol linear convergence will do.
_ULPS = 15  # A step of this many units in the last place is rounding.
USEFUL = 0.5  # A step that leaves more than this fraction of the gradient has followed noise or a poor model.
_SAMPLES = 10  # The measure of noise is a sum of several samples, so a typical one is within this factor.
# Under a shift of this fraction of ‖H‖, noise in g moves x little along a null vector. The second value is
# for single precision.
_REGULARISED, _REGULARISED_SINGLE = 1e-7, 1e-3


@dataclass(frozen=True)
class Demand:
    """What a caller asks of the Newton step."""

    xtol: float  # The step may change an unknown by this fraction of its size.
    solve: SolveTolerances  # This is for the first solve, which is repeated if it proves too rough.
    resolution: Callable[[Sizes, Direction], Vector]  # The step must be known to within these lengths.
    slack: float = 0.0  # A step within this multiple of those lengths passes however slowly it converges.
    longest: float = math.inf  # A step beyond this multiple of them is returned, however fast it converges.


@dataclass(frozen=True)
class Stationary:
    """Why a point counts as stationary."""

    reason: str
    step: Direction | None = None  # This is the Newton step that was found negligible.
    end: Point | None = None  # This is the end of that step, if it is a better point.
    missed: Vector | None = None  # If the step converges fast, the model has missed this much of g there.


class Stationarity:
    def __init__(self, problem: Problem, curvature: Curvature, point: Point, demand: Demand) -> None:
        self._problem, self._curvature, self._point, self._demand = problem, curvature, point, demand
        self._space, self.sizes = curvature.space, Sizes.at(point, curvature)
        self.probes = Probes(problem.objective, point, self.sizes)
        # This follows the user's own xtol. The demand's may be tighter, but only to gain digits.
        self.linearity = min(
            max(_LINEAR, (problem.options.xtol / _LOOSE) ** 2, _SAMPLES * curvature.H.noise), USEFUL
        )

    def examine(self, wanted: SolveTolerances, step: Direction | None) -> Stationary | Direction | None:
        """Return the evidence, or a step that should lower f, or None if H is indefinite.

        `step` is the Newton step, if it is known.
        """
        plain = step or self.newton_step(wanted)
        if plain and (outcome := self.judge(plain)):
            return outcome
        # H is singular, so noise makes a step of any length. A small shift shows what else is left.
        fraction = _REGULARISED_SINGLE if self.probes.is_single else _REGULARISED
        shifted = self.newton_step(wanted, max(fraction, self._curvature.H.resolution) * self._curvature.norm)
        return (shifted and self.judge(shifted)) or shifted or plain

    def newton_step(self, wanted: SolveTolerances, shift: float = 0.0) -> Direction | None:
        """Within bounds, a solve by products is only projected, unless the caller has no other step."""
        only_projects = not (self._curvature.has_cheap_products or self._demand.slack)
        try:
            return solved_direction(self._problem, self._curvature, self._point, shift, wanted, only_projects)
        except Indefinite as proof:
            is_rounding = not shift and proof.vector is None and self._curvature.allow_for_rounding()
        return self.newton_step(wanted) if is_rounding else None

    def judge(self, step: Direction) -> Stationary | Direction | None:
        """Decide what a Newton step shows. In each of four cases it is negligible, if it is bracketed.

        1. It changes only the last digits of x.
        2. It is within the tolerance, and the model predicts the gradient at its end as well as noise allows.
        3. It only follows the noise in the gradient, and is short.
        4. It is within the caller's slack, and ends at a gradient of the same order, as noise would give.

        Any other step is returned, to be taken. The result is None if the step is of no use: it is noise and
        yet too long to pass, or a caller that has no other step to take finds its solve unfinished.
        """
        point, demand, sizes, d = self._point, self._demand, self.sizes, step.vector
        fraction = self._space.max_abs(d / sizes.own) if step.is_complete else math.inf
        reason = f"an accurate Newton step changes no unknown by more than {fraction:.1e} of its size"
        is_tiny = step.is_complete and self._space.max_abs(d / sizes.last_digits) <= 1
        if is_tiny and -step.slope <= _ULPS * self._space.dot(abs(point.projected), sizes.ulps):
            return self._bracketed(Stationary(reason, step, self.useful_end(d)), is_noise=True)
        if (is_tiny or (not step.shift and fraction <= demand.xtol)) and (end := self.probes.at(d)):
            H = self._curvature.H
            missed = (
                end.g - point.g - (H.whole or H)(end.x - point.x)
                if step.residual or is_tiny
                else end.projected
            )
            excess = self._share(d, missed) - self.linearity
            if excess <= 0 or excess <= self._share(d, self.probes.noise) < 1:
                reason += "" if excess <= 0 else ", and leaves little but the noise in the gradient"
                return self._bracketed(Stationary(reason, step, end, missed), is_noise=is_tiny)
        noise = self._space.dot(self.probes.noise, abs(d)) / -step.slope
        # Unknowns that are all near zero have no size to go by, so the rounding of f takes its place.
        is_unseen = step.is_complete and step.shift > 0 and -step.slope <= ROUNDING * abs(point.f)
        # A gradient far below its noise is a lucky sample, whose step says too little of the error.
        if noise >= 1 and (fraction * max(noise / _SAMPLES, 1.0) <= NOISY or is_unseen):
            cause = "is no larger than its own rounding error or noise"
        elif not step.shift and self.over_resolution(step) <= demand.slack and self._end_within(d, _SAMPLES):
            cause = "has ceased to fall, as under noise"
        else:
            return None if noise >= 1 or (demand.slack and not step.is_complete) else step
        reason = (
            f"the gradient, at {point.gnorm:.1e}, {cause}, which leaves x in doubt by about {step.size:.1e}"
        )
        return self._bracketed(Stationary(reason, step, self.useful_end(d)), is_noise=noise >= 1)

    def over_resolution(self, step: Direction) -> float:
        """The step's length, in units of the caller's resolution."""
        lengths = self._demand.resolution(self.sizes, step)
        return self._space.max_abs(step.vector / lengths) if step.is_complete else math.inf

    def useful_end(self, d: Vector) -> Point | None:
        return self._end_within(d, USEFUL)

    def _end_within(self, d: Vector, share: float) -> Point | None:
        """The end of the step, if the gradient there is less than that multiple of the present one."""
        end = self.probes.at(d)
        return end if end and self._share(d, end.projected) < share else None

    def _share(self, d: Vector, left: Vector) -> float:
        """The size of what is left of the gradient, over its own. Both are weighted by d, so units cancel."""
        weights = abs(d)
        before, after = (self._space.dot(weights, abs(g)) for g in (self._point.g, left))
        return after / (before or math.inf)

    def _bracketed(self, found: Stationary, is_noise: bool) -> Stationary | Direction:
        """A negligible step passes if the slopes change sign beyond it. Otherwise they show a way down."""
        step, space = found.step, self._space
        assert step is not None
        least = -math.inf if is_noise else 0.0
        if self._curvature.H.noise > CRUDE:  # Differences of mere noise give a huge H, and so a short step.
            least = max(-step.slope, space.dot(self.probes.noise, abs(step.vector)))
        way = self.probes.way_down(step.vector, self._demand.resolution(self.sizes, step), least)
        if way is None or way is step.vector:
            return found if way is None else step
        slope = space.dot((self.probes.at(way) or self._point).g, way)
        return Direction(
            DESCENT, way, slope if slope < 0 else space.dot(self._point.g, way), space.max_abs(way)
        )
