"""What is kept of a run, and the file that keeps it."""

import json
import math
import threading
from collections.abc import Collection
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TypeAlias


@dataclass(frozen=True)
class Record:
    """`status` is the referee's, or "crashed", "memory", "missing" (not installed) or "left out".

    `memory` is the rise in resident bytes during the run, and `peak_memory` the whole process's peak.
    `date` is when the command that made the record began.
    """

    status: str
    message: str = ""
    date: str = ""
    cap: float = math.nan
    seconds: float = math.nan
    memory: float = math.nan
    peak_memory: float = math.nan
    fun: float = math.nan
    gnorm: float = math.nan
    n: int | None = None
    counts: dict[str, int] = field(default_factory=dict)
    timings: dict[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        if self.solved:
            return f"{self.seconds:.3g}"
        return f">{self.cap:.2g}" if self.status == "time" else self.status

    @property
    def solved(self) -> bool:
        return self.status == "solved"


Heat: TypeAlias = dict[str, Record]  # one event's records, by entrant


def peers(heat: Heat) -> list[str]:
    return [name for name in heat if not name.startswith("mnewton")]


def winner(heat: Heat, among: Collection[str]) -> str | None:
    """The fastest of those that solved the problem."""
    solved = [name for name in among if name in heat and heat[name].solved]
    return min(solved, key=lambda name: heat[name].seconds, default=None)


def best_time(heat: Heat, among: Collection[str]) -> float:
    name = winner(heat, among)
    return math.inf if name is None else heat[name].seconds


class Store:
    """Heats from this and earlier runs, by a key that names all that makes their records comparable."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        self._heats = json.loads(path.read_text()) if path.exists() else {}

    def read(self, key: str) -> Heat:
        return {name: Record(**fields) for name, fields in self._heats.get(key, {}).items()}

    def write(self, key: str, heat: Heat) -> None:
        with self._lock:
            self._heats[key] = {name: asdict(record) for name, record in heat.items()}
            draft = self._path.with_suffix(".tmp")
            draft.write_text(json.dumps(self._heats, indent=1))
            draft.replace(self._path)
