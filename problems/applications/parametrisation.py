"""Flattening a surface with the least distortion."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ..grid import side
from ..problem import Application, Array, assembled, at_last_point
from ..sums import Indices
from .elements import Elements, dofs_of, outer, pull_back
from .meshes import box, shape_gradients, strain_operator

# From a 2 × 2 matrix F to (a, b), where Fz = az + bz̄ in the complex plane. Then det F = |a|² − |b|².
_CONFORMAL = np.array([[1, 0, 0, 1], [0, -1, 1, 0], [1, 0, 0, -1], [0, 1, 1, 0]]) / 2


def parametrisation(n: int, seed: int = 0) -> Application:
    """The symmetric Dirichlet energy |F|² + |F⁻¹|² of a hilly sheet. Nothing is pinned.

    The start is Tutte's embedding in a circle. Its weights pull the mesh into a few spots, and so crush
    triangles by orders of magnitude, as happens to the limbs of a scanned figure.
    """
    rng, m = np.random.default_rng(seed), max(side(n // 2, 2), 3)
    flat, triangles = box((m, m), (1.0, 1.0))
    triangles[1::2] = triangles[1::2, ::-1]  # all anticlockwise
    rim = np.flatnonzero(np.any((flat == 0) | (flat == 1), axis=1))
    jitter = rng.uniform(-0.24, 0.24, flat.shape) / (m - 1)
    jitter[rim] = 0
    flat += jitter

    def hills(count: int, width: float) -> Array:
        centres = rng.uniform(0.15, 0.85, (count, 1, 2))
        return np.exp(-np.sum((flat - centres) ** 2, axis=2) / width**2)

    surface = np.column_stack([flat, rng.uniform(-0.25, 0.25, 8) @ hills(8, 0.12)])
    edges = surface[triangles[:, 1:]] - surface[triangles[:, :1]]
    rest = np.zeros((len(triangles), 3, 2))
    rest[:, 1:] = np.linalg.cholesky(edges @ edges.swapaxes(1, 2))
    gradients, area = shape_gradients(rest)
    B = _CONFORMAL @ strain_operator(gradients)
    elements = Elements(
        dofs_of(triangles, 2), _tutte(flat, triangles, rim, np.exp(7 * hills(3, 0.15).max(0)))
    )

    @at_last_point
    def strain(x: Array) -> tuple[Array, Array, Array]:
        """(a, b), |F|² and det F."""
        c = np.einsum("eak,ek->ea", B, elements.gather(x))
        return c, (c * c) @ [2, 2, 2, 2], (c * c) @ [1, 1, -1, -1]

    def fun(x: Array) -> float:
        _, size, det = strain(x)
        return float(area @ (size * (1 + det**-2))) if det.min() > 0 else np.inf

    def moduli(x: Array) -> Array:
        """The stress is these times (a, b)."""
        _, size, det = strain(x)
        return 4 * ((1 + det**-2)[:, None] - np.outer(size / det**3, [1, 1, -1, -1]))

    def hess(x: Array, semidefinite: bool) -> sparse.csr_array:
        (c, size, det), k = strain(x), moduli(x)
        d = c * [1, 1, -1, -1]
        mixed = outer(c * (-16 / det**3)[:, None] + d * (12 * size / det**4)[:, None], d)
        local = mixed + mixed.swapaxes(1, 2) + k[:, :, None] * np.eye(4)
        if semidefinite:  # only a turn, along ia, can have negative curvature
            turn = np.stack([-c[:, 1], c[:, 0]], axis=1) / np.hypot(c[:, :1], c[:, 1:2])
            local[:, :2, :2] -= np.minimum(k[:, 0], 0)[:, None, None] * outer(turn, turn)
        return elements.matrix(pull_back(B, area[:, None, None] * local))

    def jac(x: Array) -> Array:
        return elements.vector(np.einsum("ea,eak->ek", area[:, None] * moduli(x) * strain(x)[0], B))

    return assembled("parametrisation", elements.x0, fun, jac, hess)


def _tutte(flat: Array, triangles: Indices, rim: Indices, pull: Array) -> Array:
    """Each inner node is the mean of its neighbours, weighted by their `pull`. That flips no triangle."""
    tails, heads = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    weights = sparse.csr_array((pull[heads], (tails, heads)))
    inner = np.ones(len(flat))
    inner[rim] = 0
    places = np.zeros_like(flat)
    places[rim] = (flat[rim] - 0.5) / np.linalg.norm(flat[rim] - 0.5, axis=1, keepdims=True) / np.sqrt(np.pi)
    averages = sparse.diags_array(inner / weights.sum(axis=1)) @ weights
    return spsolve(sparse.csc_array(sparse.eye_array(len(flat)) - averages), places)
