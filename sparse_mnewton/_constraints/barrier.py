"""The logarithmic barrier on the unknowns x and on the slacks s, which stand for the values of the rows.

Vectors here hold x and then s. On MPI ranks each has its slice of x, and all of s.
"""

import numpy as np

from .._base.space import Space
from .._base.types import Mask, Vector
from .rows import Rows


class Barrier:
    """Each finite bound is a side, with a distance and a multiplier z. Both stay positive."""

    def __init__(self, space: Space, rows: Rows) -> None:
        self._comm, self.n, box = space.comm, space.size, space.box
        unbounded = np.full(space.size, np.inf)
        self.lower = np.concatenate([box.lower if box else -unbounded, rows.low])
        self.upper = np.concatenate([box.upper if box else unbounded, rows.high])
        moves = self.lower < self.upper
        if rows.free is not None:
            moves[: self.n] &= rows.free
        low, high = (np.flatnonzero(np.isfinite(side) & moves) for side in (self.lower, self.upper))
        self.index, self.sign = np.concatenate([low, high]), np.repeat([1.0, -1.0], [low.size, high.size])
        self.bound = np.concatenate([self.lower[low], self.upper[high]])
        self.on_slack: Mask = self.index >= self.n
        self.is_alone: Mask = np.isinf(self.upper - self.lower)[self.index]
        self._shares = np.where(self.on_slack, 1 / space.comm.size, 1.0)
        self.count = round(self.total(np.ones(self.index.size)))

    def total(self, values: Vector) -> float:
        """Over all sides on all ranks."""
        return self._comm.sum(float(self._shares @ values))[0]

    def gathered(self, values: Vector) -> Vector:
        """For each unknown and slack, the sum over its sides."""
        return np.bincount(self.index, values, self.lower.size).astype(float, copy=False)

    def distances(self, v: Vector) -> Vector:
        return self.sign * (v[self.index] - self.bound)

    def rates(self, dv: Vector) -> Vector:
        return self.sign * dv[self.index]

    def inside(self, v: Vector, margins: Vector, share: float) -> Vector:
        """v, at least those margins from its bounds, or that share of the distance between them."""
        margins = np.minimum(margins, share * (self.upper - self.lower))
        moved = np.clip(v, self.lower + margins, self.upper - margins)
        return np.where((self.gathered(np.ones(self.index.size)) > 0) | (self.lower == self.upper), moved, v)

    def longest(self, values: Vector, changes: Vector, share: float) -> float:
        """The step length, up to 1, at which the first of the values has lost that share of itself."""
        return share / max(self._comm.max(float((-changes / values).max(initial=0.0))), share)
