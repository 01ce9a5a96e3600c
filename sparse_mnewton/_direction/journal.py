"""The solves by CG at one point, so that a run which is resumed in the middle of one can go on with it.

From products, one solve can take more time than a scheduler gives a job.
"""

from dataclasses import dataclass

from .._base.space import Space
from .._base.types import Vector

_KEPT = 3  # The stopping test has this many solves: the step, the search for curvature and the correction.
_NEAR = 0.1  # The solution for one right-hand side is a good start for another within this fraction of it.


@dataclass
class Iterate:
    """CG updates these in place. The vectors are divided by the `scale`, which is max|b|."""

    b: Vector
    x: Vector
    p: Vector
    scale: float = 1.0
    is_random: bool = False  # Any other random right-hand side on the same face would do as well.
    rz: float = 0.0
    iterations: int = 0

    def matches(self, other: "Iterate", space: Space) -> bool:
        if self.is_random and other.is_random:
            return not space.anywhere((self.b == 0) != (other.b == 0))
        return space.max_abs(self.b - other.b) < _NEAR


class Journal:
    def __init__(self) -> None:
        self._x: Vector | None = None
        self._iterates: list[Iterate] = []
        self._is_restored = False

    def at(self, x: Vector) -> list[Iterate]:
        return [each for each in self._iterates if each.iterations] if x is self._x else []

    def restore(self, x: Vector, iterates: list[Iterate]) -> None:
        self._x, self._iterates, self._is_restored = x, iterates, True

    def earlier(self, x: Vector, new: Iterate, space: Space) -> Iterate | None:
        """A solve that the new one may continue, but only at the point where a run was resumed.

        So a run that is never stopped is the same with and without a checkpoint.
        """
        return next((each for each in self.at(x) if self._is_restored and each.matches(new, space)), None)

    def enter(self, x: Vector, new: Iterate, space: Space) -> None:
        others = [each for each in self.at(x) if not each.matches(new, space)]
        self._is_restored &= x is self._x
        self._x, self._iterates = x, [*others, new][-_KEPT:]
