"""Topology optimisation: the stiffest cantilever that fills 40% of its box, from a gradient alone.

    minimise the compliance fᵀu   subject to   K(ρ) u = f,   mean(ρ) ≤ 0.4,   0 ≤ x ≤ 1

The density ρ is x after a filter. An element's stiffness goes with ρ³, which makes grey uneconomical.

    python examples/topology.py [number of unknowns] [picture]
"""

import sys

import numpy as np
from scipy import ndimage, sparse
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse.linalg import spsolve

import sparse_mnewton

VOLUME, VOID, POISSON = 0.4, 1e-6, 0.3


def element_stiffness() -> np.ndarray:
    """Of a bilinear square in plane stress, by Gauss' rule."""
    corners, K = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]), np.zeros((8, 8))
    law = np.array([[1, POISSON, 0], [POISSON, 1, 0], [0, 0, (1 - POISSON) / 2]]) / (1 - POISSON**2)
    for point in corners / np.sqrt(3):
        dx, dy = (corners * (1 + corners * point)[:, ::-1]).T / 4
        B = np.array([np.kron(dx, [1, 0]), np.kron(dy, [0, 1]), np.kron(dy, [1, 0]) + np.kron(dx, [0, 1])])
        K += B.T @ law @ B
    return K


def main(n: int | str = 3200, picture: str = "topology.png") -> None:
    height = round(np.sqrt(float(n) / 2))
    shape, k = (2 * height, height), element_stiffness()
    nodes = np.arange((shape[0] + 1) * (height + 1)).reshape(-1, height + 1)
    corners = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, :-1], nodes[1:, 1:]], axis=-1)
    unknowns = (2 * corners[..., None] + [0, 1]).reshape(-1, 8)
    cells = np.repeat(unknowns, 8, axis=1).ravel(), np.tile(unknowns, 8).ravel()
    load, free = np.zeros(2 * nodes.size), slice(2 * (height + 1), None)  # The left edge is clamped.
    load[2 * nodes[-1, height // 2] + 1] = -1

    def blur(x: np.ndarray) -> np.ndarray:
        """It is symmetric, and keeps the mean."""
        return ndimage.gaussian_filter(x.reshape(shape), max(height / 35, 0.7)).ravel()

    def compliance(x: np.ndarray) -> tuple[float, np.ndarray]:
        density, u = blur(x), np.zeros(load.size)
        K = sparse.csc_array((np.outer(VOID + density**3, k).ravel(), cells))
        u[free] = spsolve(K[free, free], load[free])
        return float(load @ u), -blur(3 * density**2 * np.sum(u[unknowns] @ k * u[unknowns], axis=1))

    x0 = np.full(len(unknowns), VOLUME)
    volume = LinearConstraint(np.ones(x0.size) / x0.size, ub=VOLUME)
    # The last digits of such a design take long and change nothing, so the run ends once f has settled.
    result = sparse_mnewton.minimize(
        compliance, x0, jac=True, bounds=Bounds(0, 1), constraints=volume, ftol=1e-5
    )
    print(result.message)
    print(f"compliance {result.fun:.2f} after {result.nfev} solves, with the volume {result.x.mean():.4f}")

    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.imshow(blur(result.x).reshape(shape).T, cmap="gray_r", origin="lower")
    axes.set(title="clamped on the left, and loaded on the right", xticks=[], yticks=[])
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
