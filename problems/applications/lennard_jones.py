"""Relaxing a crystal."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from ..problem import Application, Array, assembled, at_last_point
from .elements import Elements, dofs_of, outer


def lennard_jones(n: int, seed: int = 0) -> Application:
    """A free face-centred rod with vacancies and larger impurities, from a bent and shaken lattice.

    Each atom feels its first two shells of neighbours, through (σ/r)¹² − 2(σ/r)⁶.
    """
    rng, m = np.random.default_rng(seed), max(2, round((n / 6) ** (1 / 3)))
    grid = np.indices((max(3, round(n / (1.45 * m * m))), m, m)).reshape(3, -1).T
    sites = grid[(grid.sum(axis=1) % 2 == 0) & (rng.random(len(grid)) > 0.02)] / np.sqrt(2)
    pairs = np.unique(KDTree(sites).query_pairs(1.5, output_type="ndarray"), axis=0)
    sigma = (1 + 0.1 * (rng.random(len(sites)) < 0.1))[pairs].mean(axis=1)
    start = sites - sites.mean(axis=0)
    bend = 0.08 / m
    start = np.column_stack(
        [start[:, 0] * (1 - 2 * bend * start[:, 2]), start[:, 1], start[:, 2] + bend * start[:, 0] ** 2]
    )
    elements = Elements(dofs_of(pairs, 3), start + 0.05 * rng.standard_normal(sites.shape))

    @at_last_point
    def bonds(x: Array) -> tuple[Array, Array, Array]:
        """Each pair's separation, its square, and (σ/r)⁶."""
        ends = elements.gather(x)
        d = ends[:, 3:] - ends[:, :3]
        squared = np.einsum("ea,ea->e", d, d)
        ratio = sigma * sigma / squared
        return d, squared, ratio * ratio * ratio

    def jac(x: Array) -> Array:
        d, squared, s = bonds(x)
        force = (12 * s * (1 - s) / squared)[:, None] * d
        return elements.vector(np.hstack([-force, force]))

    def hess(x: Array, semidefinite: bool) -> csr_array:
        d, squared, s = bonds(x)
        along, across = s * (156 * s - 84) / squared, 12 * s * (1 - s) / squared
        if semidefinite:
            along, across = np.maximum(along, 0), np.maximum(across, 0)
        block = outer(((along - across) / squared)[:, None] * d, d) + across[:, None, None] * np.eye(3)
        return elements.matrix(np.block([[block, -block], [-block, block]]))

    return assembled(
        "lennard_jones", elements.x0, lambda x: float(bonds(x)[2] @ (bonds(x)[2] - 2)), jac, hess
    )
