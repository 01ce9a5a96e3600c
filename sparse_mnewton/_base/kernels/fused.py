"""The kernels as compiled loops that read each vector once, shared among threads when they are long.

The threads are the call's own. numba's threading layers would outlive it, and abort the process on a fork
or on two calls at once.
"""

import os
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, TypeAlias

import numba
import numpy as np
from scipy.sparse import csr_array

from ..types import LinearMap, Vector
from . import compiled
from .plain import Kernels, Update
from .workers import Workers

_GRAIN = 400_000  # entries for each thread. Less is not worth waking one for.
_BY_ROWS = 5  # products, up to which gathering the diagonals does not pay

_Diagonals: TypeAlias = tuple[Vector, Any, Vector, Any]  # the main one; offsets, scales and those above
_MOST_THREADS = 8  # beyond a few, memory is the bottleneck
_BY_DIAGONALS, _VECTOR_WORK = 0.3, 1.7  # measured costs in CG, for each entry and each unknown


class FusedKernels(Kernels):
    def __init__(self, size: int, threads: bool) -> None:
        super().__init__(size)
        self._threads = _thread_count() if threads else 1
        self._workers = Workers()
        self._products = 0
        self._layout: tuple[Any, Any] = (None, None)  # the last pattern, and its diagonals if they are few

    def close(self) -> None:
        self._workers.close()

    def _share(self, job: Callable[[slice], Any], size: int, entries: int) -> list[Any]:
        count = min(self._threads, entries // _GRAIN)
        if count < 2:
            return [job(slice(0, size))]
        parts = [slice(*ends) for ends in pairwise(size * i // count for i in range(count + 1))]
        return self._workers.map(job, parts)

    def _each(self, loop: Callable[..., Any], scalars: tuple[float, ...], *vectors: Any) -> list[Any]:
        size = vectors[0].size
        if size < 2 * _GRAIN:
            return [loop(*scalars, *vectors)]
        return self._share(lambda part: loop(*scalars, *(v[part] for v in vectors)), size, size)

    def dots(self, *pairs: tuple[Vector, Vector]) -> list[float]:
        sums: list[float] = []
        for i in range(0, len(pairs), 2):
            parts = self._each(compiled.two_dots, (), *pairs[i], *pairs[min(i + 1, len(pairs) - 1)])
            sums += map(sum, zip(*parts, strict=True))
        return sums[: len(pairs)]

    def max_abs(self, v: Vector) -> float:
        return float(np.int64(max(self._each(compiled.largest_bits, (), v.view(np.int64)))).view(np.float64))

    def axpby(self, a: float, x: Vector, b: float, y: Vector) -> None:
        self._each(compiled.axpby, (a, b), x, y)

    def cg_update(
        self, alpha: float, shift: float, p: Vector, Hp: Vector, Mp: Vector, x: Vector, r: Vector
    ) -> float:
        return sum(self._each(compiled.cg_update, (alpha, shift), p, Hp, Mp, x, r))

    def rotate(self, a: float, b: float, c: float, d: float, x: Vector, y: Vector) -> None:
        self._each(compiled.rotate, (a, b, c, d), x, y)

    def residual(self, rho: float, Hx: Vector, Mx: Vector, G: Vector) -> tuple[Vector, float, float]:
        r = np.empty(Hx.size)
        rr, rG = map(sum, zip(*self._each(compiled.residual, (rho,), Hx, Mx, G, r), strict=True))
        return r, rr, rG

    def product(self, matrix: csr_array) -> LinearMap:
        """By rows at first. A stencil's matrix is then gathered by diagonals, which need no indices."""
        n, diagonals = matrix.shape[0], None
        due = 1 if self._products > _BY_ROWS else _BY_ROWS  # going by the last matrix
        out, by_rows, calls = np.empty(n), self._by_rows(*_unsigned(matrix), adds=False), 0

        def apply(v: Vector) -> Vector:
            nonlocal calls, diagonals
            self._products = calls = calls + 1
            if calls == due:
                diagonals = self._diagonals(matrix)
            if diagonals is None:
                by_rows(v, out)
            else:
                self._share(
                    lambda rows: compiled.diagonal_product(*diagonals, v, (rows.start, rows.stop), out),
                    n,
                    int(_BY_DIAGONALS * matrix.nnz),
                )
            return out

        return apply

    def transfers(self, P: csr_array) -> tuple[Update, LinearMap]:
        """Single precision is ample for the weights of a preconditioner, and saves a third of P."""
        indptr, indices, data = _unsigned(P)
        parts = indptr, indices, data.astype(np.float32)
        return self._by_rows(*parts, adds=True), partial(compiled.transposed_product, *parts, P.shape[1])

    def _by_rows(self, indptr: Any, indices: Any, data: Any, adds: bool) -> Update:
        starts, ends = indptr[:-1], indptr[1:]

        def apply(v: Vector, out: Vector) -> None:
            self._share(
                lambda rows: compiled.csr_product(
                    indices, data, v, starts[rows], ends[rows], adds, out[rows]
                ),
                out.size,
                data.size // 2,
            )

        return apply

    def gauss_seidel(self, matrix: csr_array, in_place: bool) -> Any:
        indptr, indices, data = _unsigned(matrix)
        if in_place and matrix.has_sorted_indices:
            ends, inverse = compiled.split_rows(indptr, indices, data)
        else:
            indptr, indices, data, inverse = compiled.lower_triangle(indptr, indices, data)
            ends = indptr[1:]
        parts = (indptr, ends, indices, data), inverse, np.empty(matrix.shape[0])
        return partial(compiled.sweep, *parts, True), partial(compiled.sweep, *parts, False)

    def iteration_cost(self, matrix: csr_array) -> float:
        return (
            matrix.nnz * (1.0 if self._offsets(matrix) is None else _BY_DIAGONALS) + _VECTOR_WORK * self.size
        )

    def _offsets(self, matrix: csr_array) -> Any:
        indptr, indices, _ = _unsigned(matrix)
        if self._layout[0] is None or not np.may_share_memory(self._layout[0], indices):
            seen = np.zeros(matrix.shape[0], dtype=bool)
            seen[0] = True
            compiled.mark_offsets(indptr, indices, seen)
            offsets = np.flatnonzero(seen)
            self._layout = indices, offsets if offsets.size * seen.size <= matrix.nnz else None
        return self._layout[1]

    def _diagonals(self, matrix: csr_array) -> _Diagonals | None:
        offsets = self._offsets(matrix)
        if offsets is None:
            return None
        slots = np.zeros(offsets[-1] + 1, dtype=np.uint32)
        main, above = np.zeros(matrix.shape[0]), offsets[1:]
        slots[above], shape = np.arange(above.size), (above.size, main.size)
        # A stencil with constant coefficients needs only one byte for each entry off the diagonal.
        scales, masks = np.zeros(above.size), np.zeros(shape, dtype=np.uint8)
        if compiled.gather_masks(*_unsigned(matrix), slots, main, scales, masks):
            return main, above, scales, masks
        compiled.gather_diagonals(*_unsigned(matrix), slots, main, upper := np.zeros(shape))
        return main, above, np.ones(above.size), upper


def _unsigned(matrix: csr_array) -> tuple[Any, Any, Vector]:
    """numba tests every signed index for being negative."""
    kind = f"u{matrix.indices.itemsize}"
    return matrix.indptr.view(kind), matrix.indices.view(kind), matrix.data


def _thread_count() -> int:
    """The usual variables limit it."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    wanted = int(asked) if asked.isdigit() and int(asked) else _MOST_THREADS
    return min(numba.config.NUMBA_NUM_THREADS, wanted)  # type: ignore[attr-defined]
