"""A rubber bar under large deformation."""

import numpy as np
from scipy.sparse import csr_array

from ..problem import Application, Array, assembled, at_last_point
from .elements import Elements, dofs_of, outer, pull_back
from .meshes import box, shape_gradients, strain_operator


def hyperelasticity(n: int, seed: int = 0) -> Application:
    """A neo-Hookean cantilever of tetrahedra, which sags and twists under a lopsided weight.

    The energy is (|F|² − 3)/2 − ln J + λ (ln J)²/2. The bar starts at rest, and turns a long way.
    """
    rng, m = np.random.default_rng(seed), max(2, round((n / 15) ** (1 / 3)))
    lame = 10 ** rng.uniform(1, 2)
    nodes, cells = box((max(3, n // (3 * m * m)), m, m), (6.0, 1.0, 1.0))
    gradients, volume = shape_gradients(nodes[cells])
    B = strain_operator(gradients)
    elements = Elements(dofs_of(cells, 3), nodes, dofs_of(np.flatnonzero(nodes[:, 0] == 0), 3))
    force = 0.03 * ([0, rng.uniform(-0.5, 0.5), -1] + 6 * np.cross([1, 0, 0], nodes - 0.5))
    load = elements.vector(force[cells] * volume[:, None, None] / 4)

    @at_last_point
    def strain(x: Array) -> tuple[Array, Array, Array]:
        """F, its cofactors and J."""
        F = np.einsum("eak,ek->ea", B, elements.gather(x)).reshape(-1, 3, 3)
        cofactors = np.cross(F[:, [1, 2, 0]], F[:, [2, 0, 1]])
        return F, cofactors, np.einsum("ej,ej->e", F[:, 0], cofactors[:, 0])

    def fun(x: Array) -> float:
        F, _, J = strain(x)
        if not J.min() > 0:
            return np.inf
        density = (np.einsum("eij,eij->e", F, F) - 3) / 2 + np.log(J) * (lame / 2 * np.log(J) - 1)
        return float(volume @ density - load @ (x - elements.x0))

    def jac(x: Array) -> Array:
        F, cofactors, J = strain(x)
        stress = F + ((lame * np.log(J) - 1) / J)[:, None, None] * cofactors
        return elements.vector(np.einsum("ea,eak->ek", volume[:, None] * stress.reshape(-1, 9), B)) - load

    def hess(x: Array, semidefinite: bool) -> csr_array:
        F, cofactors, J = strain(x)
        G, pressure = cofactors / J[:, None, None], 1 - lame * np.log(J)
        crossed = np.einsum("eil,ekj->eijkl", pressure[:, None, None] * G, G).reshape(-1, 9, 9)
        local = np.eye(9) + crossed + outer(lame * G.reshape(-1, 9), G.reshape(-1, 9))
        if semidefinite:
            local -= _negative_part(F, pressure)
        return elements.matrix(pull_back(B, volume[:, None, None] * local))

    return assembled("hyperelasticity", elements.x0, fun, jac, hess)


def _negative_part(F: Array, pressure: Array) -> Array:
    """Of the tangent without its λ term. Its eigenvectors are uᵢvⱼᵀ ± uⱼvᵢᵀ, from F's singular vectors."""
    squares, V = np.linalg.eigh(F.swapaxes(1, 2) @ F)
    sigma = np.sqrt(squares)
    U = F @ V / sigma[:, None]
    modes, values = [], []
    for i, j in np.ndindex(3, 3):
        sign = 1 if i <= j else -1
        mode = outer(U[:, :, i], V[:, :, j]) + sign * outer(U[:, :, j], V[:, :, i])
        modes.append(mode.reshape(-1, 9) / (2 if i == j else np.sqrt(2)))
        values.append(np.minimum(1 + sign * pressure / (sigma[:, i] * sigma[:, j]), 0))
    Q = np.stack(modes, axis=2)
    return (Q * np.stack(values, axis=1)[:, None]) @ Q.swapaxes(1, 2)
