"""How small a change in each unknown is negligible, whatever its unit and its offset."""

from dataclasses import dataclass

import numpy as np

from .._base.space import Space
from .._base.types import EPS, Vector

LAST_DIGITS = 1e-14  # of an unknown: some fifty units in the last place
_LAST_BITS = 2 * EPS  # where the last digits are all that an offset leaves of an unknown
_SETTLED = 1e-5  # a step that converges quadratically leaves the square of this
_SETTLED_UNTAKEN = 1e-8  # the same for a step that is not taken
_SHARE = 1e-2  # of the largest, which stands for the size of an unknown that is near zero


@dataclass(frozen=True)
class Resolution:
    """An unknown has two sizes: |x|, and the distance from its start.

    An offset inflates the first, and a far start the second. So a step is `small` against the lesser, while
    `rounding` goes by the `greater`.
    """

    x: Vector
    start: Vector
    space: Space
    taken: bool = True  # whether the step that is judged will be taken

    # These are made when they are asked for, as the largest problems have no memory to keep them.

    @property
    def rounding(self) -> Vector:
        bits = LAST_DIGITS if self.x is self.start else _LAST_BITS
        return self._floored(self._pick(np.maximum, bits, LAST_DIGITS), 1.0)

    @property
    def greater(self) -> Vector:
        return self._floored(self._pick(np.maximum, 1.0, 1.0), _SHARE)

    @property
    def own(self) -> Vector:
        """What is small by an unknown's own sizes, even if it is near zero."""
        lesser = self._lesser()
        return np.maximum(lesser, self.rounding, out=lesser)

    @property
    def small(self) -> Vector:
        lesser = self._floored(self._lesser(), _SHARE)
        return np.maximum(lesser, self.rounding, out=lesser)

    def _lesser(self) -> Vector:
        share = _SETTLED if self.taken else _SETTLED_UNTAKEN
        return self._pick(np.minimum, share, share)

    def _pick(self, choose: np.ufunc, of_size: float, of_distance: float) -> Vector:
        distance = abs(self.x - self.start) * of_distance
        return choose(abs(self.x) * of_size, distance, out=distance)

    def _floored(self, sizes: Vector, share: float) -> Vector:
        """An unknown counts as near zero only if it is so both as given and in the scaling of the space."""
        space = self.space
        largest: Vector | float = space.max_abs(sizes)
        roots = space.roots if space.metric or space.units is None else 1 / space.units
        if roots is not None:
            largest = np.minimum(largest, space.max_abs(roots * sizes) / roots)
        return np.maximum(sizes, share * largest + np.finfo(float).tiny, out=sizes)
