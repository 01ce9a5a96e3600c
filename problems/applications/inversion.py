"""The most probable permeability of an aquifer, given a few pressures."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..grid import side
from ..problem import Application, Array, at_last_point
from ..sums import Sums
from .meshes import box, shape_gradients

_WELLS, _NOISE = 50, 0.01


def inversion(n: int, seed: int = 0) -> Application:
    """Find m in ∇·(exp(m) ∇u) = 0, with u = 0 at the bottom of the unit square and 1 at the top.

    The prior's precision is the square of an anisotropic Laplacian, and the true field is a sample of it.
    The wells are in the lower half. Every solve with the state matrix is counted.
    """
    rng, k = np.random.default_rng(seed), max(side(n, 2), 4)
    nodes, cells = box((k, k), (1.0, 1.0))
    gradients, area = shape_gradients(nodes[cells])
    size, free = k * k, np.flatnonzero((nodes[:, 1] > 0) & (nodes[:, 1] < 1))

    # From nodes to cells: G takes gradients, and V values, once for each component of the gradient.
    to_cells = Sums(np.arange(2 * len(cells)).reshape(-1, 2, 1), cells[:, None], (2 * len(cells), size))
    G, V, area = to_cells(gradients), to_cells(np.full(gradients.shape, 1 / 3)), np.repeat(area, 2)
    mass = V.T @ area / 2
    anisotropy = sparse.kron(sparse.diags_array(area[::2]), [[1.25, 0.75], [0.75, 1.25]])
    robin = np.any((nodes == 0) | (nodes == 1), axis=1) * 0.16 / (k - 1)  # evens the variance at the edges
    root = sparse.csc_array(0.1 * G.T @ anisotropy @ G + sparse.diags_array(0.5 * mass + robin))
    prior, unroot = sparse.csr_array(root @ sparse.diags_array(1 / mass) @ root), _factor(root)

    lift, G = G @ nodes[:, 1], G[:, free]
    Gt, Vt, solves = G.T.tocsr(), V.T.tocsr(), 0

    @at_last_point
    def state(m: Array) -> tuple[Array, Callable[[Array], Array], Array]:
        """The conductances, the counted solver, and u − y."""
        conductance = area * np.exp(V @ m)
        factor = _factor(Gt @ sparse.diags_array(conductance) @ G)

        def solve(b: Array) -> Array:
            nonlocal solves
            solves += 1
            return factor(b)

        return conductance, solve, -solve(Gt @ (conductance * lift))

    spots = np.column_stack([rng.uniform(0.1, 0.9, _WELLS), rng.uniform(0.1, 0.5, _WELLS)])
    nearest = np.argmin(np.sum((nodes[free] - spots[:, None]) ** 2, axis=2), axis=1)
    clean = state(unroot(np.sqrt(mass) * rng.standard_normal(size)))[2][nearest]
    sigma = _NOISE * np.abs(clean + nodes[free][nearest, 1]).max()
    B = sparse.csr_array((np.full(_WELLS, 1 / sigma), (np.arange(_WELLS), nearest)), (_WELLS, free.size))
    data = clean / sigma + rng.standard_normal(_WELLS)

    def fun(m: Array) -> float:
        try:
            return float(np.sum((B @ state(m)[2] - data) ** 2) + m @ (prior @ m)) / 2
        except RuntimeError:  # exp(m) left the range of floats
            return np.inf

    @at_last_point
    def slopes(m: Array) -> tuple[Array, Array]:
        """The gradients of the pressure and of the adjoint."""
        _, solve, u = state(m)
        return lift + G @ u, -(G @ solve(B.T @ (B @ u - data)))

    def hessp(m: Array, v: Array, semidefinite: bool) -> Array:
        (conductance, solve, _), (du, dp) = state(m), slopes(m)
        change, dp = V @ v, 0 * dp if semidefinite else dp
        u = -solve(Gt @ (conductance * change * du))
        p = -solve(B.T @ (B @ u) + Gt @ (conductance * change * dp))
        return prior @ v + Vt @ (conductance * (du * (G @ p) + dp * (G @ u + change * du)))

    return Application(
        "inversion",
        np.zeros(size),
        fun,
        jac=lambda m: prior @ m + Vt @ (state(m)[0] * np.multiply(*slopes(m))),
        hessp=partial(hessp, semidefinite=False),
        hess=None,
        hess_psd=None,
        hessp_psd=partial(hessp, semidefinite=True),
        metric=prior,
        prior=prior.dot,
        metric_inverse=lambda g: unroot(mass * unroot(g)),
        pde_solves=lambda: solves,
    )


def _factor(A: sparse.sparray) -> Callable[[Array], Array]:
    return splu(
        sparse.csc_matrix(A), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    ).solve
