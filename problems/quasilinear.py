"""Energies ∫ (c + |∇u|²)^(p/2) / p − load·u on the unit square, by linear elements on right triangles."""

import numpy as np
from scipy.sparse import csr_array

from .grid import Offset, Stencil, side
from .problem import Array, Move, Problem, at_last_point

# Each cell has a lower and an upper triangle. These pick their legs among the edges along x and along y.
_TRIANGLES = ((np.s_[:, :-1], np.s_[:-1, :]), (np.s_[:, 1:], np.s_[1:, :]))


def minimal_surface(n: int, seed: int = 0) -> Problem:
    """The surface of least area on a wavy frame, from a blend of the frame's sides."""
    t = np.linspace(0, 1, side(n, 2) + 2)
    x, y = t[:, None], t[None, :]
    a, b = map(Move(seed).constant, (0.3, 0.5))
    surface = a * np.sin(2 * np.pi * x) * (1 - 2 * y) + b * np.sin(np.pi * y) * (1 - x / 2)
    return _quasilinear("minimal_surface", surface, p=1, c=1, load=0)


def p_laplace(n: int, seed: int = 0) -> Problem:
    """−div((10⁻⁴ + |∇u|²) ∇u) = 1, the regularised 4-Laplacian: nearly degenerate where ∇u = 0."""
    p, c, load = map(Move(seed).constant, (4, 1e-4, 1))
    return _quasilinear("p_laplace", np.zeros((side(n, 2) + 2,) * 2), p, c, load)


def _quasilinear(name: str, start: Array, p: float, c: float, load: float) -> Problem:
    """`start` holds the boundary values around the starting point."""
    m = len(start) - 2
    h = 1 / (m + 1)
    zero = np.zeros_like(start)
    stencil = Stencil((m, m), [(1, 0), (0, 1), (1, -1)])

    def legs(x: Array, frame: Array) -> list[tuple[Array, Array]]:
        """h∇u on the lower and on the upper triangles."""
        u = frame.copy()
        u[1:-1, 1:-1] = x.reshape(m, m)
        dx, dy = np.diff(u, axis=0), np.diff(u, axis=1)
        return [(dx[i], dy[j]) for i, j in _TRIANGLES]

    def base(a: Array, b: Array) -> Array:
        return c + (a * a + b * b) / (h * h)

    def on_edges(lower: tuple[Array, Array], upper: tuple[Array, Array]) -> tuple[Array, Array]:
        """Sum values on the triangles' legs over the edges that touch an unknown."""
        return lower[0][:, 1:] + upper[0][:, :-1], lower[1][1:] + upper[1][:-1]

    def divergence(fluxes: list[tuple[Array, Array]]) -> Array:
        fx, fy = on_edges(*fluxes)
        return (fx[:-1] - fx[1:] + fy[:, :-1] - fy[:, 1:]).ravel()

    def fun(x: Array) -> float:
        stored = sum(np.sum(base(a, b) ** (p / 2)) for a, b in legs(x, start))
        return float(h * h * (stored / (2 * p) - load * x.sum()))

    def conductivity(s: Array) -> Array:
        return s ** (p / 2) / (2 * s)

    def jac(x: Array) -> Array:
        fluxes = []
        for a, b in legs(x, start):
            k = conductivity(base(a, b))
            fluxes.append((k * a, k * b))
        return divergence(fluxes) - load * h * h

    def tensors(x: Array) -> list[tuple[Array, Array, Array]]:
        """Each triangle's 2×2 Hessian with respect to its legs, as (xx, xy, yy)."""
        out = []
        for a, b in legs(x, start):
            s = base(a, b)
            k = conductivity(s)
            dk = (p - 2) / (h * h) * k / s
            out.append((k + dk * a * a, dk * a * b, k + dk * b * b))
        return out

    cached_tensors = at_last_point(tensors)

    def hessp(x: Array, v: Array) -> Array:
        pairs = zip(cached_tensors(x), legs(v, zero), strict=True)
        return divergence([(xx * a + xy * b, xy * a + yy * b) for (xx, xy, yy), (a, b) in pairs])

    def hess(x: Array) -> csr_array:
        # Rows sum to zero, so the matrix is a graph Laplacian with a weight on each leg and hypotenuse.
        lower, upper = tensors(x)
        wx, wy = on_edges(*[(xx + xy, yy + xy) for xx, xy, yy in (lower, upper)])
        cross = lower[1] + upper[1]
        diagonal = wx[:-1] + wx[1:] + wy[:, :-1] + wy[:, 1:] - cross[1:, :-1] - cross[:-1, 1:]
        couplings: dict[Offset, Array] = {(1, 0): -wx[1:-1], (0, 1): -wy[:, 1:-1], (1, -1): cross[1:-1, 1:-1]}
        return stencil.matrix(diagonal, couplings)

    return Problem(name, start[1:-1, 1:-1].flatten(), fun, jac, hessp, hess)
