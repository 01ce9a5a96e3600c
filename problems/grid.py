"""Stencils on regular grids."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from .problem import Array

Offset = tuple[int, ...]


def side(n: int, dimension: int) -> int:
    """Points along each edge of a grid with about n points."""
    return max(2, round(n ** (1 / dimension)))


def dirichlet_energy(u: Array, dimension: int) -> float:
    """Half the sum of squared differences along the first `dimension` axes, with zeros outside."""
    total = 0.0
    for axis in range(dimension):
        for jump in (np.diff(u, axis=axis), u.take([0, -1], axis=axis)):
            total += float(np.vdot(jump, jump))
    return total / 2


def subtract_neighbours(out: Array, u: Array, dimension: int) -> Array:
    """Add the off-diagonal part of the negative Laplacian of u to `out`, in place."""
    for axis in range(dimension):
        target, source = out.swapaxes(0, axis), u.swapaxes(0, axis)
        target[1:] -= source[:-1]
        target[:-1] -= source[1:]
    return out


def neighbour_offsets(dimension: int) -> list[Offset]:
    """One step forward along each axis."""
    return [tuple(int(i == axis) for i in range(dimension)) for axis in range(dimension)]


def overlap(shape: Offset, offset: Offset) -> tuple[slice, ...]:
    """The points whose neighbour at `offset` is on the grid."""
    return tuple(slice(max(0, -o), max(0, m - max(0, o))) for m, o in zip(shape, offset, strict=True))


def _opposite(offset: Offset) -> Offset:
    return tuple(-o for o in offset)


class Stencil:
    """The CSR pattern that couples each point with itself and its neighbours at ± each offset.

    The pattern is built on first use, so that a matrix-free run does not pay for it.
    """

    def __init__(self, shape: Offset, offsets: Iterable[Offset]) -> None:
        self.shape, self.n, self.centre = shape, math.prod(shape), (0,) * len(shape)
        self.offsets = sorted({self.centre, *(o for one in offsets for o in (one, _opposite(one)))})

    def matrix(self, diagonal: Array, couplings: Mapping[Offset, Array | float]) -> csr_array:
        """The symmetric matrix whose entries at each offset are given on `overlap(shape, offset)`."""
        table = np.empty((len(self.offsets), *self.shape))
        for offset, values in {self.centre: diagonal, **couplings}.items():
            for o in {offset, _opposite(offset)}:
                table[self.offsets.index(o)][overlap(self.shape, o)] = values
        return self._csr(table.reshape(-1, self.n).T[self._pattern[0]])

    def uniform_matrix(self, diagonal: Array, coupling: float) -> csr_array:
        """The matrix whose off-diagonal entries are all equal."""
        data = np.full(len(self._pattern[1]), coupling)
        data[self._diagonal_positions] = diagonal.ravel()
        return self._csr(data)

    def _csr(self, data: Array) -> csr_array:
        return csr_array((data, *self._pattern[1:]), shape=(self.n, self.n))

    @cached_property
    def _pattern(self) -> tuple[NDArray[np.bool_], NDArray[np.int32], NDArray[np.int32]]:
        """Which neighbours each point has, then the CSR indices and row pointers."""
        present = np.zeros((*self.shape, len(self.offsets)), dtype=bool)
        for k, offset in enumerate(self.offsets):
            present[..., k][overlap(self.shape, offset)] = True
        rows = present.reshape(self.n, -1)
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        steps = (np.array(self.offsets) @ strides).astype(np.int32)
        indptr = np.zeros(self.n + 1, dtype=np.int32)
        np.cumsum(rows.sum(axis=1), out=indptr[1:])
        return rows, (np.arange(self.n, dtype=np.int32)[:, None] + steps)[rows], indptr

    @cached_property
    def _diagonal_positions(self) -> NDArray[np.intp]:
        rows, _, indptr = self._pattern
        return indptr[:-1] + rows[:, : self.offsets.index(self.centre)].sum(axis=1)
