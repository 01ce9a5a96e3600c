"""The size of each unknown at a point, against which a change in it is judged."""

import math
from dataclasses import dataclass

import numpy as np

from ..._base.space import Space
from ..._base.types import EPS, FLAT, Vector
from ..._problem.objective import Point
from ..curvature import Curvature

_LAST_DIGITS = 1e-14  # This fraction of an unknown is some fifty units in its last place.
_NEAR_ZERO = 1e-2  # An unknown that is near zero takes this fraction of the largest size as its own.
NOISY = 1e-3  # In a success, noise may leave an unknown uncertain by at most this fraction of its size.


@dataclass(frozen=True)
class Sizes:
    """The vectors are made on demand, because the largest problems have no memory to keep them."""

    x: Vector
    space: Space
    least: float = 0.0  # No size is smaller.

    @classmethod
    def at(cls, point: Point, curvature: Curvature) -> "Sizes":
        """Around the origin x has no size, so the longest move that f cannot show takes its place."""
        space = curvature.space
        weight = 1.0 if space.metric is None else space.norm(space.random()) ** 2 / space.n
        unseen, slope = FLAT * abs(point.f), space.max_abs(point.projected)
        return cls(
            point.x, space, min(math.sqrt(unseen / (weight * curvature.norm or math.inf)), unseen / slope)
        )

    @property
    def own(self) -> Vector:
        return self.raised(abs(self.x))

    @property
    def largest(self) -> Vector:
        """The size of the largest unknown, in each unknown's own unit."""
        return self.raised(abs(self.x), 1.0)

    @property
    def ulps(self) -> Vector:
        """A unit in each unknown's own last place, however small it is beside the others."""
        return EPS * np.maximum(abs(self.x), self.least)

    @property
    def last_digits(self) -> Vector:
        """The rounding of the largest unknown, which a coupling passes on to the others."""
        return _LAST_DIGITS * self.largest

    def raised(self, sizes: Vector, fraction: float = _NEAR_ZERO) -> Vector:
        """Raise, in place, the sizes that are near zero to that fraction of the largest.

        An unknown counts as near zero only if it is so both as given and in the scaling of the space.
        That scaling says nothing of the unknowns off the face.
        """
        largest: Vector | float = self.space.max_abs(sizes)
        if (roots := self.space.roots) is not None:
            largest = np.minimum(largest, self.space.max_abs(self.space.confine(roots * sizes)) / roots)
        least = max(self.least, np.finfo(float).tiny / EPS)
        return np.maximum(sizes, np.maximum(fraction * largest, least), out=sizes)
