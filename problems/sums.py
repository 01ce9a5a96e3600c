"""Sparse matrices whose entries are sums, on a pattern that is worked out once."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from .problem import Array

Indices = NDArray[np.integer[Any]]


class Sums:
    """Term k is added to the cell (rows[k], columns[k]). A negative index drops the term."""

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        rows, columns = (each.ravel() for each in np.broadcast_arrays(rows, columns))
        beyond = shape[0] * shape[1]
        cells = np.where((rows < 0) | (columns < 0), beyond, rows.astype(np.int64) * shape[1] + columns)
        cells, self._slots = np.unique(cells, return_inverse=True)
        cells = cells[cells < beyond]
        self.shape = shape
        self.indices = (cells % shape[1]).astype(np.int32)
        self.indptr = np.searchsorted(cells, shape[1] * np.arange(shape[0] + 1)).astype(np.int32)

    def __call__(self, terms: Array) -> csr_array:
        data = np.bincount(self._slots, terms.ravel(), self.indices.size)[: self.indices.size]
        return csr_array((data.astype(float, copy=False), self.indices, self.indptr), self.shape)


class SymmetricSums:
    """Each term is added to its cell and to the mirror image of that cell, unless the two are one."""

    def __init__(self, rows: Indices, columns: Indices, n: int) -> None:
        self._lower = lower = Sums(np.maximum(rows, columns), np.minimum(rows, columns), (n, n))
        numbered = csr_array((np.arange(1, lower.indices.size + 1), lower.indices, lower.indptr), (n, n))
        whole = numbered.maximum(numbered.T).sorted_indices()
        self._source, self._pattern = whole.data - 1, (whole.indices, whole.indptr)
        self.entries = self._source.size

    def __call__(self, terms: Array) -> csr_array:
        return csr_array((self._lower(terms).data[self._source], *self._pattern), self._lower.shape)


def pairs_in_rows(indptr: Indices, rows: Indices) -> tuple[Indices, Indices]:
    """The positions p ≥ q of all pairs of a CSR matrix's entries that share one of these rows."""

    def ranges(starts: Indices, lengths: Indices) -> Indices:
        return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)

    starts, lengths = indptr[rows].astype(np.int64), np.diff(indptr)[rows]
    entries, firsts = ranges(starts, lengths), np.repeat(starts, lengths)
    return np.repeat(entries, entries - firsts + 1), ranges(firsts, entries - firsts + 1)
