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

    @property
    def limited(self) -> Mask:
        return (np.isfinite(self.lower) | np.isfinite(self.upper)) & ~self.fixed

    def clip(self, x: Vector) -> Vector:
        return np.clip(x, self.lower, self.upper)

    def room(self, x: Vector) -> tuple[Vector, Vector]:
        """The bounds on a step from x."""
        return self.lower - x, self.upper - x

    def moved(self, x: Vector, d: Vector) -> Vector:
        """x + d, projected. A step that takes all its room ends exactly on the bound."""
        low, high = self.room(x)
        return np.where(d <= low, self.lower, np.where(d >= high, self.upper, self.clip(x + d)))

    def touches(self, x: Vector) -> Mask:
        return (x == self.lower) | (x == self.upper)

    def holds(self, x: Vector, g: Vector) -> Mask:
        """The unknowns that are on a bound, and that the gradient does not pull off it."""
        return ((x == self.lower) & (g >= 0)) | ((x == self.upper) & (g <= 0))
