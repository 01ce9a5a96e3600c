"""The loops of the assembly, compiled by numba. The elements are on the last axis, so the loops vectorise."""

from typing import Any

import numpy as np

from ..._base.kernels.compiled import compiled_loop
from ..._base.types import Vector

_LANES = 64  # This many elements are diagonalised together, which keeps them in the first-level cache.
# A matrix counts as semidefinite if adding this fraction of its trace makes it definite.
_SEMIDEFINITE = 1e-13
# With the largest entry scaled to one, Jacobi's method ends once the squares off the diagonal sum to this.
_DIAGONAL = 1e-24
_SWEEPS = 30  # It converges quadratically, and takes about six.


@compiled_loop
def scatter(
    data: Vector, indptr: Any, nodes: Any, offsets: Any, width: int, values: Vector, squares: bool
) -> None:
    """Add each element's matrix A to the data, or with `squares` its AᵀA."""
    count, size = nodes.shape
    rows, columns = values.shape[0], size * width
    A, row, places = np.empty((rows, columns)), np.empty(columns), np.empty(columns, np.uint64)
    for e in range(count):
        for r in range(rows):
            for c in range(columns):
                A[r, c] = values[r, c, e]
        for i in range(size):
            for j in range(size):
                for b in range(width):
                    places[j * width + b] = offsets[e, i, j] + b
            for a in range(width):
                k, start = i * width + a, np.uint64(indptr[nodes[e, i] * width + a])
                for c in range(columns):
                    row[c] = 0.0 if squares else A[k, c]
                for r in range(rows if squares else 0):
                    for c in range(columns):
                        row[c] += A[r, k] * A[r, c]
                for c in range(columns):
                    data[start + places[c]] += row[c]


def projected(matrices: Vector) -> Vector:
    """Each matrix with the absolute values of its eigenvalues. Those that are semidefinite are left alone."""
    result = matrices.copy()
    _take_absolute_values(result, np.flatnonzero(_is_indefinite(matrices.copy())))
    return result


@compiled_loop
def _is_indefinite(A: Vector) -> Any:
    """Whether the Cholesky factorisation of each matrix fails, under a tiny shift. It overwrites A."""
    size, count = A.shape[1:]
    shift, failed, inverse = np.zeros(count), np.zeros(count, np.bool_), np.empty(count)
    for i in range(size):
        for e in range(count):
            shift[e] += _SEMIDEFINITE * abs(A[i, i, e])
    for k in range(size):
        for e in range(count):
            pivot = A[k, k, e] + shift[e]
            failed[e] |= not pivot > 0
            inverse[e] = 1 / pivot if pivot > 0 else 0.0
        for i in range(k + 1, size):
            for j in range(k + 1, i + 1):
                target, left, right = A[i, j], A[i, k], A[j, k]
                for e in range(count):
                    target[e] -= left[e] * inverse[e] * right[e]
    return failed


@compiled_loop
def _take_absolute_values(matrices: Vector, chosen: Any) -> None:
    """Replace the chosen matrices, by the cyclic Jacobi method (Golub and Van Loan, section 8.5)."""
    size = matrices.shape[0]
    A, V = np.empty((size, size, _LANES)), np.empty((size, size, _LANES))
    cos, sin, scale, off = np.empty(_LANES), np.empty(_LANES), np.empty(_LANES), np.empty(_LANES)
    entry = np.empty(_LANES)
    for first in range(0, chosen.size, _LANES):
        batch = chosen[first : first + _LANES]
        A[:], V[:], scale[:] = 0.0, 0.0, 1e-300
        for i in range(size):
            V[i, i] = 1.0
            for j in range(size):
                for e in range(batch.size):
                    A[i, j, e] = matrices[max(i, j), min(i, j), batch[e]]
                    scale[e] = max(scale[e], abs(A[i, j, e]))
        A /= scale

        for _ in range(_SWEEPS):
            off[:] = 0.0
            for p in range(size):
                for q in range(p + 1, size):
                    for e in range(_LANES):
                        off[e] += A[p, q, e] ** 2
            if off.max() <= _DIAGONAL:
                break
            # Only the upper triangle of A is kept up to date.
            for p in range(size):
                for q in range(p + 1, size):
                    pp, qq, pq = A[p, p], A[q, q], A[p, q]
                    for e in range(_LANES):
                        gap = qq[e] - pp[e]
                        root = abs(gap) + np.sqrt(gap * gap + 4 * pq[e] * pq[e]) + 1e-150
                        tan = 2 * pq[e] / (root if gap >= 0 else -root)
                        cos[e] = 1 / np.sqrt(1 + tan * tan)
                        sin[e] = tan * cos[e]
                        pp[e], qq[e], pq[e] = pp[e] - tan * pq[e], qq[e] + tan * pq[e], 0.0
                    for k in range(size):
                        if k != p and k != q:
                            u, v = A[min(k, p), max(k, p)], A[min(k, q), max(k, q)]
                            for e in range(_LANES):
                                u[e], v[e] = cos[e] * u[e] - sin[e] * v[e], sin[e] * u[e] + cos[e] * v[e]
                        u, v = V[k, p], V[k, q]
                        for e in range(_LANES):
                            u[e], v[e] = cos[e] * u[e] - sin[e] * v[e], sin[e] * u[e] + cos[e] * v[e]

        for i in range(size):
            for j in range(i + 1):
                entry[:] = 0.0
                for k in range(size):
                    for e in range(_LANES):
                        entry[e] += V[i, k, e] * abs(A[k, k, e]) * V[j, k, e]
                for e in range(batch.size):
                    matrices[i, j, batch[e]] = matrices[j, i, batch[e]] = entry[e] * scale[e]
