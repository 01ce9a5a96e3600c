"""The kernels in NumPy. They define what the fused ones must compute."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.blas import daxpy
from scipy.sparse import csr_array

from ..types import LinearMap, Vector

_VECTOR_WORK = 3.5  # the measured cost of CG for each unknown, in entries of a product
# BLAS updates a vector in one pass, where NumPy takes two. Beyond this range it would start its threads.
_BLAS_SIZES = 100, 10_000

Update = Callable[[Vector, Vector], Any]  # It reads the first vector, and changes the second.


class Kernels:
    def __init__(self, size: int) -> None:
        self.size = size

    @cached_property
    def _scratch(self) -> Vector:
        return np.empty(self.size)

    def dots(self, *pairs: tuple[Vector, Vector]) -> list[float]:
        return [float(a.dot(b)) for a, b in pairs]

    def axpby(self, a: float, x: Vector, b: float, y: Vector) -> None:
        """y ← a x + b y."""
        if b != 1.0:
            y *= b
        if _BLAS_SIZES[0] < y.size <= _BLAS_SIZES[1]:
            daxpy(x, y, y.size, a)
        else:
            y += x if a == 1.0 else np.multiply(x, a, out=self._scratch)

    def max_abs(self, v: Vector) -> float:
        """NaN if any entry is."""
        return float(np.maximum.reduce(np.abs(v), initial=0.0))

    def cg_update(
        self, alpha: float, shift: float, p: Vector, Hp: Vector, Mp: Vector, x: Vector, r: Vector
    ) -> float:
        """x ← x + α p and r ← r − α (Hp + shift Mp). Returns rᵀr."""
        self.axpby(alpha, p, 1.0, x)
        self.axpby(-alpha, Hp, 1.0, r)
        if shift:
            self.axpby(-alpha * shift, Mp, 1.0, r)
        return float(r.dot(r))

    def rotate(self, a: float, b: float, c: float, d: float, x: Vector, y: Vector) -> None:
        """(x, y) ← (a x + b y, c x + d y)."""
        cx = c * x
        self.axpby(b, y, a, x)
        self.axpby(1.0, cx, d, y)

    def residual(self, rho: float, Hx: Vector, Mx: Vector, G: Vector) -> tuple[Vector, float, float]:
        """r = Hx − ρ Mx, with rᵀr and rᵀG."""
        r = Mx * -rho
        r += Hx
        return r, float(r.dot(r)), float(r.dot(G))

    def product(self, matrix: csr_array) -> LinearMap:
        """v ↦ matrix v, for a symmetric matrix. The result is valid until the next product."""
        if matrix.nnz == matrix.shape[0] ** 2 and matrix.has_canonical_format:
            return matrix.data.reshape(matrix.shape).dot  # With every entry stored, BLAS is faster.
        return matrix.__matmul__

    def transfers(self, P: csr_array) -> tuple[Update, LinearMap]:
        """Multigrid's prolongation (e, x) ↦ x ← x + Pe, and its restriction r ↦ Pᵀr."""
        return (lambda e, x: np.add(x, P @ e, out=x)), P.T.__matmul__

    def gauss_seidel(self, matrix: csr_array, in_place: bool) -> Any:
        """Multigrid's pair of sweeps, or None where there are none faster than pyamg's.

        With `in_place` they read the matrix, which must not change. Otherwise they copy its lower half.
        """

    def iteration_cost(self, matrix: csr_array) -> float:
        """Of CG with this matrix, in entries of a plain CSR product."""
        return matrix.nnz + _VECTOR_WORK * self.size

    def close(self) -> None:
        """Release any threads."""
