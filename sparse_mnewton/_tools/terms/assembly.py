"""The sum of the elements' matrices, on a sparse pattern that is found once."""

from collections.abc import Sequence
from functools import cached_property
from types import ModuleType

import numpy as np
from scipy import sparse

from ..._base.extras import optional
from ..._base.types import Vector

# With fewer entries in all the elements' matrices, numba would not repay its start-up.
_COMPILED_FROM = 100_000
_JACOBI = 30  # LAPACK is quicker than the compiled loops on elements with more unknowns.
_LOOKUPS = 2**22  # This many pairs of nodes are looked up at a time, which bounds the memory.


class Assembly:
    """Two nodes that share an element share a dense block of the matrix.

    The arrays of element matrices have the elements on their last axis.
    """

    def __init__(self, nodes: Sequence[np.ndarray], count: int, width: int) -> None:
        """`nodes` has an array for each term, with a row for each element. There are `count` nodes."""
        self._nodes, self._width = nodes, width
        ends = np.cumsum(np.concatenate([[0], *(np.full(len(each), each.shape[1]) for each in nodes)]))
        columns = np.concatenate([each.ravel() for each in nodes])
        incidence = sparse.csr_array((np.ones(columns.size, bool), columns, ends), (ends.size - 1, count))
        graph = incidence.T.tocsr() @ incidence + sparse.eye_array(count, dtype=bool, format="csr")
        graph.sort_indices()
        pattern = sparse.bsr_array(
            (np.ones((graph.nnz, width, width), bool), graph.indices, graph.indptr), (count * width,) * 2
        ).tocsr()
        integer = np.int32 if pattern.nnz <= np.iinfo(np.int32).max else np.int64
        self._indices, self._indptr = pattern.indices.astype(integer), pattern.indptr.astype(integer)

        # For each pair of an element's nodes, this is the column of their block within the first one's rows.
        keys = np.repeat(count * np.arange(count), np.diff(graph.indptr)) + graph.indices
        self._offsets = [width * _look_up(keys, graph.indptr, each) for each in nodes]
        self._is_large = sum(each.size for each in self._offsets) * width**2 >= _COMPILED_FROM

    @cached_property
    def _kept_places(self) -> dict[tuple[int, int], np.ndarray]:
        """It is made on first use, because a problem from an older pickle does not have it."""
        return {}

    def zeros(self) -> sparse.csr_array:
        size = self._indptr.size - 1
        return sparse.csr_array(
            (np.zeros(self._indices.size), self._indices.copy(), self._indptr.copy()), (size, size)
        )

    def add(self, total: sparse.csr_array, term: int, elements: slice, values: Vector, squares: bool) -> None:
        """Add each element's matrix A, or with `squares` its AᵀA."""
        if compiled := self._compiled():
            layout = self._indptr, self._nodes[term][elements], self._offsets[term][elements], self._width
            compiled.scatter(total.data, *layout, np.ascontiguousarray(values), squares)
            return
        matrices = np.einsum("rie,rje->ije", values, values) if squares else values
        np.add.at(total.data, self._places(term, elements), matrices.ravel())

    def _places(self, term: int, elements: slice) -> np.ndarray:
        """Where the entries of those elements' matrices go in the data. A small problem keeps them."""
        if (places := self._kept_places.get((term, elements.start))) is None:
            nodes, offsets = self._nodes[term][elements], self._offsets[term][elements]
            within = np.arange(self._width)
            starts = self._indptr[nodes[:, :, None].astype(np.intp) * self._width + within]
            places = starts[:, :, :, None, None] + offsets[:, :, None, :, None] + within
            places = np.moveaxis(places, 0, -1).ravel()
            if not self._is_large:
                self._kept_places[term, elements.start] = places
        return places

    def projected(self, matrices: Vector) -> Vector:
        """Each matrix with the absolute values of its eigenvalues. Clamping them at zero takes more steps."""
        if not np.isfinite(matrices).all():
            return matrices
        if len(matrices) <= _JACOBI and (compiled := self._compiled()):
            return compiled.projected(np.ascontiguousarray(matrices))
        values, vectors = np.linalg.eigh(np.moveaxis(matrices, -1, 0))
        return np.moveaxis((vectors * abs(values)[:, None]) @ vectors.transpose(0, 2, 1), 0, -1)

    def _compiled(self) -> ModuleType | None:
        if not self._is_large or optional("numba") is None:
            return None
        from . import compiled

        return compiled


def _look_up(keys: np.ndarray, indptr: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """For all pairs of nodes in each element, the place of the second in the first one's row of the graph."""
    count, size = nodes.shape
    places, step = np.empty((count, size, size), np.int32), max(_LOOKUPS // size**2, 1)
    for first in range(0, count, step):
        some = nodes[first : first + step].astype(np.int64)
        found = np.searchsorted(keys, (indptr.size - 1) * some[:, :, None] + some[:, None])
        places[first : first + step] = found - indptr[some][:, :, None]
    return places
