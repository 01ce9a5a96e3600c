"""A Cholesky factor, and the diagonal of the inverse that its entries give."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._base.types import LinearMap, Vector
from .fill import Indices

# Narrower blocks of columns would spend their time in Python. Near the leaves of the elimination tree, wider
# ones would spend it on zeros.
_LEAF_WIDTH, _WIDTH = 64, 192


@dataclass(frozen=True)
class Triangle:
    """The L for which LLᵀ is the matrix with its rows and columns in that `order`. Its rows are sorted."""

    lower: sparse.csc_array
    order: Indices

    def unordered(self, v: Vector) -> Vector:
        result = np.empty_like(v)
        result[self.order] = v
        return result


@dataclass(frozen=True)
class Factor:
    """Calling it solves with the matrix. Its `triangle` is a copy, which is made on request."""

    solve: LinearMap
    triangle: Callable[[], Triangle]

    def __call__(self, b: Vector) -> Vector:
        return self.solve(b)


def inverse_diagonal(triangle: Triangle) -> Vector:
    """Takahashi's recurrences for Z = (LLᵀ)⁻¹, by dense blocks of columns from the last to the first.

    Let a block have the columns B, and entries in the later rows R. With W = L[R, B] L[B, B]⁻¹,

        Z[R, B] = −Z[R, R] W,    Z[B, B] = L[B, B]⁻ᵀ L[B, B]⁻¹ − Wᵀ Z[R, B].

    Z[R, R] is part of the same result for the parent, the block that holds the first row of R. So only the
    results along one path of the tree are kept at a time. The arithmetic is about twice a factorisation's.
    """
    L = triangle.lower
    starts = _block_starts(L)
    rows, parents = _block_rows(L, starts)
    waiting = np.bincount(parents, minlength=len(rows) + 1)
    diagonal, place = np.empty(L.shape[0]), np.empty(L.shape[0], np.intp)
    fronts: dict[int, tuple[Indices, Vector]] = {}
    for k in reversed(range(len(rows))):
        start, stop, below, parent = starts[k], starts[k + 1], rows.pop(), parents[k]
        width, front = stop - start, np.concatenate([np.arange(start, stop), below])
        place[front] = np.arange(front.size)
        entries, columns = slice(L.indptr[start], L.indptr[stop]), np.diff(L.indptr[start : stop + 1])
        block = np.zeros((front.size, width))
        block[place[L.indices[entries]], np.repeat(np.arange(width), columns)] = L.data[entries]

        inverse = lapack.dtrtri(block[:width].T, lower=False)[0].T
        W, known = block[width:] @ inverse, np.empty((0, 0))
        if below.size:
            waiting[parent] -= 1
            its_front, its_Z = fronts[parent] if waiting[parent] else fronts.pop(parent)
            within = np.searchsorted(its_front, below)
            known = its_Z[within].take(within, axis=1)
        coupling = -(known @ W)
        if waiting[k]:
            Z = np.empty((front.size, front.size))
            Z[:width, :width] = inverse.T @ inverse - W.T @ coupling
            Z[width:, :width], Z[:width, width:], Z[width:, width:] = coupling, coupling.T, known
            fronts[k], diagonal[start:stop] = (front, Z), Z.diagonal()[:width]
        else:
            diagonal[start:stop] = (inverse * inverse).sum(axis=0) - (W * coupling).sum(axis=0)
    return triangle.unordered(diagonal)


def _block_starts(L: sparse.csc_array) -> list[int]:
    """Any partition gives the right answer. A good one joins only columns that have much the same rows.

    Those are the columns of a small subtree, those of small subtrees with one parent, and a column with a
    parent that follows closely.
    """
    n, first = L.shape[0], L.indptr[:-1]
    has_parent = np.diff(L.indptr) > 1
    parent = np.where(has_parent, L.indices[first + has_parent], n)
    sizes = [1] * n + [_LEAF_WIDTH]
    for column, above in enumerate(parent.tolist()):
        sizes[above] += sizes[column]
    is_small = np.array(sizes) <= _LEAF_WIDTH
    ends = np.flatnonzero(~is_small[parent])  # No block should end inside a small subtree.
    starts, last, above = [0], -1, 0
    for end, its_parent, is_leaf in zip(
        *(a.tolist() for a in (ends, parent[ends], is_small[ends])), strict=True
    ):
        is_wide = L.indptr[end + 1] - L.indptr[end] > _WIDTH and not is_leaf
        limit = starts[-1] + (_WIDTH if is_wide else _LEAF_WIDTH)
        is_related = above < limit or (is_leaf and above == its_parent)  # to the block that ends at `last`
        if last >= 0 and not (end < limit and is_related):
            starts.append(last + 1)
        last, above = end, its_parent
    return [*starts, n]


def _block_rows(L: sparse.csc_array, starts: list[int]) -> tuple[list[Indices], list[int]]:
    """Each block's later rows, with those of its children, and its parent. A root's is one past the last."""
    count = len(starts) - 1
    block_of, seen = np.repeat(np.arange(count), np.diff(starts)), np.empty(L.shape[0], np.intp)
    rows: list[Indices] = []
    parents: list[int] = []
    inherited: dict[int, list[Indices]] = {}
    for k, (start, stop) in enumerate(pairwise(starts)):
        found = np.concatenate([L.indices[L.indptr[start] : L.indptr[stop]], *inherited.pop(k, ())])
        found = found[found >= stop]
        seen[found] = numbers = np.arange(found.size)  # This finds the distinct rows without sorting all.
        rows.append(np.sort(found[seen[found] == numbers]))
        parents.append(int(block_of[rows[k][0]]) if found.size else count)
        inherited.setdefault(parents[k], []).append(rows[k])
    return rows, parents
