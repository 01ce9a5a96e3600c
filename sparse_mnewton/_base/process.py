"""Settings that belong to the process, changed briefly and put back, also when threads overlap.

No lock here is held while the body of a `with` runs, since that may be the user's code.
"""

import ctypes
import functools
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

from threadpoolctl import ThreadpoolController

_OPENBLAS_ON_OPENMP = 2  # what openblas_get_parallel returns for such a build


class SharedSetting:
    """A change that the first thread to enter makes, and the last to leave undoes."""

    def __init__(self, change: Callable[[], AbstractContextManager[Any]]) -> None:
        self._change, self._undo = change, ExitStack()
        self._lock, self._holders = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._undo.enter_context(self._change())
            self._holders += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._undo.close()


@contextmanager
def replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Another library's attribute, set for a while."""
    previous = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, previous)


@contextmanager
def quiet(category: type[Warning], message: str = "", module: str = "") -> Iterator[None]:
    """Ignore one kind of warning, chosen as in `warnings.filterwarnings`.

    One filter is added and that one is taken out, which is right in any order of threads. `catch_warnings`
    would put back the whole list, and so undo what others have done to it meanwhile.
    """
    entry = ("ignore", re.compile(message), category, re.compile(module), 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # the filters were reset
            filters.remove(entry)


@functools.lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding the loaded libraries takes milliseconds. It is done again once more `modules` are imported."""
    return ThreadpoolController()


@functools.cache
def _openmp_beside_blas(extension: str) -> Any:
    """The OpenMP that a compiled module links, if the BLAS that it links is known not to run on it."""
    with suppress(OSError, AttributeError):
        linked = ctypes.CDLL(extension)
        if linked.openblas_get_parallel() != _OPENBLAS_ON_OPENMP and linked.omp_set_max_active_levels:
            return linked
    return None


@contextmanager
def serial_openmp(extension: str) -> Iterator[None]:
    """Run a compiled module's OpenMP loops on this thread alone, if they would fight its BLAS for the cores.

    CHOLMOD's loops ask for four threads by name, so a limit on the number would not stop them. A BLAS on
    OpenMP shares their threads, and must be left alone: it would wait for ever for those that it was denied.
    """
    runtime = _openmp_beside_blas(extension)
    levels = runtime.omp_get_max_active_levels() if runtime else 0
    if not levels:  # also when another thread has set it, in a runtime that keeps one value for all
        yield
        return
    runtime.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        runtime.omp_set_max_active_levels(levels)


class _BlasLimit:
    """One BLAS thread for as long as any call asks for it, and the old number after the last."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limiter: Any = None

    def __enter__(self) -> None:
        with self._lock:
            self._holders += 1
            self._impose()

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._release()

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """For a large factorisation, which has work for all threads."""
        with self._lock:
            self._release()
        try:
            yield
        finally:
            with self._lock:
                self._impose()

    def _impose(self) -> None:
        if self._holders and self._limiter is None:
            self._limiter = _thread_pools(len(sys.modules)).limit(limits=1, user_api="blas")

    def _release(self) -> None:
        if self._limiter is not None:
            self._limiter.restore_original_limits()
            self._limiter = None


# BLAS threads spin for a while after each inner product, and so take the cores from the sparse work.
single_blas_thread = _BlasLimit()
