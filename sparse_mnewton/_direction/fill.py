"""The size of a Cholesky factor, predicted from the pattern."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

Indices = NDArray[np.integer[Any]]
_DENSE_ROW = 10  # entries over √n, from which a row counts as dense: AMD's own rule
_PER_SEPARATOR = 30  # the factor over its top separator's block, in entries and in flops, measured on meshes
_LEAF_ENTRIES, _LEAF_FLOPS = 5, 100  # for each entry of the matrix, which rule where separators are small


@dataclass(frozen=True)
class Fill:
    entries: float
    flops: float

    @classmethod
    def from_counts(cls, counts: Indices) -> "Fill":
        """From the number of entries in each column of the factor."""
        columns = counts.astype(np.float64)
        return cls(float(columns.sum()), float(np.square(columns).sum()))


def envelope(matrix: sparse.csr_array) -> Fill:
    """An upper bound for the order as given: fill stays between each row's first entry and the diagonal."""
    n = matrix.shape[0]
    opened = np.cumsum(np.bincount(_first_columns(matrix), minlength=n))
    return Fill.from_counts(opened - np.arange(n))


def dense_rows(matrix: sparse.csr_array) -> NDArray[np.bool_]:
    return np.diff(matrix.indptr) > _DENSE_ROW * np.sqrt(matrix.shape[0])


def dissection_estimate(matrix: sparse.csr_array) -> Fill:
    """A rough figure for a good ordering, when none is at hand.

    Once dense rows are set aside, the widest front of a breadth-first order is about the size of the top
    separator, whose dense block is a fixed share of the factor on meshes in two and three dimensions.
    """
    n = matrix.shape[0]
    kept = np.flatnonzero(~dense_rows(matrix))
    if kept.size == 0:
        return Fill(n * n / 2, n**3 / 3)
    graph = matrix if kept.size == n else matrix[kept][:, kept]
    order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    banded = envelope(graph[order][:, order].sorted_indices())
    width, border = banded.flops / banded.entries, n - kept.size
    entries = min(banded.entries, _PER_SEPARATOR * width**2 + _LEAF_ENTRIES * matrix.nnz) + border * n
    return Fill(
        entries, min(banded.flops, _PER_SEPARATOR * width**3 + _LEAF_FLOPS * matrix.nnz) + border * entries
    )


def column_counts(matrix: sparse.csr_array, order: Indices) -> Indices:
    """The exact column counts of the factor, for an order that is a postorder of its elimination tree.

    Row i of the factor is the union of the tree's paths from row i's entries up to i. Each entry adds a
    path, and the lowest common ancestor of two neighbouring entries takes the shared part off again
    (Gilbert, Ng and Peyton, 1994). In a postorder every subtree is a range, so that sums over subtrees are
    differences of one cumulative sum.
    """
    n = matrix.shape[0]
    position = np.empty_like(order)
    position[order] = np.arange(n)
    rows, columns = np.repeat(position, np.diff(matrix.indptr)), position[matrix.indices]
    below, own = columns < rows, np.arange(n, dtype=order.dtype)
    rows, columns = np.concatenate([rows[below], own]), np.concatenate([columns[below], own])
    lower = sparse.csr_array((np.ones(rows.size, dtype=bool), (rows, columns)), shape=(n, n))
    first, parent = _subtrees(_first_columns(lower))

    has_next = np.ones(lower.nnz, dtype=bool)
    has_next[lower.indptr[1:] - 1] = False
    left, right = lower.indices[has_next], lower.indices[1:][has_next[:-1]]
    ancestors = _common_ancestors(first, parent, left, right)
    change = np.bincount(lower.indices, minlength=n + 1)
    change -= np.bincount(np.concatenate([ancestors, parent[:n]]), minlength=n + 1)
    total = np.concatenate([[0], np.cumsum(change)])
    return total[1 : n + 1] - total[first[:n]]


def _first_columns(matrix: sparse.csr_array) -> Indices:
    first = np.arange(matrix.shape[0])
    filled = np.diff(matrix.indptr) > 0
    if filled.all():
        return np.minimum(first, matrix.indices.take(matrix.indptr[:-1]), out=first)
    first[filled] = np.minimum(first[filled], matrix.indices[matrix.indptr[:-1][filled]])
    return first


def _subtrees(first_columns: Indices) -> tuple[Indices, Indices]:
    """Each node's first descendant and its parent. Node n is the root above all trees."""
    n = first_columns.size
    first, parent = list(range(n + 1)), [n] * (n + 1)
    for node, reach in enumerate(first_columns.tolist()):
        start = node
        while start > reach:  # adopt the finished subtrees that this row touches
            parent[start - 1] = node
            start = first[start - 1]
        first[node] = start
    first[n] = 0
    return np.array(first, dtype=np.int32), np.array(parent, dtype=np.int32)


def _common_ancestors(first: Indices, parent: Indices, left: Indices, right: Indices) -> Indices:
    """For each left < right, the lowest ancestor of right whose subtree reaches back to left."""
    ancestors = right.copy()
    apart = np.flatnonzero(first[right] > left)
    node, left = right[apart], left[apart]
    jumps = [parent]  # to the ancestors 1, 2, 4, ... levels up
    while (first[jumps[-1][node]] > left).any():
        jumps.append(jumps[-1][jumps[-1]])
    for jump in reversed(jumps):
        higher = jump[node]
        node = np.where(first[higher] > left, higher, node)
    ancestors[apart] = parent[node]
    return ancestors
