"""`linear_solver="cholmod"`: CHOLMOD, through scikit-sparse 0.4 or 0.5. No other module imports it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
from scipy import sparse

from .._base.extras import optional, require
from .._base.memory import available_memory
from .._base.process import quiet, serial_openmp, silent_suitesparse, single_blas_thread
from .._base.types import LinearMap, Vector
from .fill import Fill, column_counts, envelope
from .sparse_direct import SparseDirectSolver
from .superlu import SuperLuSolver
from .system import Indefinite

_METIS_SHARE = 0.35  # of AMD's fill, at best. If even that cannot fit, METIS is not tried.
_THREADED_FLOPS = 1e10  # a smaller factorisation does not repay starting the BLAS threads
_SUPERNODAL = 40  # flops per entry, from which dense blocks pay: CHOLMOD's own switch
_NARROW = 1.5  # times the matrix's entries, which is three times the least that a factor could have
_METIS_FLOPS_PER_ENTRY = 3e4  # of the matrix. Below this, METIS takes longer than it saves.


def has_cholmod() -> bool:
    return optional("sksparse.cholmod") is not None


def best_factoriser() -> SparseDirectSolver:
    return CholmodSolver() if has_cholmod() else SuperLuSolver()


def is_narrow(matrix: sparse.csr_array, band: Fill) -> bool:
    """Whether the order as given causes so little fill that no other need be sought."""
    return band.entries <= _NARROW * (matrix.nnz + matrix.shape[0])


class CholmodSolver(SparseDirectSolver):
    name = "cholmod"
    bytes_per_entry = 14.0
    slowness = 1.0

    def __init__(self, lasting: bool = False) -> None:
        """With `lasting`, each factor has memory of its own, so that the next does not spoil it."""
        super().__init__()
        self._lasting = lasting
        self._library = require("sksparse.cholmod", "cholmod", 'linear_solver="cholmod" (scikit-sparse)')
        self._modern = hasattr(self._library, "CholeskyFactor")
        self._factor: Any = None
        self._is_final = False  # whether no better ordering is to be sought
        self._index: type[np.signedinteger[Any]] = np.int32

    def _analyse(self, pattern: sparse.csr_array) -> Fill:
        self._index, self._factor = np.int32, None
        fill = envelope(pattern)
        self._is_final = is_narrow(pattern, fill)
        if self._is_final:
            self._order(
                pattern, "natural", "simplicial" if fill.flops < _SUPERNODAL * fill.entries else "auto"
            )
            return fill
        return self._count(pattern, "amd")

    def _improve(self, pattern: sparse.csr_array, worth: Callable[[Fill], bool]) -> Fill:
        fill = self._fill
        best = Fill(_METIS_SHARE * fill.entries, _METIS_SHARE**2 * fill.flops)
        if self._is_final or fill.flops <= _METIS_FLOPS_PER_ENTRY * pattern.nnz or not worth(best):
            return fill
        self._is_final = True
        fits = best.entries * self.bytes_per_entry < available_memory()
        return self._count(pattern, "default") if fits else fill  # the better of AMD and METIS

    def _count(self, pattern: sparse.csr_array, ordering: str) -> Fill:
        try:
            self._order(pattern, ordering, "auto")
        except self._library.CholmodError:  # the factor outgrows 32-bit indices
            self._index = np.int64
            self._order(pattern, ordering, "auto")
        counts = self._factor.colcount if self._modern else column_counts(pattern, self._factor.P())
        return Fill.from_counts(counts)

    def _order(self, pattern: sparse.csr_array, ordering: str, mode: str) -> None:
        matrix = self._columns(pattern)
        with self._errors():
            if self._modern:
                self._factor = self._library.CholeskyFactor(matrix, order=ordering, supernodal_mode=mode)
            else:
                self._factor = self._library.analyze(matrix, mode=mode, ordering_method=ordering)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        """scikit-sparse's complaints, as exceptions of ours."""
        library = self._library
        out_of_memory = getattr(library, "CholmodOutOfMemoryError", MemoryError)
        try:
            with silent_suitesparse(str(library.__file__)) if self._modern else nullcontext():
                yield
        except library.CholmodNotPositiveDefiniteError:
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

    def _factorise(self, matrix: sparse.csr_array, beta: float) -> LinearMap:
        library, factor = self._library, self._factor.copy() if self._lasting else self._factor
        threads = single_blas_thread.lifted() if self._fill.flops > _THREADED_FLOPS else nullcontext()
        with self._errors(), serial_openmp(), threads:
            if self._modern:
                factor.factorize(self._columns(matrix), ldl=False, beta=beta)
            else:
                factor.cholesky_inplace(self._columns(matrix), beta=beta)
        if not self._modern:
            if not (factor.D() > 0).all():  # 0.4 falls back on LDLᵀ without a word
                raise Indefinite()
            return factor.solve_A
        if not factor.rcond > 0:
            raise Indefinite()

        def solve(b: Vector) -> Vector:
            with quiet(library.CholmodWarning, "Matrix is nearly singular"):
                return factor.solve(b)

        return solve
