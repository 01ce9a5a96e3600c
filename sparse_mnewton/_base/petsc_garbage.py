"""Frees the PETSc objects that one call makes. This module loads without PETSc.

petsc4py does not destroy an object that Python drops, since the ranks may drop it at different times. It
waits for a collective `garbage_cleanup`. So the stages only drop what they made, which one rank can do alone,
and call `collect` where all ranks are sure to pass.
"""

import copy
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass
class _Ledger:
    handles: list[weakref.ref[Any]] = field(default_factory=list)
    comms: dict[int, Any] = field(default_factory=dict)  # duplicates, which outlast the objects on them


_LEDGER: ContextVar[_Ledger] = ContextVar("petsc_ledger")


@contextmanager
def freeing_petsc_objects(keeps: bool = False) -> Iterator[None]:
    """Around a whole call. An exception may be one rank's alone, so then the next call has to collect.

    If it `keeps` objects, those that are still referred to outlast the call, as for a `WarmStart`.
    """
    ledger, in_step = _Ledger(), False
    token = _LEDGER.set(ledger)
    try:
        yield
        in_step = True
    finally:
        _LEDGER.reset(token)
        for handle in () if keeps else ledger.handles:
            _drop(handle())
        for comm in ledger.comms.values():
            if in_step or comm.size == 1:
                _clean_up(comm)
                comm.destroy()


def owned(made: Any) -> Any:
    """`made`, which is ours, and is dropped when the call ends whoever still refers to it."""
    ledger = _LEDGER.get()
    ledger.handles = [handle for handle in ledger.handles if handle() is not None] + [weakref.ref(made)]
    return made


def collect(member: Any) -> None:
    """Collective. Destroys what all ranks have dropped on `member`'s communicator, now and after the call."""
    comm, comms = member.getComm(), _LEDGER.get().comms
    if comm.fortran not in comms:  # == would confuse two that have the same ranks
        comms[comm.fortran] = comm.duplicate()
    _clean_up(comm)


def _drop(made: Any) -> None:
    if made:
        last = copy.copy(made)  # a second handle, so that destroy() only counts down
        made.destroy()
        del last


def _clean_up(comm: Any) -> None:
    from petsc4py import PETSc

    if hasattr(PETSc, "garbage_cleanup"):  # before 3.18, what is dropped is destroyed at once
        PETSc.garbage_cleanup(comm)
