"""Operators that are derived from another: with a diagonal added, restricted to a face, or made dense."""

import numpy as np
from scipy import sparse

from .inputs import is_petsc
from .operator import Operator
from .pattern import Pattern
from .space import Space
from .types import Mask, Vector


def plus_diagonal(H: Operator, added: Vector) -> Operator:
    """A new operator, whose products count as those of H."""
    pattern = None
    if H.matrix is None:
        matrix = None
    elif is_petsc(H.matrix):
        from . import petsc

        matrix = petsc.plus_diagonal(H.matrix, added)
    elif isinstance(H.matrix, np.ndarray):
        matrix = H.matrix + np.diag(added)
    elif H.pattern and H.pattern.diagonal is not None:
        pattern, data = H.pattern, H.matrix.data.copy()
        data[pattern.diagonal] += added
        matrix = pattern.filled(data)
    else:
        matrix = H.matrix + sparse.diags_array(added, format="csr")
    total = added if H.added is None else H.added + added
    return Operator(
        lambda v: H(v) + added * v, matrix, pattern, H.noise, 0, None, H.free, H.whole or H, total
    )


def restricted(H: Operator, free: Mask, space: Space) -> Operator:
    """Among the `free` unknowns, whatever the others' rows and columns hold. The pattern stays.

    Those get a diagonal entry from within the spectrum, so that no solver or estimate minds them.
    """
    matrix, pattern = None, None

    def product(v: Vector) -> Vector:
        return np.where(free, H(np.where(free, v, 0.0)), 0.0)

    def counted(v: Vector) -> Vector:
        H.count += 1
        return apply(v)

    def filler() -> float:
        total, count = space.comm.sum(float(abs(H.diagonal).sum(where=free)), float(np.count_nonzero(free)))
        return total / count if total else 1.0

    if H.matrix is not None:
        if is_petsc(H.matrix):
            from .petsc import decoupled, on_slices

            matrix = decoupled(H.matrix, free, filler())
            apply = on_slices(matrix.mult, matrix)
        elif isinstance(H.matrix, np.ndarray):
            apply = (matrix := decoupled_dense(H.matrix, free)).dot
        elif H.decoupled_for is not None and np.array_equal(H.decoupled_for, free):
            matrix, pattern, apply = H.matrix, H.pattern, H.product
        else:
            matrix, pattern = _decoupled_sparse(H.matrix, H.pattern, free, filler())
            apply = space.kernels.product(matrix)
    chosen = product if matrix is None else counted
    return Operator(chosen, matrix, pattern, H.noise, 0, H.rescale, free, H, decoupled_for=free)


def to_dense(H: Operator, n: int) -> Vector:
    """The entries of a small operator, which it keeps from now on."""
    if sparse.issparse(H.matrix):
        return H.matrix.toarray()
    if isinstance(H.matrix, np.ndarray):
        return H.matrix
    if H.whole is None or H.free is None:
        columns = np.array([H(unit).copy() for unit in np.eye(n)])
        H.matrix = (columns + columns.T) / 2
    else:
        H.matrix = decoupled_dense(to_dense(H.whole, n), H.free)
        H.matrix.flat[:: n + 1] += 0.0 if H.added is None else H.added
    H.product = H.matrix.dot
    return H.matrix


def decoupled_dense(matrix: Vector, free: Mask) -> Vector:
    matrix, held = np.where(np.outer(free, free), matrix, 0.0), np.flatnonzero(~free)
    matrix[held, held] = abs(matrix.diagonal()).sum() / max(free.sum(), 1) or 1.0
    return matrix


def _decoupled_sparse(
    matrix: sparse.csr_array, pattern: Pattern | None, free: Mask, filler: float
) -> tuple[sparse.csr_array, Pattern | None]:
    kept = np.repeat(free, np.diff(matrix.indptr))
    kept &= free.take(matrix.indices)
    data = matrix.data * kept  # This is quicker than selecting, but leaves what is not finite.
    if not np.isfinite(data.sum()):
        data = np.where(kept, matrix.data, 0.0)
    if pattern and pattern.diagonal is not None:
        data[pattern.diagonal[~free]] = filler
        return pattern.filled(data), pattern
    coupled = sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
    return coupled + sparse.diags_array(filler * ~free, format="csr"), None


def metric_on_face(space: Space) -> Operator:
    """The space's metric, decoupled as the Hessian is."""
    assert space.metric is not None
    M, free = Operator(space.metric.apply, space.metric.matrix), space.free
    return M if free is None or not space.has_user_metric else restricted(M, free, space)
