"""Gradients at points near x, which show whether a minimiser is bracketed and whether g is mere noise."""

import math

import numpy as np

from ..._base.types import Mask, Vector
from ..._problem.objective import Objective, Point
from .sizes import NOISY, Sizes

# A probe goes this many Newton steps far, so that the gradient changes by more than its noise.
_OVERSHOOT = 30
_RESOLVED = 10  # A move is at least this multiple of x's rounding, so that it is represented well.
# A slope has turned once it has grown by this factor. At a barrier it only fades, and at a kink only flips.
_TURNED = 3
_WIDEN = 1e3  # The moves grow by this factor from one probe to the next, so a few probes span any tolerance.
_COARSER = 1e-13, float(np.finfo(np.float32).eps)  # These allow for cancellation, and for single precision.


class Probes:
    def __init__(self, objective: Objective, point: Point, sizes: Sizes) -> None:
        self._objective, self._space, self._point, self._sizes = objective, sizes.space, point, sizes
        self._noise: Vector | None = None
        self.is_single = False  # The gradient has proved to ignore x's last digits, as in single precision.

    def at(self, move: Vector) -> Point | None:
        """The point x + move, within the bounds, or None outside the domain."""
        self._space.clock.poll()
        x, f = self._objective.value_along(self._point, move)
        if not math.isfinite(f):
            return None
        probe = self._objective.point(x, f)
        return probe if math.isfinite(probe.gnorm) else None

    def way_down(self, d: Vector, reach: Vector, least_slope: float) -> Vector | None:
        """A direction in which f keeps falling past the Newton step d, or None if a minimiser is bracketed.

        Beyond the end of a true Newton step, every entry of the gradient has changed its sign, and the slope
        along d is above the `least_slope`. So one probe there usually settles all the unknowns. Each of the
        others must turn within its `reach`, or before f has fallen by more than on the way to that probe.
        """
        space, g = self._space, self._point.projected
        lengths = _OVERSHOOT * np.maximum(abs(d), _RESOLVED * self._sizes.ulps)
        if (probe := self.at(lengths * np.sign(np.where(d == 0, -g, d)))) is None:
            return d
        before, after = space.dots((d, g), (d, probe.projected))
        if after < least_slope:
            return d
        unsettled = self._still_falling(probe)
        steeper = d * ((d * probe.projected < 0) & ~unsettled)
        slope = space.dot(steeper, probe.projected)
        del probe
        if (
            slope < 0
            and (way := self._past_inflection(steeper, slope, np.maximum(reach, _WIDEN * lengths)))
            is not None
        ):
            return way
        if not space.anywhere(unsettled):
            return None
        longest = np.maximum(lengths, np.fmin(-_OVERSHOOT * before / abs(g), NOISY * self._sizes.own))
        np.maximum(longest, _WIDEN * self._sizes.last_digits, out=longest)
        return self.way_down_among(unsettled, lengths, np.maximum(longest, _RESOLVED * reach, out=longest))

    def _past_inflection(self, d: Vector, slope: float, lengths: Vector) -> Vector | None:
        """The slope along d has grown with its sign unchanged. Noise would not repeat that further on."""
        move = d / self._space.max_abs(d / lengths)
        probe = self.at(move)
        return move if probe and self._space.dot(d, probe.projected) < _WIDEN * slope else None

    def way_down_among(self, unknowns: Mask, lengths: Vector, longest: Vector) -> Vector | None:
        """Move these unknowns downhill by growing lengths, up to the `longest`, until each slope turns."""
        space, lengths = self._space, np.maximum(lengths, _RESOLVED * self._sizes.last_digits)
        while space.anywhere(unknowns):
            lengths = np.minimum(_WIDEN * lengths, longest)
            # Equal moves would cancel in the rows of a stencil.
            move = -np.sign(self._point.g) * unknowns * lengths * space.rng.uniform(0.5, 1, space.size)
            if (probe := self.at(move)) is None:
                return move
            left = unknowns & self._still_falling(probe)
            del probe
            if not space.anywhere((left != unknowns) | (left & (lengths < longest))):
                return move
            unknowns = left
        return None

    def _still_falling(self, probe: Point) -> Mask:
        """The unknowns that have met neither a bound nor a much larger slope on the way to the probe."""
        return (abs(probe.g) < _TURNED * abs(self._point.projected)) & (probe.projected != 0)

    @property
    def noise(self) -> Vector:
        """The size of the noise in each entry of the gradient."""
        # Python 3.11's cached_property would hold a lock, shared by all threads, while the user's code runs.
        if self._noise is None:
            self._noise = self._measure_noise()
        return self._noise

    def _measure_noise(self) -> Vector:
        """Second differences of the gradient, over moves too short to show anything but noise.

        They leave out x itself, where the gradient may have a jump.
        """
        g, move = self._point.g, self._jitter(self._sizes.ulps)
        first, is_coarse = self._gradient_at(move), False
        # A gradient may ignore the last digits of x. That of a linear term also ignores the longer moves.
        for digits in _COARSER if self._hold_most_of_gradient(is_unchanged := first == g) else ():
            coarse = self._gradient_at(longer := self._jitter(digits * self._sizes.own))
            if is_coarse := self._hold_most_of_gradient(is_unchanged & (abs(coarse - g) > 0)):
                self.is_single, first, move = digits == _COARSER[-1], coarse, longer
                break
        noise = first - 2 * self._gradient_at(2 * move)
        move *= 3
        noise += (third := self._gradient_at(move))
        np.abs(noise, out=noise)
        return np.nan_to_num(noise + abs(third - first) if is_coarse else noise, copy=False)

    def _gradient_at(self, move: Vector) -> Vector:
        return probe.g if (probe := self.at(move)) else np.full(move.size, math.nan)

    def _hold_most_of_gradient(self, unknowns: Mask) -> bool:
        """Whether these unknowns hold most of the gradient, each weighted by its size."""
        weights = abs(self._point.projected) * self._sizes.own
        part, whole = self._space.comm.sum(float(weights.sum(where=unknowns)), float(weights.sum()))
        return 2 * part > whole

    def _jitter(self, lengths: Vector) -> Vector:
        """A random move of some times those lengths. x represents it exactly, and has room for its triple."""
        space, x, draw = self._space, self._point.x, self._space.random()
        move = lengths * (2 * draw + np.sign(draw))
        if space.box is not None:
            low, high = space.box.room(x)
            move[(3 * move < low) | (3 * move > high)] *= -1
        return space.moved(x, move) - x
