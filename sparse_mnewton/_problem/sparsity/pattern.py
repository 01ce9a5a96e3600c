"""The `hess_sparsity` argument, and the Hessian read off one product per colour."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._base.types import LinearMap
from .colouring import star_colouring
from .completeness import incomplete_row


class SparsityPattern:
    """Where the entries of an n × n Hessian may be.

    `pattern` is sparse (every stored entry counts, even a zero) or dense (the nonzeros count), and
    holds one triangle or both. The diagonal is always included. The `last` one lends its colours if it fits.
    """

    def __init__(self, pattern: object, n: int, last: "SparsityPattern | None" = None) -> None:
        self._structure = structure = _symmetric_structure(pattern, n)
        self._colour: Any = (
            last._colour if last and not (last._structure != structure).nnz else star_colouring(structure)
        )
        self.colours = int(self._colour.max()) + 1

        # Entries (i, j) and (j, i) are both read in the row of higher colour, from the lower's product.
        colour = self._colour.astype(np.min_scalar_type(self.colours))
        i, j = structure.tocoo().row, structure.indices
        self._source_row = np.where(colour[i] >= colour[j], i, j)
        source_colour = np.minimum(colour[i], colour[j])
        by_colour = np.argsort(source_colour, kind="stable").astype(structure.indptr.dtype)
        self._entries = np.split(by_colour, np.cumsum(np.bincount(source_colour))[:-1])

    def recover(self, product: LinearMap, noise: float, rng: np.random.Generator) -> sparse.csr_array:
        """Build H from `product(v)` = H v, whose relative error is roughly `noise`.

        This takes `colours` products and one to check the pattern, and a few more if that one
        raises a doubt. Non-finite products are passed on in the matrix, for the caller to judge.
        """
        structure = self._structure
        values = np.empty(structure.nnz)
        for colour, entries in enumerate(self._entries):
            values[entries] = product((self._colour == colour).astype(np.float64))[self._source_row[entries]]
        H = sparse.csr_array((values, structure.indices.copy(), structure.indptr.copy()), structure.shape)

        row = incomplete_row(H, self._source_row, product, noise, rng)
        if row is not None:
            raise ValueError(
                f"hess_sparsity misses an entry in row {row}: component {row} of the gradient depends on "
                "a variable that this row does not list. Add the entries that can be nonzero at any x "
                "(too many is harmless), or leave hess_sparsity out."
            )
        return H


def _symmetric_structure(pattern: object, n: int) -> sparse.csr_array:
    """Return pattern ∪ patternᵀ ∪ I as a canonical Boolean matrix."""
    expected = f"hess_sparsity must be a scipy.sparse matrix or a Boolean or numeric array of shape {(n, n)}"
    try:
        matrix = pattern if isinstance(pattern, sparse.sparray | sparse.spmatrix) else np.asarray(pattern)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{expected}; it could not be read as an array ({error}).") from error
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"{expected}, not {type(pattern).__name__} of dtype {matrix.dtype}.")
    if matrix.shape != (n, n):
        raise ValueError(f"{expected} to match x0, not {matrix.shape}.")

    stored = sparse.coo_array(matrix != 0 if isinstance(matrix, np.ndarray) else matrix)
    index = np.int32 if 2 * stored.nnz + n < 2**31 else np.int64
    rows = np.concatenate([stored.row, stored.col, np.arange(n)], dtype=index)
    columns = np.concatenate([stored.col, stored.row, np.arange(n)], dtype=index)
    structure = sparse.csr_array((np.ones(rows.size, dtype=bool), (rows, columns)), shape=(n, n))
    structure.sum_duplicates()
    return structure
