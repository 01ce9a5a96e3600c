"""Threads that share one loop with their caller.

The standard library's pools refuse work once the main thread has ended, although other threads may run on.
"""

import threading
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from queue import SimpleQueue
from typing import Any


class Workers:
    def __init__(self) -> None:
        self._tasks: SimpleQueue[Any] = SimpleQueue()
        self._threads: list[threading.Thread] = []
        weakref.finalize(self, self._tasks.put, None).atexit = False  # for an owner that never closes them

    def map(self, job: Callable[[slice], Any], parts: Sequence[slice]) -> list[Any]:
        """The job's result on each part. The caller does the first, and all if no thread can be started."""
        with suppress(RuntimeError):
            while len(self._threads) < len(parts) - 1:
                thread = threading.Thread(target=_serve, args=(self._tasks,), daemon=True)
                thread.start()
                self._threads.append(thread)
        if not self._threads:
            return [job(part) for part in parts]
        replies: list[SimpleQueue[Any]] = [SimpleQueue() for _ in parts[1:]]
        for part, reply in zip(parts[1:], replies, strict=True):
            self._tasks.put((job, part, reply))
        results = [job(parts[0]), *(reply.get() for reply in replies)]
        for result in results:
            if isinstance(result, BaseException):
                raise result
        return results

    def close(self) -> None:
        self._tasks.put(None)
        while self._threads:
            self._threads.pop().join()
        self._tasks.get()  # the signal, which the last thread has passed on


def _serve(tasks: SimpleQueue[Any]) -> None:
    while _do(tasks.get()):
        pass
    tasks.put(None)  # for the next thread


def _do(task: Any) -> bool:
    """In a frame of its own, so that an idle thread holds no vector."""
    if task is None:
        return False
    job, part, reply = task
    try:
        reply.put(job(part))
    except BaseException as error:
        reply.put(error)
    return True
