"""`linear_solver="superlu"`: SciPy's sparse LU, made to act as LDLᵀ."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._base.types import LinearMap
from .fill import Fill, dense_rows, dissection_estimate
from .sparse_direct import SparseDirectSolver
from .system import Indefinite


class SuperLuSolver(SparseDirectSolver):
    name = "superlu"
    bytes_per_entry = 50.0  # L and U, and the copies from which the pivots are read
    slowness = 4.0

    def _analyse(self, pattern: sparse.csr_array) -> Fill:
        return dissection_estimate(pattern)

    def _factorise(self, matrix: sparse.csr_array, beta: float) -> LinearMap:
        shifted = (matrix + beta * sparse.eye_array(matrix.shape[0], format="csr")).T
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
        return factor.solve
