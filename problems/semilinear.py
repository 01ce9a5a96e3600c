"""Energies ∫ κ|∇u|²/2 + W(u) on the unit square or cube, by finite differences."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from .grid import Stencil, dirichlet_energy, neighbour_offsets, side, subtract_neighbours
from .problem import Array, Move, Problem, at_last_point

Pointwise = Callable[[Array], Array]


def bratu2d(n: int, seed: int = 0) -> Problem:
    """−Δu = 5 exp(u) on the square. Unbounded below; descent from 0 reaches the lower branch."""
    return _bratu("bratu2d", n, 2, Move(seed))


def bratu3d(n: int, seed: int = 0) -> Problem:
    """−Δu = 5 exp(u) on the cube, where a Cholesky factor is expensive."""
    return _bratu("bratu3d", n, 3, Move(seed))


def allen_cahn(n: int, seed: int = 0) -> Problem:
    """Phase separation from noise, W = (u² − 1)²/4, with interfaces of width 0.02."""
    m = side(n, 2)
    u0 = np.random.default_rng(seed).uniform(-0.5, 0.5, (m, m))
    return _scalar(
        "allen_cahn",
        u0,
        Move(seed).constant(0.02) ** 2,
        lambda u: (u * u - 1) ** 2 / 4,
        lambda u: u * (u * u - 1),
        lambda u: 3 * u * u - 1,
    )


def _bratu(name: str, n: int, dimension: int, move: Move) -> Problem:
    source = move.constant(5)

    def W(u: Array) -> Array:
        return -source * np.exp(u)

    return _scalar(name, move.start(np.zeros((side(n, dimension),) * dimension), 0.3), 1.0, W, W, W)


def _scalar(name: str, u0: Array, kappa: float, W: Pointwise, dW: Pointwise, d2W: Pointwise) -> Problem:
    """The energy of a scalar field that is zero on the boundary."""
    shape, d, h = u0.shape, u0.ndim, 1 / (len(u0) + 1)
    stiffness, weight = kappa * h ** (d - 2), h * h / kappa
    stencil = Stencil(shape, neighbour_offsets(d))

    def fun(x: Array) -> float:
        return stiffness * (dirichlet_energy(x.reshape(shape), d) + weight * float(W(x).sum()))

    def add_coupling(local: Array, v: Array) -> Array:
        subtract_neighbours(local.reshape(shape), v.reshape(shape), d)
        local *= stiffness
        return local

    def diagonal(x: Array) -> Array:
        return 2 * d + weight * d2W(x)

    cached_diagonal = at_last_point(diagonal)
    return Problem(
        name,
        u0.ravel(),
        fun,
        jac=lambda x: add_coupling(2 * d * x + weight * dW(x), x),
        hessp=lambda x, v: add_coupling(cached_diagonal(x) * v, v),
        hess=lambda x: stencil.uniform_matrix(stiffness * diagonal(x), -stiffness),
    )


def ginzburg_landau(n: int, seed: int = 0) -> Problem:
    """A vector field in the cube, W = (|u|² − 1)²/4, that points outward on the boundary; from noise."""
    m = side(n // 3, 3)
    shape, h, kappa = (m, m, m, 3), 1 / (m + 1), Move(seed).constant(0.1) ** 2
    stiffness, weight = kappa * h, h * h / kappa
    load = _outward_boundary_load(m)
    neighbours = dict.fromkeys(neighbour_offsets(4)[:3], -stiffness)
    stencil = Stencil(shape, [*neighbours, (0, 0, 0, 1), (0, 0, 0, 2)])

    def dot(u: Array, v: Array) -> Array:
        return np.einsum("...i,...i->...", u, v)[..., None]

    def excess(u: Array) -> Array:
        return dot(u, u) - 1

    def fun(x: Array) -> float:
        u = x.reshape(shape)
        wells = weight / 4 * np.sum(excess(u) ** 2)
        return float(stiffness * (dirichlet_energy(u, 3) - np.vdot(load, u) + 3 * m * m + wells))

    def jac(x: Array) -> Array:
        u = x.reshape(shape)
        return stiffness * subtract_neighbours((6 + weight * excess(u)) * u - load, u, 3).ravel()

    isotropic = at_last_point(lambda x: 6 + weight * excess(x.reshape(shape)))

    def hessp(x: Array, v: Array) -> Array:
        u, w = x.reshape(shape), v.reshape(shape)
        return stiffness * subtract_neighbours(isotropic(x) * w + 2 * weight * dot(u, w) * u, w, 3).ravel()

    def hess(x: Array) -> csr_array:
        u = x.reshape(shape)
        scaled = 2 * stiffness * weight * u
        components = {(0, 0, 0, k): scaled[..., :-k] * u[..., k:] for k in (1, 2)}
        return stencil.matrix(
            stiffness * isotropic(x) + scaled * u, dict([*neighbours.items(), *components.items()])
        )

    x0 = np.random.default_rng(seed).uniform(-0.5, 0.5, load.size)
    return Problem("ginzburg_landau", x0, fun, jac, hessp, hess)


def _outward_boundary_load(m: int) -> Array:
    """At each interior point, the sum of the radial unit vectors at its neighbours on the boundary."""
    t = np.linspace(-1, 1, m + 2)
    field = np.stack(np.meshgrid(t, t, t, indexing="ij"), axis=-1)
    field /= np.linalg.norm(field, axis=-1, keepdims=True).clip(1)
    field[1:-1, 1:-1, 1:-1] = 0
    return -subtract_neighbours(np.zeros_like(field), field, 3)[1:-1, 1:-1, 1:-1]
