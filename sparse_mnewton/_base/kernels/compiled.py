"""The loops behind the fused kernels. Each releases the GIL, and each is compiled once and cached."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any

import numba
import numpy as np

from ..types import Vector

_BLOCK = 512  # rows, whose part of a product stays in the first-level cache


def compiled_loop(function: Callable[..., Any]) -> Callable[..., Any]:
    # Sums may be reordered, but NaN and infinity must survive: the stages look for them.
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    uncached = numba.njit(**options)(function)
    try:
        loop = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder to cache in
        return uncached

    @wraps(function)
    def call(*arguments: Any) -> Any:
        """A damaged cache or a full disk raises all sorts, before the loop has begun."""
        nonlocal loop
        tried = loop
        try:
            return tried(*arguments)
        except Exception:
            if tried is uncached:
                raise
        loop = uncached
        with suppress(Exception):
            tried.recompile()  # which empties its index, so that the next process finds a sound one
        return uncached(*arguments)

    return call


@compiled_loop
def two_dots(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[float, float]:
    ab = cd = 0.0
    for i in range(a.size):
        ab += a[i] * b[i]
        cd += c[i] * d[i]
    return ab, cd


@compiled_loop
def axpby(a: float, b: float, x: Vector, y: Vector) -> None:
    for i in range(x.size):
        y[i] = a * x[i] + b * y[i]


@compiled_loop
def cg_update(alpha: float, shift: float, p: Vector, Hp: Vector, Mp: Vector, x: Vector, r: Vector) -> float:
    rr = 0.0
    for i in range(p.size):
        x[i] += alpha * p[i]
        r[i] -= alpha * (Hp[i] + shift * Mp[i])
        rr += r[i] * r[i]
    return rr


@compiled_loop
def largest_bits(bits: Any) -> int:
    """Without their signs, floats are ordered as their bits are, with NaN last. That loop vectorises."""
    largest = 0
    for i in range(bits.size):
        largest = max(largest, bits[i] & 0x7FFFFFFFFFFFFFFF)
    return largest


@compiled_loop
def rotate(a: float, b: float, c: float, d: float, x: Vector, y: Vector) -> None:
    for i in range(x.size):
        x[i], y[i] = a * x[i] + b * y[i], c * x[i] + d * y[i]


@compiled_loop
def residual(rho: float, Hx: Vector, Mx: Vector, G: Vector, r: Vector) -> tuple[float, float]:
    rr = rG = 0.0
    for i in range(r.size):
        r[i] = Hx[i] - rho * Mx[i]
        rr += r[i] * r[i]
        rG += r[i] * G[i]
    return rr, rG


@compiled_loop
def csr_product(
    indices: Any, data: Vector, v: Vector, starts: Any, ends: Any, adds: bool, out: Vector
) -> None:
    for i in range(out.size):
        total = out[i] if adds else 0.0
        for k in range(starts[i], ends[i]):
            total += data[k] * v[indices[k]]
        out[i] = total


@compiled_loop
def transposed_product(indptr: Any, indices: Any, data: Vector, size: int, v: Vector) -> Vector:
    out = np.zeros(size)
    for i in range(v.size):
        entry = v[i]
        for k in range(indptr[i], indptr[i + 1]):
            out[indices[k]] += data[k] * entry
    return out


@compiled_loop
def mark_offsets(indptr: Any, indices: Any, seen: Any) -> None:
    for i in range(indptr.size - 1):
        for k in range(indptr[i], indptr[i + 1]):
            seen[abs(np.int64(indices[k]) - i)] = True


@compiled_loop
def gather_diagonals(indptr: Any, indices: Any, data: Vector, slots: Any, main: Vector, upper: Any) -> None:
    for i in range(indptr.size - 1):
        for k in range(indptr[i], indptr[i + 1]):
            offset = np.int64(indices[k]) - i
            if offset == 0:
                main[i] = data[k]
            elif offset > 0:
                upper[slots[offset], i] = data[k]


@compiled_loop
def gather_masks(
    indptr: Any, indices: Any, data: Vector, slots: Any, main: Vector, scales: Vector, masks: Any
) -> bool:
    """Write each upper diagonal as a scale times zeros and ones. Give up if one has two nonzero values."""
    for i in range(indptr.size - 1):
        for k in range(indptr[i], indptr[i + 1]):
            offset = np.int64(indices[k]) - i
            if offset == 0:
                main[i] = data[k]
            elif offset > 0 and data[k] != 0:
                slot = slots[offset]
                if data[k] != scales[slot]:
                    if scales[slot] != 0:
                        return False
                    scales[slot] = data[k]
                masks[slot, i] = 1
    return True


@compiled_loop
def diagonal_product(
    main: Vector, offsets: Any, scales: Vector, upper: Any, v: Vector, rows: tuple[int, int], out: Vector
) -> None:
    """Some rows of a symmetric product, from the main diagonal and the scaled ones above it."""
    n = v.size
    for start in range(rows[0], rows[1], _BLOCK):
        stop = min(start + _BLOCK, rows[1])
        y, d, x = out[start:stop], main[start:stop], v[start:stop]
        for i in range(y.size):
            y[i] = d[i] * x[i]
        for slot in range(offsets.size):
            k, scale = offsets[slot], scales[slot]
            a, x = upper[slot, start:stop], v[start + k : stop + k]
            for i in range(max(min(stop, n - k) - start, 0)):
                y[i] += scale * a[i] * x[i]
            first = max(start, k)
            if first < stop:
                z, a, x = out[first:stop], upper[slot, first - k : stop - k], v[first - k : stop - k]
                for i in range(z.size):
                    z[i] += scale * a[i] * x[i]


# Gauss–Seidel on a symmetric matrix, from its strict lower triangle alone. Its transpose is applied by
# scattering, so that each sweep reads half the matrix once.


@compiled_loop
def split_rows(indptr: Any, indices: Any, data: Vector) -> tuple[Any, Vector]:
    """Where the strict lower triangle ends in each sorted row, and the inverse of the diagonal."""
    n = indptr.size - 1
    ends, inverse = np.empty(n, indptr.dtype), np.zeros(n)
    for i in range(n):
        ends[i] = indptr[i]
        for k in range(indptr[i], indptr[i + 1]):
            if indices[k] < i:
                ends[i] += 1
            elif indices[k] == i and data[k] != 0:
                inverse[i] = 1 / data[k]
    return ends, inverse


@compiled_loop
def lower_triangle(indptr: Any, indices: Any, data: Vector) -> tuple[Any, Any, Vector, Vector]:
    """A copy of the strict lower triangle in CSR, and the inverse of the diagonal."""
    n = indptr.size - 1
    starts, inverse = np.zeros(n + 1, indptr.dtype), np.zeros(n)
    size = 0
    for i in range(n):
        for k in range(indptr[i], indptr[i + 1]):
            size += indices[k] < i
    columns, values = np.empty(size, indices.dtype), np.empty(size)
    count = 0
    for i in range(n):
        for k in range(indptr[i], indptr[i + 1]):
            if indices[k] < i:
                columns[count], values[count] = indices[k], data[k]
                count += 1
            elif indices[k] == i and data[k] != 0:
                inverse[i] = 1 / data[k]
        starts[i + 1] = count
    return starts, columns, values, inverse


@compiled_loop
def sweep(lower: Any, inverse: Vector, r: Vector, down: bool, x: Vector, b: Vector) -> Vector:
    """Down: x ← (D + L)⁻¹b, with its residual r = −Lᵀx. Up: x ← (D + Lᵀ)⁻¹(b − Lx), with r as scratch."""
    starts, ends, columns, values = lower
    n = b.size
    for row in range(n):
        r[row] = 0.0
    for step in range(n):
        i = np.uint64(step if down else n - 1 - step)
        first, last = starts[i], ends[i]
        total = b[i] + r[i]  # going down, nothing has been scattered to row i yet
        for k in range(first, last):
            total -= values[k] * x[columns[k]]
        x[i] = total = total * inverse[i]
        for k in range(first, last):
            r[columns[k]] -= values[k] * total
    return r
