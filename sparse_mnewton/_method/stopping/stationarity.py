"""The default test of stationarity: an accurate Newton step is negligible, and brackets a minimiser."""

import math
from dataclasses import dataclass

from ..._base.types import ROUNDING, Vector
from ..._direction.system import Indefinite, SolveTolerances
from ..._problem.objective import Point
from ..curvature import Curvature
from ..direction import DESCENT, Direction
from ..problem import Problem
from ..shift import solved_direction
from .probes import Probes
from .tolerances import CRUDE, Tolerances

# A step that leaves less than this fraction of the gradient converges fast, so its length measures the error.
_FAST_CONTRACTION = 1e-3
# A step may also leave this multiple of its solve's residual, which is measured in another norm.
_BEYOND_RESIDUAL = 5
# A step that leaves more than this fraction of the gradient has followed noise or a poor model.
_USEFUL_CONTRACTION = 0.5
_LUCKY = 10  # The measure of noise is a sum of several samples, so a typical gradient is well below it.
# Under a shift of this fraction of ‖H‖, noise in g moves x little along a null vector. The second value is
# for single precision.
_REGULARISED, _REGULARISED_SINGLE = 1e-7, 1e-3


@dataclass(frozen=True)
class Stationary:
    """Why a point counts as stationary."""

    reason: str
    step: Direction | None = None  # This is the Newton step that was found negligible.
    end: Point | None = None  # This is the end of that step, if it is a better point.
    is_at_noise_level: bool = False  # If rounding or noise is all that is left, no further step would help.


def regularised(
    problem: Problem, curvature: Curvature, point: Point, wanted: SolveTolerances, fraction: float = 0.0
) -> Direction | None:
    """The step whose shift is that `fraction` of ‖H‖, or the products' noise, or None if that fails."""
    shift = fraction and max(fraction, curvature.H.resolution) * curvature.norm
    try:
        return solved_direction(problem, curvature, point, shift, wanted)
    except Indefinite as proof:
        is_rounding = not shift and proof.vector is None and curvature.allow_for_rounding()
    return regularised(problem, curvature, point, wanted) if is_rounding else None


