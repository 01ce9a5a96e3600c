"""How much more memory this process may take."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path


class TooLarge(MemoryError):
    """A factor is predicted not to fit."""


def require_memory(needed: float, solver: str) -> None:
    if needed < 2e7:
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
    resident = _used("VmRSS:")
    room += [_field(path, "") - resident for path in _control_group_limits()]
    with suppress(ImportError):
        import resource

        for limit, use in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            cap = resource.getrlimit(limit)[0]
            if cap != resource.RLIM_INFINITY:
                room.append(cap - _used(use))
    return max(min(room), 0.0)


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


def _used(key: str) -> float:
    kilobytes = _field("/proc/self/status", key)
    return kilobytes * 1024 if math.isfinite(kilobytes) else 0.0


def _field(path: str | Path, key: str) -> float:
    """The number that follows `key` in a file, or infinity."""
    with suppress(OSError):
        if match := re.search(rf"^{key}\s*(\d+)", Path(path).read_text(), re.MULTILINE):
            return float(match[1])
    return math.inf
