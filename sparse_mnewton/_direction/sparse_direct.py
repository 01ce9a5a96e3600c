"""What CHOLMOD and SuperLU share: an analysis that is kept while the pattern holds."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import sparse

from .._base.memory import TooLarge, require_memory
from .cholesky import Factor
from .fill import Fill
from .system import DirectSolver, System


class SparseDirectSolver(DirectSolver):
    bytes_per_entry: float  # of the factor, with its share of the work space
    copy_bytes = 24.0  # for each entry of the matrix: the two copies that a factorisation makes
    slowness: float  # against CHOLMOD, for the cost model

    def __init__(self) -> None:
        self._pattern: sparse.csr_array | None = None  # the analysed entries, as ones
        self._token: object = None
        self._fill = Fill(0.0, 0.0)
        self._has_room = False

    @abstractmethod
    def _analyse(self, pattern: sparse.csr_array) -> Fill: ...

    @abstractmethod
    def _factorise(self, matrix: sparse.csr_array, beta: float) -> Factor:
        """The inverse of matrix + beta I, for a matrix of exactly the analysed pattern."""

    def _improve(self, pattern: sparse.csr_array, worth: Callable[[Fill], bool]) -> Fill:
        """The fill after any dearer search for an ordering, made if its best outcome is `worth` it."""
        return self._fill

    def predict(self, system: System, worth: Callable[[Fill], bool] = lambda fill: True) -> Fill:
        """The size of the factor. Raises TooLarge if one that is `worth` making would not fit in memory."""
        self._conforming(system, worth)
        return self._fill

    def factorise(self, system: System) -> Factor:
        matrix, beta = self._conforming(system)
        try:
            return self._factorise(matrix, beta)
        except TooLarge:
            raise
        except MemoryError as error:
            raise TooLarge(
                f'The factor for linear_solver="{self.name}", of about {self._bytes() / 1e9:.2f} GB, '
                'did not fit in memory. Use linear_solver="auto", "amg" or "cg".'
            ) from error

    def _effort(self, system: System) -> tuple[float, float]:
        return system.costs.factor(self._fill, self.slowness), system.costs.solve(self._fill)

    def _conforming(
        self, system: System, worth: Callable[[Fill], bool] = lambda fill: True
    ) -> tuple[sparse.csr_array, float]:
        """The system as matrix + beta I, on the analysed pattern."""
        H = system.hessian
        if (system.space.metric is None or system.shift == 0) and sparse.issparse(H.matrix):
            matrix, beta, token = H.matrix, system.shift, H.pattern
        else:
            matrix, beta, token = system.assembled(), 0.0, None
        if token is None or token is not self._token:
            given, matrix = matrix, self._fit(matrix)
            self._token = token if matrix is given else None
        if not self._has_room:
            assert self._pattern is not None
            self._fill = self._improve(self._pattern, worth)
            if worth(self._fill):
                require_memory(self._bytes(), self.name)
                self._has_room = True
        return matrix, beta

    def _fit(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Pad the matrix with zeros to the analysed pattern, which grows if it must.

        SciPy's arithmetic drops entries that happen to be zero, so a user's pattern often flickers.
        """
        old = self._pattern
        if old is not None and _same_pattern(old, matrix):
            return matrix
        ones = sparse.csr_array((np.ones(matrix.nnz, np.int8), matrix.indices, matrix.indptr), matrix.shape)
        if old is None and matrix.diagonal().all():
            self._adopt(ones)
            return matrix
        base = sparse.eye_array(matrix.shape[0], dtype=np.int8, format="csr") if old is None else old
        union = base + 2 * ones
        if old is not None and union.nnz > max(old.nnz, 2 * (matrix.nnz + matrix.shape[0])):
            self._pattern = None  # it has moved rather than flickered
            return self._fit(matrix)
        if old is None or union.nnz > old.nnz:
            self._adopt(union.sign())
        if union.nnz == matrix.nnz:
            return matrix
        data = np.zeros(union.nnz)
        data[union.data > 1] = matrix.data
        return sparse.csr_array((data, union.indices, union.indptr), matrix.shape)

    def _adopt(self, pattern: sparse.csr_array) -> None:
        self.inverse, self._has_room = None, False
        self._pattern = self._token = None  # in case the analysis fails
        self._fill, self._pattern = self._analyse(pattern), pattern

    def _bytes(self) -> float:
        assert self._pattern is not None
        return self.bytes_per_entry * self._fill.entries + self.copy_bytes * self._pattern.nnz


def _same_pattern(a: sparse.csr_array, b: sparse.csr_array) -> bool:
    return np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)
