"""Memory in bytes: what this process holds (on Linux; NaN elsewhere), and how much more it may take."""

import ctypes
import gc
import math
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

_TRIFLE = 2e7  # bytes, for which reading the limits would take longer than the factorisation


class TooLarge(MemoryError):
    """A factor is predicted not to fit."""


def require_memory(needed: float, solver: str) -> None:
    if needed < _TRIFLE:
        return
    available = available_memory()
    if needed > available:
        raise TooLarge(
            f'The factor for linear_solver="{solver}" needs about {needed / 1e9:.2f} GB of memory, and '
            f'{available / 1e9:.2f} GB is available. Use linear_solver="auto", "amg" or "cg".'
        )


def available_memory() -> float:
    """Bytes: the least that the machine, the control group and the resource limits leave."""
    room = [_field("/proc/meminfo", "MemAvailable:") * 1024]
    with suppress(AttributeError, ValueError, OSError):
        room.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    room += [_field(path, "") - resident() for path in _control_group_limits()]
    with suppress(ImportError):
        import resource

        for limit, use in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            cap = resource.getrlimit(limit)[0]
            if cap != resource.RLIM_INFINITY:
                room.append(cap - (_status(use) if sys.platform == "linux" else 0.0))
    return max(min((each for each in room if not math.isnan(each)), default=math.inf), 0.0)


def resident(pid: int | str = "self") -> float:
    """What a process holds now."""
    return _status("VmRSS:", pid)


def peak() -> float:
    """The most that this process has held since `reset_peak`."""
    return _status("VmHWM:")


def reset_peak() -> float:
    """Give freed memory back to the system, forget the peak so far, and return what is still held."""
    gc.collect()
    if sys.platform == "linux":
        with suppress(AttributeError):  # only glibc has it
            ctypes.CDLL(None).malloc_trim(0)
        with suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")
    return resident()


def _control_group_limits() -> list[Path]:
    root, limits = Path("/sys/fs/cgroup"), []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller in ("", "memory"):  # version 2 and version 1
                name = "memory.limit_in_bytes" if controller else "memory.max"
                own = Path(group.lstrip("/"))
                limits += [root / controller / folder / name for folder in (own, *own.parents)]
    return limits


def _status(key: str, pid: int | str = "self") -> float:
    return 1024 * _field(f"/proc/{pid}/status", key)


def _field(path: str | Path, key: str) -> float:
    """The number that follows `key` in a file, or NaN."""
    with suppress(OSError):
        if match := re.search(rf"^{key}\s*(\d+)", Path(path).read_text(), re.MULTILINE):
            return float(match[1])
    return math.nan
