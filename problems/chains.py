"""Nonconvex problems with banded Hessians."""

import numpy as np
from scipy.sparse import csr_array

from .grid import Offset, Stencil
from .problem import Array, Move, Problem, at_last_point


def double_wells(n: int, seed: int = 0) -> Problem:
    """Σ (xᵢ² − 1)²/4 + Σ (xᵢ₊₁ − xᵢ)²/4, from noise: about half the eigenvalues start negative."""
    stencil, k = Stencil((n,), [(1,)]), Move(seed).constant(1)

    def fun(x: Array) -> float:
        wells, jumps = x * x - 1, np.diff(x)
        return float(wells @ wells + k * (jumps @ jumps)) / 4

    def add_springs(out: Array, v: Array) -> Array:
        force = np.diff(v) * (k / 2)
        out[1:] += force
        out[:-1] -= force
        return out

    def hess(x: Array) -> csr_array:
        diagonal = 3 * x * x + (k - 1)
        diagonal[0] -= k / 2
        diagonal[-1] -= k / 2
        return stencil.uniform_matrix(diagonal, -k / 2)

    return Problem(
        "double_wells",
        np.random.default_rng(seed).uniform(-0.5, 0.5, n),
        fun,
        jac=lambda x: add_springs(x * (x * x - 1), x),
        hessp=lambda x, v: add_springs((3 * x * x - 1) * v, v),
        hess=hess,
    )


def cosine(n: int, seed: int = 0) -> Problem:
    """CUTEst's COSINE, Σ cos(xᵢ² − xᵢ₊₁/2). The Hessian is singular at every minimiser."""
    stencil = Stencil((n,), [(1,)])

    def angle(x: Array) -> Array:
        return x[:-1] ** 2 - x[1:] / 2

    def onto_ends(left: Array, right: Array) -> Array:
        out = np.append(left, 0.0)
        out[1:] += right
        return out

    def jac(x: Array) -> Array:
        sin = np.sin(angle(x))
        return onto_ends(-2 * x[:-1] * sin, sin / 2)

    @at_last_point
    def bands(x: Array) -> tuple[Array, Array]:
        t = angle(x)
        cos = np.cos(t)
        return onto_ends(-2 * np.sin(t) - 4 * x[:-1] ** 2 * cos, -cos / 4), x[:-1] * cos

    def hessp(x: Array, v: Array) -> Array:
        diagonal, upper = bands(x)
        return diagonal * v + onto_ends(upper * v[1:], upper * v[:-1])

    def hess(x: Array) -> csr_array:
        diagonal, upper = bands(x)
        return stencil.matrix(diagonal, {(1,): upper})

    return Problem(
        "cosine", Move(seed).start(np.ones(n)), lambda x: float(np.cos(angle(x)).sum()), jac, hessp, hess
    )


def curly10(n: int, seed: int = 0) -> Problem:
    """CUTEst's CURLY10, Σ qᵢ⁴ − 20qᵢ² − qᵢ/10 with qᵢ = xᵢ + … + xᵢ₊₁₀. Its condition grows as n²."""
    k = min(10, n - 1)
    window = np.ones(k + 1)
    stencil = Stencil((n,), [(j,) for j in range(1, k + 1)])

    def ahead(v: Array) -> Array:
        return np.convolve(v, window)[k:]

    def behind(v: Array) -> Array:
        return np.convolve(v, window)[:n]

    def fun(x: Array) -> float:
        q = ahead(x)
        return float(q @ (q * (q * q - 20) - 0.1))

    def jac(x: Array) -> Array:
        q = ahead(x)
        return behind(q * (4 * q * q - 40) - 0.1)

    curvature = at_last_point(lambda x: 12 * ahead(x) ** 2 - 40)

    def hess(x: Array) -> csr_array:
        # H[i, i + j] sums the curvatures of the windows i + j − k to i, which hold both unknowns.
        d = curvature(x)
        total = d.copy()
        couplings: dict[Offset, Array] = {}
        for j in range(k, 0, -1):
            couplings[j,] = total[:-j].copy()
            total[k - j + 1 :] += d[: j - k - 1]
        return stencil.matrix(total, couplings)

    x0 = Move(seed).start(np.linspace(1, n, n) * (1e-4 / (n + 1)), 1e-4)
    return Problem("curly10", x0, fun, jac, lambda x, v: behind(curvature(x) * ahead(v)), hess)


def rosenbrock_pairs(n: int, seed: int = 0) -> Problem:
    """Independent copies of Rosenbrock's function, each started at its own point near (−1.2, 1)."""
    pairs = max(1, n // 2)
    stencil, k = Stencil((pairs, 2), [(0, 1)]), Move(seed).constant(100)

    def interleave(first: Array, second: Array) -> Array:
        return np.stack([first, second], axis=1).ravel()

    def fun(x: Array) -> float:
        valley, distance = x[1::2] - x[::2] ** 2, x[::2] - 1
        return float(k * (valley @ valley) + distance @ distance)

    def jac(x: Array) -> Array:
        a, valley = x[::2], x[1::2] - x[::2] ** 2
        return interleave(2 * (a - 1) - 4 * k * a * valley, 2 * k * valley)

    blocks = at_last_point(lambda x: (12 * k * x[::2] ** 2 - 4 * k * x[1::2] + 2, -4 * k * x[::2]))

    def hessp(x: Array, v: Array) -> Array:
        aa, ab = blocks(x)
        return interleave(aa * v[::2] + ab * v[1::2], ab * v[::2] + 2 * k * v[1::2])

    def hess(x: Array) -> csr_array:
        aa, ab = blocks(x)
        return stencil.matrix(np.stack([aa, np.full(pairs, 2 * k)], axis=1), {(0, 1): ab[:, None]})

    x0 = np.tile([-1.2, 1.0], pairs) + np.random.default_rng(seed).uniform(-0.2, 0.2, 2 * pairs)
    return Problem("rosenbrock_pairs", x0, fun, jac, hessp, hess)
