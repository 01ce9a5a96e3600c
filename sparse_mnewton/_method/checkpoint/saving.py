"""When a run is saved: at its start, at intervals, at its end, and on SIGTERM."""

import math
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..._base.status import Status, Stop
from ..._direction.journal import Journal
from ..._problem.objective import Point
from ..problem import Problem
from ..state import State
from ..workspace import Workspace
from . import archive
from .contents import Limits, Snapshot, decode, encode, saved_point

_SHARE = 0.02  # Saving takes at most this share of the time. A kill loses about this share of the run.
_LONGEST = 60.0  # However long the run, it is saved after this many seconds, if the first rule allows.
_RESUMABLE = (
    Status.ITERATION_LIMIT,
    Status.TIME_LIMIT,
    Status.EVALUATION_LIMIT,
    Status.INTERRUPTED,
    Status.CALLBACK,
)


class Checkpoint:
    """All methods are collective."""

    def __init__(self, path: Path, problem: Problem, limits: Limits) -> None:
        """Read the file, if there is one, and refuse it unless it belongs to the problem."""
        self._path, self.problem, self._comm = path, problem, problem.space.comm
        self._limits = limits
        self._header, self._arrays = archive.read(path, self._comm) or ({}, {})
        self._first_start = self._arrays.get("start", problem.start.x)
        self.point = self._saved_point() if self._header else None
        self.rows, self.totals = self._header.get("history", []), self._header.get("totals", {})
        # Like the other limits, maxiter applies to each call.
        options = replace(problem.options, maxiter=problem.options.maxiter + len(self.rows))
        self.problem = replace(problem, options=options)
        self._resumed_work = _work(self._header)
        self._due, self._is_signalled, self._has_warned = 0.0, False, False

    def _saved_point(self) -> Point:
        try:
            found = saved_point(self.problem, self._header, self._arrays, self._limits)
        except Stop as stop:
            need = "Resuming takes four evaluations." if stop.status is Status.EVALUATION_LIMIT else ""
            raise ValueError(f"The checkpoint {self._path} could not be resumed. {need or stop}") from None
        if isinstance(found, str):
            raise self.refusal(found)
        return found

    def refusal(self, difference: str) -> ValueError:
        return archive.refusal(self._path, f"belongs to another problem: {difference}")

    def contents(self) -> tuple[archive.Header, archive.Arrays]:
        """It gives the arrays only once, so that they are freed."""
        arrays, self._arrays = self._arrays, {}
        return self._header, arrays

    def saved_state(self, workspace: Workspace) -> State | None:
        workspace.journal = Journal()
        return decode(self.problem, workspace, self.point, *self.contents()) if self.point else None

    def begin(self, snapshot: Callable[[], Snapshot]) -> None:
        """Save now, so that a bad path shows at once, and then whenever it is time."""

        def save_if_due() -> float:
            if self._comm.any(time.perf_counter() >= self._due):
                self.save(snapshot())
            return self._due

        if failure := self._write(snapshot()):
            self._has_warned = True
            raise ValueError(f"The checkpoint {self._path} cannot be written: {failure}.")
        self.problem.space.clock.watch(save_if_due, self._due)

    def save(self, snapshot: Snapshot) -> bool:
        """A failure, as on a full disk, must not end a long run."""
        if (failure := self._write(snapshot)) and not self._has_warned:
            self._has_warned = True
            warnings.warn(f"The checkpoint {self._path} could not be saved: {failure}.", stacklevel=2)
        return not failure

    def _write(self, snapshot: Snapshot) -> str | None:
        started = time.perf_counter()
        failure = archive.write(
            self._path, *encode(self.problem, snapshot, self._first_start, self._limits), self._comm
        )
        now = time.perf_counter()
        self._due = now + max((now - started) / _SHARE, min(_SHARE * snapshot.totals["total"], _LONGEST))
        return failure

    def end(self, snapshot: Snapshot | None, stop: Stop) -> Stop:
        """Save the last state, if the run has come as far as one, and say so where it can go on."""
        if stop.status is Status.TIME_LIMIT and self._comm.any(self._is_signalled):
            stop = Stop(Status.INTERRUPTED, message="Interrupted by SIGTERM.")
        is_saved = self.save(snapshot) if snapshot else self.point is not None
        if not (is_saved and stop.status in _RESUMABLE):
            return stop
        cause, advice = stop.message.partition(". ")[0].rstrip("."), "and the same call goes on from there"
        if not snapshot or (snapshot.point is self.point and _work(snapshot.header) == self._resumed_work):
            advice = "but this call has not got any further. Give each call more time or evaluations"
        message = f"{cause}. The run is saved in {self._path}, {advice}."
        return Stop(stop.status, message=message, curvature=stop.curvature)

    @contextmanager
    def deferring_sigterm(self) -> Iterator[None]:
        """SIGTERM ends the run as if its time were up, and then reaches whatever would have handled it.

        Only the main thread can handle a signal, and a handler that was set from C could not be put back.
        """
        previous, owner = signal.getsignal(signal.SIGTERM), os.getpid()
        if threading.current_thread() is not threading.main_thread() or previous in (None, signal.SIG_IGN):
            yield
            return

        def pass_on() -> None:
            signal.signal(signal.SIGTERM, previous)
            if self._is_signalled:
                signal.raise_signal(signal.SIGTERM)

        def handle(*_: Any) -> None:
            self._is_signalled, self.problem.space.clock.deadline = True, -math.inf
            if os.getpid() != owner:  # The user's function has forked a worker, which has no run to save.
                pass_on()

        signal.signal(signal.SIGTERM, handle)
        try:
            yield
        finally:
            pass_on()


def _work(header: archive.Header) -> int:
    """The iterations of CG at the saved point."""
    return sum(each["iterations"] for each in header.get("cg", []))
