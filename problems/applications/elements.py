"""Sums over elements, each of which reads a few nodes."""

import numpy as np
from scipy.sparse import csr_array

from ..problem import Array
from ..sums import Indices, Sums


class Elements:
    """`dofs` has a row of indices into `start` for each element. What is `fixed` keeps its starting value."""

    def __init__(self, dofs: Indices, start: Array, fixed: Indices | None = None) -> None:
        self._dofs, self._start = dofs, start.ravel()
        self._free = np.delete(np.arange(start.size), [] if fixed is None else fixed.ravel())
        self.x0 = self._start[self._free]
        unknown = np.full(start.size, -1)
        unknown[self._free] = np.arange(self.x0.size)
        self._sums = Sums(unknown[dofs][:, :, None], unknown[dofs][:, None], (self.x0.size,) * 2)

    def gather(self, x: Array) -> Array:
        values = self._start.copy()
        values[self._free] = x
        return values[self._dofs]

    def vector(self, local: Array) -> Array:
        return np.bincount(self._dofs.ravel(), local.ravel(), self._start.size)[self._free].astype(
            float, copy=False
        )

    def matrix(self, local: Array) -> csr_array:
        return self._sums(local)


def dofs_of(nodes: Indices, width: int) -> Indices:
    """For each row of nodes, the indices of their `width` values, node by node."""
    return (width * nodes[..., None] + np.arange(width)).reshape(len(nodes), -1)


def outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]


def pull_back(B: Array, H: Array) -> Array:
    """BᵀHB, for each element."""
    return B.swapaxes(-1, -2) @ H @ B
