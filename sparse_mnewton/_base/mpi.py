"""Reductions over the ranks of an MPI communicator."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from typing import Any

import numpy as np

from .clock import Clock
from .communicator import Communicator, T
from .extras import require
from .petsc_garbage import freeing_petsc_objects
from .space import Space


class MpiCommunicator(Communicator):
    """Each reduction carries three extra flags: for the time limit, for the alarm, and for bad input.

    So all ranks learn of each together, without a message of its own.
    """

    distributed = True

    def __init__(self, comm: Any, mpi: Any, clock: Clock) -> None:
        self._users, self._mpi = comm, mpi
        self.rank, self.size = comm.rank, comm.size
        self._clock, clock.agreed, clock.agreed_alarm = clock, False, False
        self._error: BaseException | None = None

    def _reduce(self, values: tuple[float, ...], operation: Any) -> list[float]:
        buffer = np.array(
            [*values, self._clock.is_late, self._clock.is_ringing, self._error is not None], float
        )
        self._comm.Allreduce(self._mpi.IN_PLACE, buffer, op=operation)
        *reduced, expired, ringing, failed = buffer.tolist()
        self._clock.agreed, self._clock.agreed_alarm = expired > 0, ringing > 0
        if failed:
            self._raise_everywhere()
        return reduced

    def _raise_everywhere(self) -> None:
        error, self._error = self._error, None
        kinds = (StopIteration, KeyboardInterrupt, TypeError, ValueError, ImportError, MemoryError)
        kind = next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)
        reports = self._comm.allgather(None if error is None else (kind, str(error)))
        rank, (kind, text) = next(item for item in enumerate(reports) if item[1] is not None)
        if error is not None and rank == self.rank:
            raise error
        raise kind(f"on rank {rank}: {text}")

    def sum(self, *values: float) -> list[float]:
        return self._reduce(values, self._mpi.SUM)

    def max(self, value: float) -> float:
        return self._reduce((math.inf if math.isnan(value) else value,), self._mpi.MAX)[0]

    def together(self) -> AbstractContextManager[None]:
        return _Together(self)

    def reject(self, error: BaseException) -> None:
        self._error = self._error or error

    def require_same(self, settings: dict[str, object]) -> None:
        roots = self._comm.bcast(settings)
        with self.together():
            for name, value in settings.items():
                if value != roots[name]:
                    raise ValueError(f"{name} differs between ranks 0 and {self.rank}. Pass the same on all.")

    def gathered(self, value: T) -> Iterator[T]:
        if self.rank:
            self._comm.send(value, 0)
            return
        yield value
        for rank in range(1, self.size):
            yield self._comm.recv(source=rank)

    def scattered(self, value_for: Callable[[int], T]) -> T:
        if self.rank:
            return self._comm.recv(source=0)
        for rank in range(1, self.size):
            self._comm.send(value_for(rank), rank)
        return value_for(0)

    def open(self) -> None:
        self._comm = self._users.Dup()  # Our messages never meet the user's.

    def close(self) -> None:
        self._comm.Free()


class _Together:
    # A class, because a generator would turn a callback's StopIteration into a RuntimeError.
    def __init__(self, comm: MpiCommunicator) -> None:
        self._comm = comm

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is not None:
            self._comm.reject(error)
        self._comm.sum()


@contextmanager
def open_space(comm: Any, keeps_objects: bool = False) -> Iterator[Space]:
    """The space for one call."""
    space = Space()
    if comm is not None:
        mpi = require("mpi4py.MPI", "mpi", "comm")
        comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
        if not isinstance(comm, mpi.Intracomm):
            raise TypeError(f"comm must be an mpi4py communicator such as MPI.COMM_WORLD, not {comm!r}.")
        if comm.size > 1:
            space.comm = MpiCommunicator(comm, mpi, space.clock)
    with using(space, keeps_objects):
        yield space


@contextmanager
def using(space: Space, keeps_objects: bool) -> Iterator[None]:
    """NumPy's floating-point warnings are off inside: the stages test values."""
    space.comm.open()
    with closing(space), np.errstate(all="ignore"), freeing_petsc_objects(keeps_objects):
        yield
