"""Call a function in a forked child, so that a hang or a crash in a solver loses one run only."""

import contextlib
import multiprocessing
import os
import resource
import signal
import tempfile
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

Job = TypeVar("Job")


@dataclass(frozen=True)
class Caps:
    cpu_seconds: int = 30
    memory_bytes: int = 4 << 30  # of address space


@dataclass(frozen=True)
class Died:
    """Stands in for the result of a child that gave none: `status` is "time" or "crash"."""

    status: str
    message: str


def _child(function: Callable[[Job], Any], job: Job, caps: Caps, folder: str, pipe: Connection) -> None:
    os.chdir(folder)
    silence = os.open(os.devnull, os.O_WRONLY)
    for stream in (1, 2):
        os.dup2(silence, stream)
    for limit, value in (
        (resource.RLIMIT_CPU, caps.cpu_seconds),
        (resource.RLIMIT_AS, caps.memory_bytes),
        (resource.RLIMIT_CORE, 0),
    ):
        with contextlib.suppress(ValueError):  # a tighter hard limit is in force
            resource.setrlimit(limit, (value, resource.getrlimit(limit)[1]))
    try:
        pipe.send(function(job))
    except Exception as error:
        pipe.send(Died("crash", f"{type(error).__name__}: {error}"))


def isolated(
    function: Callable[[Job], Any], jobs: Iterable[Job], workers: int, caps: Caps
) -> Generator[tuple[Job, Any], None, None]:
    """Yield (job, function(job)) as each ends, with up to `workers` children in a scratch folder."""
    context, waiting = multiprocessing.get_context("fork"), list(jobs)[::-1]
    running: dict[Any, tuple[Job, Any]] = {}
    with tempfile.TemporaryDirectory() as folder:
        try:
            while waiting or running:
                while waiting and len(running) < workers:
                    job, (reader, writer) = waiting.pop(), context.Pipe(duplex=False)
                    child = context.Process(target=_child, args=(function, job, caps, folder, writer))
                    child.start()
                    writer.close()
                    running[reader] = job, child
                for ready in wait(list(running)):
                    result = _collect(ready, running[ready][1])
                    yield running.pop(ready)[0], result
        finally:
            for _, child in running.values():
                child.kill()
                child.join()


def _collect(pipe: Any, child: Any) -> Any:
    try:
        return pipe.recv()
    except EOFError:
        child.join()
        if child.exitcode == -signal.SIGXCPU:
            return Died("time", "over the cap on CPU time")
        return Died("crash", f"exit code {child.exitcode}")
    finally:
        pipe.close()
        child.join()
