"""Settings that belong to the process, changed briefly and put back, also when threads overlap."""

import ctypes
import functools
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from threadpoolctl import ThreadpoolController

_FILTERS = threading.RLock()


@contextmanager
def quiet(category: type[Warning], message: str = "") -> Iterator[None]:
    """Ignore one kind of warning. One thread at a time does so, or they would restore each other's."""
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, category)
        yield


@functools.lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding the loaded libraries takes milliseconds. It is done again once more `modules` are imported."""
    return ThreadpoolController()


@functools.cache
def _openmp_runtimes() -> list[Any]:
    libraries = ThreadpoolController().select(user_api="openmp").lib_controllers
    return [each.dynlib for each in libraries if hasattr(each.dynlib, "omp_set_max_active_levels")]


@contextmanager
def serial_openmp() -> Iterator[None]:
    """Run this thread's OpenMP loops on this thread alone.

    CHOLMOD's loops fight the BLAS for the cores. They ask for four threads by name, so a limit on the
    number of threads would not stop them.
    """
    levels = [(runtime, runtime.omp_get_max_active_levels()) for runtime in _openmp_runtimes()]
    try:
        for runtime, _ in levels:
            runtime.omp_set_max_active_levels(0)
        yield
    finally:
        for runtime, level in levels:
            runtime.omp_set_max_active_levels(level)


@functools.cache
def _suitesparse_printer(extension: str) -> tuple[Any, Any] | None:
    with suppress(OSError, AttributeError):
        library = ctypes.CDLL(extension)
        get, put = library.SuiteSparse_config_printf_func_get, library.SuiteSparse_config_printf_func_set
        get.restype, put.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
        return get, put
    return None


@contextmanager
def silent_suitesparse(extension: str) -> Iterator[None]:
    """scikit-sparse 0.5 lets CHOLMOD print to C's stdout whenever a matrix is not positive definite."""
    if (printer := _suitesparse_printer(extension)) is None:
        yield
        return
    get, put = printer
    with _FILTERS:
        previous = get()
        put(None)
        try:
            yield
        finally:
            put(previous)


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
