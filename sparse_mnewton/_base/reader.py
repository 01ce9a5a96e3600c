"""Users' symmetric matrices and operators, checked and brought to the form that the stages use."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .derived import decoupled_dense, restricted
from .inputs import as_operator, is_petsc, user_map
from .meter import Meter
from .operator import Operator
from .pattern import Pattern
from .space import Space
from .types import ROUNDING, Mask, Vector

_ASYMMETRY = 1e-3  # relative. Less than this is taken for inexact arithmetic, such as differences.
_TESTED = 1, 8, 64, 512  # the operators that pay two products for a test of symmetry: ever fewer
_COUPLED = 1e3  # times rounding. Weaker coupling could not have shown an asymmetry.


class OperatorReader:
    """Reads a sequence of the user's matrices, and repeats no work while their pattern holds."""

    def __init__(self, space: Space, name: str, dense: bool = False, meter: Meter | None = None) -> None:
        """With `dense`, sparse matrices are made dense, which saves time when they are small."""
        self._space, self._name, self._dense = space, name, dense
        self._pattern: Pattern | None = None
        self._symmetric = False  # a matrix of this pattern, not merely diagonal, has passed the test
        self._reads, self._meter = 0, meter or Meter(space.comm)
        self.negligible = 0.0  # An entry this small may be nothing but rounding, and so have any asymmetry.
        self.is_matrix_free: bool | None = None  # the last one that was read

    def read(self, value: Any, free: Mask | None = None) -> Operator:
        """The rows and columns of unknowns that are not `free` are ignored."""
        space = self._space
        with space.comm.together():
            if is_petsc(value):
                from .petsc import entries_of, mat_product

                operator = Operator(mat_product(value, space, self._name))
            else:
                operator = self._wrap(as_operator(value, space.shape, self._name), free)
        if is_petsc(value):
            operator.matrix = entries_of(value)
        elif space.comm.distributed:
            operator.matrix = operator.pattern = None  # They describe only one rank's diagonal block.
        self.is_matrix_free = operator.matrix is None
        if self.is_matrix_free:
            operator.product = partial(self._meter.call, "hessp", operator.product)
        return self.checked(operator, free)

    def checked(self, operator: Operator, free: Mask | None = None) -> Operator:
        """The operator among the `free` unknowns, after a symmetry test where one is due."""
        if free is not None:
            operator = restricted(operator, free, self._space)
        self._reads += 1
        if isinstance(operator.matrix, np.ndarray):
            return operator
        if sparse.issparse(operator.matrix):
            if not self._symmetric:
                self._symmetric = self._test_sparse(operator.matrix)
        elif self._reads in _TESTED:
            _require_symmetry(operator, self._space, self._name, self.negligible)
        return operator

    def _wrap(self, value: Any, free: Mask | None) -> Operator:
        if sparse.issparse(value) and self._dense:
            value = value.toarray()
        elif sparse.issparse(value):
            matrix = self._canonical(value)
            return Operator(self._space.kernels.product(matrix), matrix, self._pattern)
        if not isinstance(value, np.ndarray):
            return Operator(user_map(value.matvec, self._space, self._name))
        value = value if free is None else decoupled_dense(value, free)
        skew = value - value.T
        if not skew.any():
            return Operator(value.dot, value)
        largest = np.abs(skew).max()
        if largest > self.negligible and (largest > _ASYMMETRY * np.abs(value).max() or _one_triangle(value)):
            raise _asymmetry_error(self._name)
        matrix = value - skew / 2
        return Operator(matrix.dot, matrix)

    def _canonical(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Sorted and without duplicates, on index arrays of our own."""
        if not self._has_pattern(matrix):
            matrix = sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=matrix.shape)
            if not matrix.has_canonical_format:  # asked of a new object: the user's flag may be stale
                matrix = matrix.copy()
                matrix.sum_duplicates()
            if not self._has_pattern(matrix):
                self._pattern, self._symmetric = Pattern(matrix), False
        assert self._pattern is not None
        return self._pattern.filled(np.ascontiguousarray(matrix.data))

    def _has_pattern(self, matrix: sparse.csr_array) -> bool:
        return self._pattern is not None and self._pattern.fits(matrix)

    def _test_sparse(self, matrix: sparse.csr_array) -> bool:
        """Compare the off-diagonal parts of Av and Aᵀv. False if there are none to compare."""
        v = self._space.rng.uniform(-1, 1, matrix.shape[0])
        product = matrix @ v
        rounding = max(ROUNDING * np.abs(product).max(), self.negligible)
        coupling = np.abs(product - matrix.diagonal() * v).max()
        if np.abs(product - matrix.T @ v).max() > _ASYMMETRY * coupling + rounding:
            raise _asymmetry_error(self._name)
        return bool(coupling > _COUPLED * rounding)


def _require_symmetry(operator: Operator, space: Space, name: str, negligible: float) -> None:
    """For random u and v, uᵀAv − vᵀAu is about ‖A − Aᵀ‖ and ‖Au‖ about ‖A‖, in the Frobenius norm."""
    u, v = space.random(), space.random()
    Au = operator(u)
    scale = space.max_abs(Au)
    if not 0 < scale < math.inf:
        return
    Au = Au / scale
    vAu, size, uAv = space.dots((v, Au), (Au, Au), (u, operator(v)))
    if abs(vAu - uAv / scale) > max(_ASYMMETRY * math.sqrt(size), negligible / scale * space.n):
        raise _asymmetry_error(name)


def _one_triangle(matrix: Vector) -> bool:
    if np.triu(matrix, 1).any() and np.tril(matrix, -1).any():
        return False
    return bool(np.abs(matrix - matrix.T).max() > ROUNDING * np.abs(matrix).max())


def _asymmetry_error(name: str) -> ValueError:
    return ValueError(
        f"{name} is not symmetric. If it holds one triangle only, give the full matrix; "
        "check_derivatives tests a Hessian."
    )
