"""Run a function in a process of its own, under limits on time and memory.

The process is a new interpreter: a fork would hang or abort once OpenMP threads had run in the parent.
cloudpickle carries lambdas and closures across, and the caller's script is not imported again.
"""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, TypeVar

from ..._base import memory

T = TypeVar("T")
StartClock = Callable[[], None]

_POLL_SECONDS = 0.01
_SET_UP_SECONDS = 120.0  # the least time allowed for imports, compiling and building the problem


class Aborted(Exception):
    """The job gave no result. `status` is "error", "crashed", "timeout" or "memory"."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(status, message)
        self.status, self.message = status, message


class Child(Protocol):
    """The part of `subprocess.Popen` that is used."""

    @property
    def pid(self) -> Any: ...
    def poll(self) -> int | None: ...
    def kill(self) -> None: ...
    def wait(self) -> object: ...


def _new_interpreter(folder: str) -> Child:
    code = f"import sys; from {__name__} import serve; serve(sys.argv[1])"
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    return subprocess.Popen([sys.executable, "-c", code, folder], env=environment, stdin=subprocess.DEVNULL)


def run_isolated(
    job: Callable[[StartClock], T],
    timeout: float | None,
    max_memory: float | None,
    launch: Callable[[str], Child] = _new_interpreter,
) -> T:
    """Return `job(start_clock)`, or raise Aborted. `timeout` counts from the job's call of `start_clock`.

    `launch(folder)` starts a process that calls `serve(folder)`.
    """
    import cloudpickle

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "job").write_bytes(cloudpickle.dumps(job))
        child = launch(name)
        try:
            code = _watch(child, folder / "started", timeout, max_memory)
        finally:
            child.kill()
            child.wait()
        if not (folder / "result").exists():
            raise Aborted("crashed", signal.strsignal(-code) or "" if code < 0 else f"exit code {code}")
        result = pickle.loads((folder / "result").read_bytes())
    if isinstance(result, Aborted):
        raise result
    return result


def _watch(child: Child, started: Path, timeout: float | None, max_memory: float | None) -> int:
    """Wait for the child's exit code."""
    since, running = time.monotonic(), False
    while (code := child.poll()) is None:
        if not running and started.exists():
            since, running = time.monotonic(), True
        if timeout is not None:
            limit = timeout if running else max(timeout, _SET_UP_SECONDS)
            if time.monotonic() - since > limit:
                raise Aborted("timeout", f"{'stopped' if running else 'not set up'} after {limit:.3g} s")
        if max_memory is not None and memory.resident(child.pid) > max_memory:
            raise Aborted("memory", f"stopped above {max_memory / 1e9:.3g} GB")
        time.sleep(_POLL_SECONDS)
    return code


def serve(name: str) -> None:
    """The child's side: run the job in folder `name` and leave its result there."""
    folder = Path(name)
    try:
        result = pickle.loads((folder / "job").read_bytes())((folder / "started").touch)
    except Exception as error:
        status = "memory" if isinstance(error, MemoryError) else "error"
        result = Aborted(status, "".join(traceback.format_exception_only(error)).strip())
    (folder / "partial").write_bytes(pickle.dumps(result))
    (folder / "partial").rename(folder / "result")
