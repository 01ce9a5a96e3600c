"""Settings that belong to the process, changed briefly and put back, also when threads overlap."""

import functools
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

_FILTERS = threading.RLock()


@contextmanager
def quiet(category: type[Warning], message: str = "") -> Iterator[None]:
    """Ignore one kind of warning. One thread at a time does so, or they would restore each other's."""
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, category)
        yield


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
