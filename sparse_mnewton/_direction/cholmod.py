"""`linear_solver="cholmod"`: CHOLMOD, through scikit-sparse or else cvxopt."""

from collections.abc import Callable
from contextlib import nullcontext

from scipy import sparse

from .._base.memory import available_memory
from .._base.process import single_blas_thread
from . import cholmod_cvxopt, cholmod_sksparse
from .binding import Analysis
from .cholesky import Factor
from .fill import Fill, envelope
from .sparse_direct import SparseDirectSolver
from .superlu import INSTALL_CHOLMOD, SuperLuSolver

_METIS_SHARE = 0.35  # of AMD's fill, at best. If even that cannot fit, METIS is not tried.
_THREADED_FLOPS = 1e10  # a smaller factorisation does not repay starting the BLAS threads
_SUPERNODAL = 40  # flops per entry, from which dense blocks pay: CHOLMOD's own switch
_NARROW = 1.5  # times the matrix's entries, which is three times the least that a factor could have
_METIS_FLOPS_PER_ENTRY = 3e4  # of the matrix. Below this, METIS takes longer than it saves.


def _installed_binding() -> type[Analysis] | None:
    """scikit-sparse goes first, for its METIS and the system's threaded BLAS."""
    if cholmod_sksparse.library():
        return cholmod_sksparse.SksparseAnalysis
    return cholmod_cvxopt.CvxoptAnalysis if cholmod_cvxopt.library() else None


def has_cholmod() -> bool:
    return _installed_binding() is not None


def best_factoriser() -> SparseDirectSolver:
    return CholmodSolver() if has_cholmod() else SuperLuSolver(is_fallback=True)


def is_narrow(matrix: sparse.csr_array, band: Fill) -> bool:
    """Whether the order as given causes so little fill that no other need be sought."""
    return band.entries <= _NARROW * (matrix.nnz + matrix.shape[0])


class CholmodSolver(SparseDirectSolver):
    name = "cholmod"
    bytes_per_entry = 14.0
    slowness = 1.0

    def __init__(self, lasting: bool = False, binding: type[Analysis] | None = None) -> None:
        """With `lasting`, each factor has memory of its own, so that the next does not spoil it."""
        super().__init__()
        binding = binding or _installed_binding()
        if binding is None:
            raise ImportError(
                'linear_solver="cholmod" needs cvxopt or scikit-sparse, and neither could be imported. '
                + INSTALL_CHOLMOD
            )
        self._lasting, self._binding, self.copy_bytes = lasting, binding, binding.copy_bytes
        self._analysis: Analysis | None = None
        self._is_final = False  # whether no better ordering is to be sought

    def _analyse(self, pattern: sparse.csr_array) -> Fill:
        self._analysis, fill = None, envelope(pattern)
        narrow = is_narrow(pattern, fill)
        self._is_final = narrow or not self._binding.has_metis
        if narrow:
            self._analysis = self._binding(pattern, "natural", fill.flops < _SUPERNODAL * fill.entries)
            return fill
        self._analysis = self._binding(pattern, "amd", False)
        return Fill.from_counts(self._analysis.column_counts())

    def _improve(self, pattern: sparse.csr_array, worth: Callable[[Fill], bool]) -> Fill:
        fill = self._fill
        best = Fill(_METIS_SHARE * fill.entries, _METIS_SHARE**2 * fill.flops)
        if self._is_final or fill.flops <= _METIS_FLOPS_PER_ENTRY * pattern.nnz or not worth(best):
            return fill
        self._is_final = True
        if best.entries * self.bytes_per_entry >= available_memory():
            return fill
        self._analysis = self._binding(pattern, "default", False)
        return Fill.from_counts(self._analysis.column_counts())

    def _factorise(self, matrix: sparse.csr_array, beta: float) -> Factor:
        assert self._analysis is not None
        with single_blas_thread.lifted() if self._fill.flops > _THREADED_FLOPS else nullcontext():
            return self._analysis.factorise(matrix, beta, self._lasting)
