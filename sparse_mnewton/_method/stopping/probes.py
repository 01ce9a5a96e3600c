"""Gradients at points near x, which show whether a minimiser is bracketed and whether g is mere noise."""

import math

import numpy as np

from ..._base.space import Space
from ..._base.types import Mask, Vector
from ..._problem.objective import Objective, Point
from .tolerances import Tolerances

# A probe goes this many Newton steps far, so that the gradient changes by more than its noise.
_OVERSHOOT = 30
# An unknown moves by at least this multiple of its rounding, so that the move is represented well.
_RESOLVED = 10
# A slope has turned once it has grown by this factor. At a barrier it only fades, and at a kink it only
# flips.
_TURNED = 3
_WIDEN = 1e3  # The moves grow by this factor from one probe to the next, so a few probes span any tolerance.
_JITTER = 2  # A move of this multiple of the rounding of x changes how every sum of the unknowns is rounded.
_SINGLE = float(np.finfo(np.float32).eps)


class Probes:
    def __init__(self, objective: Objective, space: Space, point: Point, tolerances: Tolerances) -> None:
        self._objective, self._space, self._point, self._tolerances = objective, space, point, tolerances
        self._measured: tuple[Vector, bool] | None = None

    def at(self, move: Vector) -> Point | None:
        """The point x + move, within the bounds, or None outside the domain."""
        self._space.clock.poll()
        x, f = self._objective.value_along(self._point, move)
        if not math.isfinite(f):
            return None
        probe = self._objective.point(x, f)
        return probe if math.isfinite(probe.gnorm) else None

    def _gradient_at(self, move: Vector) -> Vector | None:
        return probe.g if (probe := self.at(move)) else None

    def way_down(self, d: Vector, is_noise: bool = False) -> Vector | None:
        """A direction in which f keeps falling past the Newton step d, or None if a minimiser is bracketed.

        Beyond the end of a true Newton step, every entry of the gradient has changed its sign. So one probe
        there usually settles all the unknowns. Those that it does not are probed by themselves.
        """
        space, g = self._space, self._point.projected
        lengths = np.maximum(_OVERSHOOT * abs(d), _RESOLVED * self._tolerances.rounding)
        probe = self.at(lengths * np.sign(np.where(d == 0, -g, d)))
        if probe is None:
            return d
        before, after = space.dots((d, g), (d, probe.projected))
        if after < 0 and not is_noise:
            return d
        unsettled = self._still_falling(probe)
        del probe
        return self.way_down_among(unsettled, lengths, -_OVERSHOOT * before)

    def way_down_among(self, unknowns: Mask, lengths: Vector, fall: float) -> Vector | None:
        """Move these unknowns downhill by growing lengths, up to their tolerance, until each slope turns.

        An unknown may go further, as far as noise may leave it uncertain, while its own slope predicts less
        than the `fall` in f that has been found negligible already.
        """
        space = self._space
        if not space.anywhere(unknowns):
            return None
        longest = np.maximum(lengths, np.fmin(fall / abs(self._point.g), self._tolerances.noisy))
        np.maximum(longest, _RESOLVED * self._tolerances.step, out=longest)
        lengths = np.maximum(lengths, _RESOLVED * self._tolerances.last_digits)
        while True:
            lengths = np.minimum(_WIDEN * lengths, longest)
            # Equal moves would cancel in the rows of a stencil.
            move = -np.sign(self._point.g) * unknowns * lengths * space.rng.uniform(0.5, 1, space.size)
            probe = self.at(move)
            if probe is None:
                return move
            left = unknowns & self._still_falling(probe)
            del probe
            if not space.anywhere(left):
                return None
            if not space.anywhere((left != unknowns) | (left & (lengths < longest))):
                return move
            unknowns = left

    def _still_falling(self, probe: Point) -> Mask:
        """The unknowns that have met neither a bound nor a much larger slope on the way to the probe."""
        return (abs(probe.g) < _TURNED * abs(self._point.projected)) & (probe.projected != 0)

    def noise_over_slope(self, d: Vector) -> float:
        """The slope along d that the noise in the gradient could account for, over the actual one."""
        noise, _ = self._noise  # It is measured before |d| is allocated, which lowers the peak of memory.
        slope, bound = self._space.dots((self._point.g, d), (noise, abs(d)))
        return bound / -slope

    @property
    def is_single(self) -> bool:
        """Whether the gradient ignores the last digits of x, as it does in single precision."""
        return self._noise[1]

    @property
    def _noise(self) -> tuple[Vector, bool]:
        # Python 3.11's cached_property would hold a lock, shared by all threads, while the user's code runs.
        self._measured = self._measured or self._measure_noise()
        return self._measured

    def _measure_noise(self) -> tuple[Vector, bool]:
        """Second differences of the gradient, over moves too short to show anything but noise.

        They leave out x itself, where the gradient may have a jump.
        """
        move, is_single = self._jitter(self._tolerances.rounding), False
        if (first := self._gradient_at(move)) is None:
            return np.zeros(move.size), False
        # The gradient of a linear term is constant too, but it also ignores the longer move.
        if self._hold_most_of_gradient(is_unchanged := first == self._point.g):
            coarse = self._gradient_at(longer := self._jitter(_SINGLE * self._tolerances.sizes))
            if coarse is not None and self._hold_most_of_gradient(is_unchanged & (coarse != self._point.g)):
                is_single, first, move = True, coarse, longer
        if (second := self._gradient_at(2 * move)) is None:
            return np.zeros(move.size), False
        noise = first - 2 * second
        del second
        move *= 3
        if (third := self._gradient_at(move)) is None:
            return np.zeros(move.size), False
        noise += third
        np.abs(noise, out=noise)
        return (noise + abs(third - first) if is_single else noise), is_single

    def _hold_most_of_gradient(self, unknowns: Mask) -> bool:
        """Whether these unknowns hold most of the gradient, each weighted by its size."""
        weights = abs(self._point.projected) * self._tolerances.sizes
        part, whole = self._space.comm.sum(float(weights.sum(where=unknowns)), float(weights.sum()))
        return 2 * part > whole

    def _jitter(self, lengths: Vector) -> Vector:
        """A random move, which x can represent exactly, and whose triple stays within the bounds."""
        space, x = self._space, self._point.x
        draw = space.random()
        move = _JITTER * lengths * (draw + np.sign(draw) / 2)
        if space.box is not None:
            low, high = space.box.room(x)
            move[(3 * move < low) | (3 * move > high)] *= -1
        return space.moved(x, move) - x
