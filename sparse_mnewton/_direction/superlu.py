"""`linear_solver="superlu"`: SciPy's sparse LU, made to act as LDLᵀ."""

import functools
import logging
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._base.memory import require_narrow_indices
from .cholesky import Factor, Triangle
from .fill import Fill, dense_rows, dissection_estimate
from .sparse_direct import SparseDirectSolver
from .system import Indefinite

INSTALL_CHOLMOD = (
    'In a checkout of sparse_mnewton, `pip install ".[cvxopt]"` gives CHOLMOD with no compiler (GPL-3), '
    'and `pip install ".[cholmod]"` builds scikit-sparse.'
)
_LARGE = 100_000  # entries of a matrix, below which any factoriser is too quick to be worth a word


def note_fallback(matrix: sparse.csr_array) -> None:
    """For a matrix that SuperLU factorises only because CHOLMOD is missing."""
    if matrix.nnz >= _LARGE:
        _advise_once()


@functools.cache
def _advise_once() -> None:
    # Logged, because a warning would end a sound run where warnings are errors.
    logging.getLogger("sparse_mnewton").warning(
        "sparse_mnewton is factorising with SuperLU, because the faster CHOLMOD is not installed. %s",
        INSTALL_CHOLMOD,
    )


class SuperLuSolver(SparseDirectSolver):
    name = "superlu"
    bytes_per_entry = 50.0  # L and U, and the copies from which the pivots are read
    slowness = 4.0

    def __init__(self, is_fallback: bool = False) -> None:
        super().__init__()
        self._is_fallback = is_fallback

    def _analyse(self, pattern: sparse.csr_array) -> Fill:
        require_narrow_indices(pattern, "SuperLU")
        return dissection_estimate(pattern)

    def _factorise(self, matrix: sparse.csr_array, beta: float) -> Factor:
        shifted = (matrix + beta * sparse.eye_array(matrix.shape[0], format="csr")).T
        # SuperLU writes out of bounds if the pattern alone makes a matrix singular. A diagonal prevents it.
        if not (shifted.diagonal() > 0).all():
            raise Indefinite()
        if self._is_fallback:
            note_fallback(matrix)
        # Minimum degree takes quadratic time on a dense row. COLAMD sets such rows aside.
        ordering = "COLAMD" if dense_rows(matrix).any() else "MMD_AT_PLUS_A"
        try:
            factor = splu(shifted, ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            if "singular" in str(error):
                raise Indefinite() from None
            raise MemoryError(str(error)) from error
        # With every pivot on the diagonal, their signs are those of the eigenvalues.
        if not (np.array_equal(factor.perm_r, factor.perm_c) and (factor.U.diagonal() > 0).all()):
            raise Indefinite()
        return Factor(factor.solve, functools.partial(_triangle, factor))


def _triangle(factor: Any) -> Triangle:
    lower = sparse.csc_array(factor.L @ sparse.diags_array(np.sqrt(factor.U.diagonal())))
    return Triangle(lower.sorted_indices(), np.argsort(factor.perm_c))
