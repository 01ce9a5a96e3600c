"""Notice a derivative that lacks a part, by central differences.

The test is made near x, not at it: x is often a kink, or a point where the lost term is flat.
Differences convict only where two steps agree on what is missing, as noise and truncation do not.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..._base.box import Box
from ..._base.meter import Meter
from ..._base.status import Stop
from ..._base.types import ROUNDING, LinearMap, Mask, Vector

# In each pair, the test is made at the first fraction of 1 + |x| from x. A slope may be off by the second.
_STRICT = 1e-4, 1e-2
# A custom rule may be an inexact adjoint, whose error is all that is left of the slope near a minimiser.
_LENIENT = 5e-2, 0.3
_STEPS = (1e-5, 1e-6, 1e-7, 1e-8)  # from one that rounding hardly touches, to one that curvature does not
_LONG_STEPS = (1e-3, 1e-2, 1e-1, 1.0)  # a last defence, for a term in single precision that those do not move
_SPILL = 1e-6  # of the largest entry's scale, that may reach any other through cancellation
_AGREEMENT = 0.05  # between two steps' findings. Noise and truncation change tenfold from one to the next.
_WITNESSES = 2  # points that must both convict, because one may lie on a kink

_Slope = Callable[[Vector, Vector], tuple[Vector, Vector]]  # at y along v, and its entries' scales


@dataclass(frozen=True)
class Audit:
    """Every call stays within the box, and the meter counts it. A sound derivative usually takes four.

    A gradient at a new point counts as two evaluations, with its value, and a product there as three.
    """

    x: Vector
    box: Box | None
    meter: Meter
    cuts: Collection[str]

    def convicts_gradient(self, fun: Callable[[Vector], float], jac: LinearMap) -> bool:
        def slope(y: Vector, v: Vector) -> tuple[Vector, Vector]:
            terms = self.meter.call("jac", jac, y, count=2) * v
            return terms.sum(keepdims=True), abs(terms.sum(keepdims=True)) + np.linalg.norm(terms)

        return self._convicts(lambda y: np.array([self.meter.call("fun", fun, y)]), slope)

    def convicts_product(self, jac: LinearMap, linearise: Callable[[Vector], LinearMap]) -> bool:
        def slope(y: Vector, v: Vector) -> tuple[Vector, Vector]:
            image = self.meter.call("hessp", lambda: linearise(y)(v), count=3)
            return image, abs(image)

        return self._convicts(lambda y: self.meter.call("jac", jac, y, count=2), slope)

    def _convicts(self, function: LinearMap, slope: _Slope) -> bool:
        x, rng = self.x, np.random.default_rng(0)
        box = self.box if self.box and self.box.lower.shape == x.shape else Box(x - np.inf, x + np.inf)
        offset, tolerance = _LENIENT if any("custom" in cut for cut in self.cuts) else _STRICT
        outwards = np.where(x < 0, -1.0, 1.0) * (1 + np.abs(x))  # so that no unknown changes its sign
        low, high = box.room(x)
        is_tight = (outwards < low) | (outwards > high)
        outwards = np.where(
            is_tight,
            np.where(high > -low, np.minimum(abs(outwards), high), np.maximum(-abs(outwards), low)),
            outwards,
        )

        def within(y: Vector) -> Vector:
            if not np.array_equal(box.clip(y), y):
                raise ValueError("outside the bounds")
            return function(y)

        try:
            with np.errstate(all="ignore"):
                moves = (outwards * rng.uniform(0.5, 1.5, (2, *x.shape)) for _ in range(_WITNESSES))
                return all(_is_off(within, slope, box.clip(x + offset * u), v, tolerance) for u, v in moves)
        except Stop:
            raise
        except Exception:  # These points are ours, and may lie outside the domain.
            return False


def _is_off(function: LinearMap, slope: _Slope, y: Vector, v: Vector, share: float) -> bool:
    claimed, scale = slope(y.copy(), v.copy())
    tolerance = share * scale + _SPILL * scale.max()

    def measure(step: float) -> tuple[Vector, Mask]:
        """The slope, and where it is off. An entry that did not move at all may be flat only to rounding."""
        ahead, behind = function(y + step * v), function(y - step * v)
        found = (ahead - behind) / (2 * step)
        return found, (abs(found - claimed) > tolerance + ROUNDING * abs(ahead) / step) & (ahead != behind)

    def holds_over(step: float, entries: Mask) -> bool:
        with suppress(Exception):  # outside the domain
            return bool((abs(measure(step)[0] - claimed) <= tolerance)[entries].all())
        return False

    previous = None
    for step in _STEPS:
        found, off = measure(step)
        if not off.any():
            return False
        if previous is not None:
            change, *sizes = (np.linalg.norm(a[off]) for a in (found - previous, found - claimed, found))
            if change < _AGREEMENT * min(sizes):
                return not any(holds_over(step, off) for step in _LONG_STEPS)
        previous = found
    return False
