"""CHOLMOD through scikit-sparse 0.4 or 0.5. No other module imports it."""

import ctypes
import functools
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
from scipy import sparse

from .._base.extras import optional
from .._base.process import SharedSetting, quiet, serial_openmp
from .._base.types import Vector
from .binding import Analysis, Ordering
from .cholesky import Factor, Triangle
from .fill import Indices, column_counts
from .system import Indefinite

_untrack = ctypes.PYFUNCTYPE(None, ctypes.py_object)(("PyObject_GC_UnTrack", ctypes.pythonapi))


def library() -> Any:
    """The module, or None."""
    return optional("sksparse.cholmod")


class SksparseAnalysis(Analysis):
    has_metis = True
    copy_bytes = 24.0

    def __init__(self, pattern: sparse.csr_array, ordering: Ordering, simplicial: bool) -> None:
        self._library, self._pattern = library(), pattern
        self._modern = hasattr(self._library, "CholeskyFactor")
        # 0.5.0 refactorises without dense blocks, and never frees a factor whose counts were read. Neither
        # touches a fresh copy of the symbolic factor.
        self._must_copy = getattr(optional("sksparse"), "__version__", None) == "0.5.0"
        mode = "simplicial" if simplicial else "auto"
        self._index: type[np.signedinteger[Any]] = np.int32 if pattern.nnz < 2**31 else np.int64
        try:
            self._factor = self._analyse(ordering, mode)
        except self._library.CholmodError:  # the factor outgrows 32-bit indices
            self._index = np.int64
            try:
                self._factor = self._analyse(ordering, mode)
            except self._library.CholmodError as error:
                raise MemoryError(f"The matrix is too large for CHOLMOD: {error}") from error

    def _analyse(self, ordering: Ordering, mode: str) -> Any:
        matrix = self._columns(self._pattern)
        with self._errors():
            if self._modern:
                return self._library.CholeskyFactor(matrix, order=ordering, supernodal_mode=mode)
            return self._safe(self._library.analyze(matrix, mode=mode, ordering_method=ordering))

    def _safe(self, factor: Any) -> Any:
        """Hide a factor of 0.4 from the cycle collector, so that only its reference count frees it.

        The collector would first set the factor's workspace to None, and its destructor would then take the
        memory after None for one, and write to it. A factor refers to nothing else, so no cycle is missed.
        """
        if not self._modern:
            _untrack(factor)
        return factor

    def column_counts(self) -> Indices:
        return self._factor.colcount if self._modern else column_counts(self._pattern, self._factor.P())

    def factorise(self, matrix: sparse.csr_array, beta: float, lasting: bool) -> Factor:
        with self._errors(), serial_openmp(self._library.__file__):
            factor = self._safe(self._factor.copy()) if lasting or self._must_copy else self._factor
            if self._modern:
                factor.factorize(self._columns(matrix), ldl=False, beta=beta)
            else:
                factor.cholesky_inplace(self._columns(matrix), beta=beta)
        if not self._modern:
            if not (factor.D() > 0).all():  # 0.4 falls back on LDLᵀ without a word
                raise Indefinite()
            return Factor(factor.solve_A, functools.partial(self._triangle, factor))
        if not factor.rcond > 0:
            raise Indefinite()
        warning = self._library.CholmodWarning

        def solve(b: Vector) -> Vector:
            with quiet(warning, "Matrix is nearly singular"):
                return factor.solve(b)

        return Factor(solve, functools.partial(self._triangle, factor))

    def _triangle(self, factor: Any) -> Triangle:
        with self._errors():
            if self._modern:
                return Triangle(factor.get_factor("LL", lower=True), factor.get_perm())
            return Triangle(factor.L(), factor.P())

    @contextmanager
    def _errors(self) -> Iterator[None]:
        """scikit-sparse's complaints, as exceptions of ours."""
        out_of_memory = getattr(self._library, "CholmodOutOfMemoryError", MemoryError)
        try:
            with _silence(self._library.__file__) if self._modern else nullcontext():
                yield
        except self._library.CholmodNotPositiveDefiniteError:
            raise Indefinite() from None
        except out_of_memory as error:
            raise MemoryError(f"CHOLMOD ran out of memory: {error}") from error

    def _columns(self, matrix: sparse.csr_array) -> sparse.csc_matrix:
        """The rows of a symmetric matrix are its columns, so nothing is converted."""
        columns = sparse.csc_matrix(matrix.shape)
        columns.data = np.require(matrix.data, np.float64, "W")
        columns.indices = matrix.indices.astype(self._index, copy=False)
        columns.indptr = matrix.indptr.astype(self._index, copy=False)
        columns.has_canonical_format = True
        return columns


@functools.cache
def _silence(extension: str) -> AbstractContextManager[None]:
    """0.5 lets CHOLMOD print to C's stdout whenever a matrix is not positive definite."""
    try:
        linked = ctypes.CDLL(extension)
        get, put = linked.SuiteSparse_config_printf_func_get, linked.SuiteSparse_config_printf_func_set
    except (OSError, AttributeError):
        return nullcontext()
    get.restype, put.argtypes = ctypes.c_void_p, [ctypes.c_void_p]

    @contextmanager
    def without_printer() -> Iterator[None]:
        previous = get()
        put(None)
        try:
            yield
        finally:
            put(previous)

    return SharedSetting(without_printer)
