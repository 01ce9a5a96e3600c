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

    small: Vector
    rounding: Vector
    greater: Vector
    own: Vector  # what is small by the unknown's own sizes, even if it is near zero

    @classmethod
    def at(cls, x: Vector, start: Vector, space: Space, taken: bool = True) -> "Resolution":
        size, distance = abs(x), abs(x - start)
        rounding = np.maximum(LAST_DIGITS * distance, (LAST_DIGITS if x is start else _LAST_BITS) * size)
        rounding = _floored(rounding, 1.0, space)
        share = _SETTLED if taken else _SETTLED_UNTAKEN
        own = np.maximum(share * np.minimum(size, distance), rounding)
        size, distance = _floored(size, _SHARE, space), _floored(distance, _SHARE, space)
        small = np.minimum(size, distance) * share
        return cls(np.maximum(small, rounding), rounding, np.maximum(size, distance), own)


def _floored(sizes: Vector, share: float, space: Space) -> Vector:
    """An unknown counts as near zero only if it is so both as given and in the scaling of the space."""
    largest: Vector | float = space.max_abs(sizes)
    roots = space.roots if space.metric or space.units is None else 1 / space.units
    if roots is not None:
        largest = np.minimum(largest, space.max_abs(roots * sizes) / roots)
    return np.maximum(sizes, share * largest + np.finfo(float).tiny, out=sizes)
