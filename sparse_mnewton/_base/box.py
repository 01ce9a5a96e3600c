"""Bounds on the unknowns, for this rank's slice."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .types import Mask, Vector


@dataclass(frozen=True)
class Box:
    lower: Vector
    upper: Vector

    @cached_property
    def fixed(self) -> Mask:
        return self.lower == self.upper

    @cached_property
    def fixes_any(self) -> bool:
        return bool(self.fixed.any())

    @property
    def limited(self) -> Mask:
        return (np.isfinite(self.lower) | np.isfinite(self.upper)) & ~self.fixed

    def clip(self, x: Vector) -> Vector:
        clipped = np.maximum(x, self.lower)
        return np.minimum(clipped, self.upper, out=clipped)

    def room(self, x: Vector) -> tuple[Vector, Vector]:
        """The bounds on a step from x."""
        return self.lower - x, self.upper - x

    def moved(self, x: Vector, d: Vector) -> Vector:
        """x + d, projected. A step that takes all its room ends exactly on the bound."""
        moved = self.clip(x + d)
        # Rounding may leave x + d just short of the bound. Setting only those few unknowns is quick.
        for bound, is_reached in ((self.lower, d <= self.lower - x), (self.upper, d >= self.upper - x)):
            short = np.flatnonzero(is_reached & (moved != bound))
            moved[short] = bound[short]
        return moved

    def touches(self, x: Vector) -> Mask:
        return (x == self.lower) | (x == self.upper)

    def holds(self, x: Vector, g: Vector) -> Mask:
        """The unknowns that are on a bound, and that the gradient does not pull off it."""
        return ((x == self.lower) & (g >= 0)) | ((x == self.upper) & (g <= 0))
