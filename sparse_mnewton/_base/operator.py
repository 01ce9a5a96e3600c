"""A symmetric operator in the one form that the stages use, whatever form the user gave."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .inputs import is_petsc
from .space import Space
from .types import EPS, LinearMap, Mask, Vector

_SIGNIFICANT, _MARGIN = 1e-13, 10  # well above the rounding of a norm's worth of terms, and above any noise


class Pattern:
    """The index arrays of a canonical CSR matrix, shared by all matrices for as long as they hold."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        index = np.int32 if max(matrix.nnz, matrix.shape[0]) < 2**31 else np.int64
        self.indices, self.indptr = matrix.indices.astype(index), matrix.indptr.astype(index)

    def fits(self, matrix: sparse.csr_array) -> bool:
        return np.array_equal(self.indptr, matrix.indptr) and np.array_equal(self.indices, matrix.indices)

    def filled(self, data: Vector) -> sparse.csr_array:
        matrix = sparse.csr_array((data, self.indices, self.indptr), shape=(self.indptr.size - 1,) * 2)
        matrix.has_canonical_format = True
        return matrix

    @cached_property
    def diagonal(self) -> Any:
        """Where the diagonal's entries are in the data, or None unless all are stored."""
        rows = np.repeat(np.arange(self.indptr.size - 1, dtype=self.indices.dtype), np.diff(self.indptr))
        positions = np.flatnonzero(rows == self.indices)
        return positions if positions.size == self.indptr.size - 1 else None


@dataclass
class Operator:
    """Products always, and the entries where they exist."""

    product: LinearMap  # its result is valid until the next product, and must not be written to
    matrix: Any = None  # canonical CSR, a dense array, a PETSc AIJ Mat, or None
    pattern: Pattern | None = None
    noise: float = EPS  # the relative error of a product
    count: int = 0
    rescale: Callable[[Vector], None] | None = None  # tells differences the unknowns' natural lengths
    free: Mask | None = None  # the unknowns that it acts on. The others' rows are decoupled.
    whole: "Operator | None" = None  # the operator that it was restricted from
    added: Vector | None = None  # to its diagonal since

    def __call__(self, v: Vector) -> Vector:
        self.count += 1
        return self.product(v)

    @property
    def doubt(self) -> float:
        """The share of its norm, below which curvature may be error."""
        return max(_SIGNIFICANT, _MARGIN * self.noise)

    @property
    def diagonal(self) -> Vector:
        """Of an operator that has entries; not to be written to. Keeping it would raise multigrid's peak."""
        if is_petsc(self.matrix):
            from .petsc import diagonal_of

            return diagonal_of(self.matrix)
        return self.matrix.diagonal()

    def plus_diagonal(self, added: Vector) -> "Operator":
        """A new operator. Its products count as this one's."""
        pattern = None
        if self.matrix is None:
            matrix = None
        elif is_petsc(self.matrix):
            from .petsc import plus_diagonal

            matrix = plus_diagonal(self.matrix, added)
        elif isinstance(self.matrix, np.ndarray):
            matrix = self.matrix + np.diag(added)
        elif self.pattern and self.pattern.diagonal is not None:
            pattern, data = self.pattern, self.matrix.data.copy()
            data[pattern.diagonal] += added
            matrix = pattern.filled(data)
        else:
            matrix = self.matrix + sparse.diags_array(added, format="csr")
        total = None if self.whole is None else added if self.added is None else self.added + added
        return Operator(
            lambda v: self(v) + added * v, matrix, pattern, self.noise, 0, None, self.free, self.whole, total
        )

    def restricted(self, free: Mask, space: Space) -> "Operator":
        """Among the `free` unknowns, whatever the others' rows and columns hold. The pattern stays.

        Those get a diagonal entry from within the spectrum, so that no solver or estimate minds them.
        """
        matrix, pattern = None, None

        def product(v: Vector) -> Vector:
            return np.where(free, self(np.where(free, v, 0.0)), 0.0)

        def counted(v: Vector) -> Vector:
            self.count += 1
            return apply(v)

        if self.matrix is not None:
            total, count = space.sum(float(abs(self.diagonal[free]).sum()), float(free.sum()))
            filler = total / count if total else 1.0
            if is_petsc(self.matrix):
                from .petsc import decoupled, on_slices

                matrix = decoupled(self.matrix, free, filler)
                apply = on_slices(matrix.mult, matrix)
            elif isinstance(self.matrix, np.ndarray):
                apply = (matrix := decoupled_dense(self.matrix, free)).dot
            else:
                matrix, pattern = _decoupled_sparse(self.matrix, self.pattern, free, filler)
                apply = space.kernels.product(matrix)
        chosen = product if matrix is None else counted
        return Operator(chosen, matrix, pattern, self.noise, 0, self.rescale, free, self)

    def to_dense(self, n: int) -> Vector:
        """The entries of a small operator."""
        if sparse.issparse(self.matrix):
            return self.matrix.toarray()
        if isinstance(self.matrix, np.ndarray):
            return self.matrix
        if self.whole is None or self.free is None:
            columns = np.array([self(unit).copy() for unit in np.eye(n)])
            self.matrix = (columns + columns.T) / 2
        else:
            self.matrix = decoupled_dense(self.whole.to_dense(n), self.free)
            self.matrix.flat[:: n + 1] += 0.0 if self.added is None else self.added
        self.product = self.matrix.dot
        return self.matrix


def decoupled_dense(matrix: Vector, free: Mask) -> Vector:
    matrix, held = np.where(np.outer(free, free), matrix, 0.0), np.flatnonzero(~free)
    matrix[held, held] = abs(matrix.diagonal()).sum() / max(free.sum(), 1) or 1.0
    return matrix


def _decoupled_sparse(
    matrix: sparse.csr_array, pattern: Pattern | None, free: Mask, filler: float
) -> tuple[sparse.csr_array, Pattern | None]:
    kept = np.repeat(free, np.diff(matrix.indptr))
    kept &= free[matrix.indices]
    data = np.where(kept, matrix.data, 0.0)
    if pattern and pattern.diagonal is not None:
        data[pattern.diagonal[~free]] = filler
        return pattern.filled(data), pattern
    coupled = sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
    return coupled + sparse.diags_array(filler * ~free, format="csr"), None


def metric_on_face(space: Space) -> Operator:
    """The space's metric, decoupled as the Hessian is."""
    assert space.metric is not None
    M, free = Operator(space.metric.apply, space.metric.matrix), space.face.free
    return M if free is None or not space.has_user_metric else M.restricted(free, space)
