"""Reductions over the processes that hold the unknowns. `mpi.py` has the version for several ranks."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

T = TypeVar("T")


class Communicator:
    """One process, which holds all the unknowns."""

    distributed = False
    rank, size = 0, 1

    def sum(self, *values: float) -> list[float]:
        return list(values)

    def max(self, value: float) -> float:
        """The largest value on any rank, with NaN counted as +∞."""
        return math.inf if math.isnan(value) else value

    def any(self, flag: bool) -> bool:
        return self.max(float(flag)) > 0

    def together(self) -> AbstractContextManager[None]:
        """A block without communication, whose exception on one rank is raised on all."""
        return nullcontext()

    def reject(self, error: Exception) -> None:
        """Raise an input error now, or on all ranks at the next reduction."""
        raise error

    def require_same(self, settings: dict[str, object]) -> None:
        """Refuse settings that differ between ranks, which would then part ways."""

    def gathered(self, value: T) -> Iterator[T]:
        """On rank 0, each rank's value in turn, and on the others nothing. All must exhaust the iterator."""
        yield value

    def scattered(self, value_for: Callable[[int], T]) -> T:
        """This rank's value. Rank 0 computes them all, one at a time."""
        return value_for(0)

    def open(self) -> None:
        """Get ready to communicate, until `close`."""

    def close(self) -> None:
        """Free what the communicator holds."""
