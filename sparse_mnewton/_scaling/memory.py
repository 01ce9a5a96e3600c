"""Resident memory in bytes, as Linux reports it; NaN on other systems."""

import contextlib
import ctypes
import gc
import math
import sys
from pathlib import Path


def resident(pid: int | str = "self") -> float:
    """What a process holds now."""
    return _status(pid, "VmRSS:")


def peak() -> float:
    """The most that this process has held since `reset_peak`."""
    return _status("self", "VmHWM:")


def reset_peak() -> float:
    """Give freed memory back to the system, forget the peak so far, and return what is still held."""
    gc.collect()
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # only glibc has it
            ctypes.CDLL(None).malloc_trim(0)
        with contextlib.suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")
    return resident()


def _status(pid: int | str, field: str) -> float:
    try:
        words = Path(f"/proc/{pid}/status").read_text().split()
        return 1024 * float(words[words.index(field) + 1])
    except (OSError, ValueError):
        return math.nan
