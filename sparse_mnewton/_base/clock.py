"""The time limit of a run, and the work that is due at intervals."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from .status import Status, Stop


@dataclass
class Clock:
    started: float = field(default_factory=lambda: time.perf_counter())
    deadline: float = math.inf
    agreed: bool | None = None  # whether the time is up, where MPI ranks must all give the same answer
    alarm: float = math.inf  # The watchers are called at the first poll after this time.
    agreed_alarm: bool | None = None  # whether that time has come, as for `agreed`
    _watchers: tuple[Callable[[], float], ...] = ()

    @property
    def is_late(self) -> bool:
        """By this process's own clock."""
        return time.perf_counter() > self.deadline

    @property
    def is_ringing(self) -> bool:
        return time.perf_counter() > self.alarm

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def poll(self) -> None:
        """End the run if its time is up. Every inner loop calls this."""
        if self.is_late if self.agreed is None else self.agreed:
            raise Stop(Status.TIME_LIMIT)
        if self._watchers and (self.is_ringing if self.agreed_alarm is None else self.agreed_alarm):
            self.alarm = min(watcher() for watcher in self._watchers)
            self.agreed_alarm = self.agreed_alarm and False

    def watch(self, watcher: Callable[[], float], due: float) -> None:
        """Call the watcher by that time, and then by the time that it returns."""
        self._watchers, self.alarm = (*self._watchers, watcher), min(self.alarm, due)

    def stop_watching(self) -> None:
        self._watchers, self.alarm = (), math.inf

    def without_polling(self) -> "Clock":
        """For an inner solve that must not be cut short, and whose caller watches the time."""
        return replace(self, agreed=False, _watchers=())