class Stationarity:
    """The test at one point."""

    def __init__(
        self,
        problem: Problem,
        curvature: Curvature,
        point: Point,
        tolerances: Tolerances,
        has_stalled: bool,
    ) -> None:
        self._problem, self._curvature, self._point, self._tolerances = problem, curvature, point, tolerances
        self._space, self._has_stalled = tolerances.space, has_stalled
        self._probes = Probes(problem.objective, tolerances.space, point, tolerances)
        self.step: Direction | None = None  # This is the Newton step that was examined last.

    def examine(
        self, wanted: SolveTolerances, step: Direction | None, to_noise_level: bool
    ) -> Stationary | Direction | None:
        """Return the evidence, or a step that should lower f, or None if H is indefinite.

        `step` is the Newton step, if it is known. With `to_noise_level`, fast convergence is not enough.
        """
        problem, curvature, point = self._problem, self._curvature, self._point
        plain = self.step = step or regularised(problem, curvature, point, wanted)
        if plain and (outcome := self._judge(plain, to_noise_level)):
            return outcome
        # H is singular, so noise makes a step of any length. A small shift shows what else is left.
        fraction = _REGULARISED_SINGLE if self._probes.is_single else _REGULARISED
        shifted = regularised(problem, curvature, point, wanted, fraction)
        self.step = shifted or plain
        if shifted and (outcome := self._judge(shifted, to_noise_level=True)):
            return outcome
        return self.step

    def brackets_minimiser(self, step: Direction) -> bool:
        """Whether the slope changes sign beyond the step, and an unshifted step removes most of it."""
        d = step.vector
        end = self._probes.at(d)
        is_useful = end is not None and (step.shift > 0 or self._left(d, end) < _USEFUL_CONTRACTION)
        return is_useful and self._probes.way_down(d) is None

    def _judge(self, step: Direction, to_noise_level: bool) -> Stationary | Direction | None:
        """Decide what a Newton step shows. In each of three cases it is negligible, if it is bracketed.

        1. It changes only the last digits of x.
        2. It is within the tolerance, and removes nearly all of the gradient.
        3. It is short, and either follows the noise in the gradient or comes after the run has stalled.

        Any other step is returned, to be taken. The result is None if the step is of no use: it is noise and
        yet too long to pass, or its solve is unfinished after a stall.
        """
        point, tolerances, d = self._point, self._tolerances, step.vector
        if self._curvature.H.noise > CRUDE and point.gnorm > _FAST_CONTRACTION * self._problem.start.gnorm:
            return step  # Differences of mere noise give a huge H, and so a short step anywhere.
        fraction = self._space.max_abs(d / tolerances.sizes)
        reason = f"an accurate Newton step changes no unknown by more than {fraction:.1e} of its size"
        if self._is_within(step, tolerances.last_digits) and self._is_explained(step):
            end = self._probes.at(d) if self._lands(d) else None
            return self._bracketed(step, reason, end, is_at_noise_level=True, is_noise=True)
        end = None
        if not to_noise_level and self._is_within(step, tolerances.step):
            end = self._probes.at(d)
            if end and self._left(d, end) <= max(_FAST_CONTRACTION, _BEYOND_RESIDUAL * step.residual):
                return self._bracketed(step, reason, end, is_at_noise_level=False, is_noise=False)
        noise = self._probes.noise_over_slope(d)
        is_noise = noise >= 1
        # A gradient far below its noise is a lucky sample, whose step says too little of the error.
        noisy = tolerances.noisy / max(noise / _LUCKY, 1.0)
        is_stuck = self._has_stalled and not step.shift and self._is_within(step, tolerances.stalled)
        if not (is_stuck or is_noise):
            return None if self._has_stalled and not step.is_complete else step
        # Unknowns that are all near zero have no size to go by, so the rounding of f takes its place.
        is_unseen = step.is_complete and step.shift and -step.slope <= ROUNDING * abs(point.f)
        if not (self._is_within(step, noisy) or is_unseen or is_stuck):
            return None
        cause = (
            "is no larger than its own rounding error or noise"
            if is_noise
            else "has ceased to fall, as under noise"
        )
        doubt = self._space.max_abs(d)
        reason = f"the gradient, at {point.gnorm:.1e}, {cause}, which leaves x in doubt by about {doubt:.1e}"
        end = end or self._probes.at(d)
        end = end if end and self._left(d, end) < _USEFUL_CONTRACTION else None
        return self._bracketed(step, reason, end, is_at_noise_level=True, is_noise=is_noise)

    def _bracketed(
        self, step: Direction, reason: str, end: Point | None, *, is_at_noise_level: bool, is_noise: bool
    ) -> Stationary | Direction:
        """A negligible step passes if the slopes change sign beyond it. Otherwise they show a way down."""
        way = self._probes.way_down(step.vector, is_noise)
        if way is None:
            return Stationary(reason, step, end, is_at_noise_level)
        if way is not step.vector:
            end = self._probes.at(way)
            slope, size = self._space.dot((end or self._point).g, way), self._space.max_abs(way)
            slope = slope if slope < 0 else self._space.dot(self._point.g, way)
            step = Direction(DESCENT, way, slope, size)
        return step

    def _is_within(self, step: Direction, tolerance: Vector) -> bool:
        return step.is_complete and self._space.max_abs(step.vector / tolerance) <= 1

    def _is_explained(self, step: Direction) -> bool:
        """Whether the unknowns' own rounding accounts for the slope, and not only that of the largest."""
        return -step.slope <= self._space.dot(abs(self._point.projected), self._tolerances.rounding)

    def _lands(self, d: Vector) -> bool:
        """Whether the step puts an unknown on a bound."""
        box, x = self._space.box, self._point.x
        return box is not None and self._space.anywhere(box.touches(box.moved(x, d)) & (d != 0))

    def _left(self, d: Vector, end: Point) -> float:
        """The fraction of the gradient that the step leaves, weighted by d so that units cancel."""
        weights = abs(d)
        before, after = (self._space.dot(weights, abs(g)) for g in (self._point.g, end.projected))
        return after / (before or math.inf)
