"""Table 1: the geodesic conjugate gradient method on a 16 x 16 Toeplitz matrix."""

import numpy as np
from scipy.linalg import eigvalsh, toeplitz

from sparse_mnewton._base.space import Space
from sparse_mnewton._base.types import Vector
from sparse_mnewton._eigen.geodesic import LOWEST, geodesic_cg

from .markdown import table

# fmt: off
H = toeplitz([
    1.0, 0.9118935, 0.7598282, 0.5979277, 0.4195361, 0.2726735, 0.1344639, 0.00821722,
    -0.09794101, -0.2119735, -0.3044696, -0.3447137, -0.3473684, -0.3288128, -0.2926975, -0.2451265,
])
# fmt: on
STARTS = {"(−1, 1, −1, …)": np.tile([-1.0, 1.0], 8), "(1, 0, …, 0)": np.eye(16)[0]}
PUBLISHED = {"HE": (24, 77), "TJ": (26, 65), "FR": (17, 87), "CA": (32, 124), "CG": (10, 14)}
ACCURACY = 5e-8  # half a unit in the last digit of the published 0.0032585


def estimate(start: Vector, iterations: int) -> float:
    space = Space()
    space.allocate(16, seed=0)
    try:
        return geodesic_cg(lambda v: H @ v, space, start, LOWEST, iterations).value
    finally:
        space.close()


def iterations_needed(start: Vector, limit: int = 500) -> int | None:
    lowest = eigvalsh(H)[0]
    return next((k for k in range(limit) if abs(estimate(start, k) - lowest) <= ACCURACY), None)


def best_possible(start: Vector, iterations: int) -> float:
    """The least Rayleigh quotient in the Krylov space that holds that iterate, whatever the method."""
    basis = start[:, None] / np.linalg.norm(start)
    for _ in range(iterations):
        basis = np.linalg.qr(np.column_stack([basis, H @ basis[:, -1]]))[0]
    return float(eigvalsh(basis.T @ H @ basis)[0])


def report() -> str:
    lowest, starts = eigvalsh(H)[0], list(STARTS.values())
    claimed = list(zip(starts, PUBLISHED["CG"], strict=True))
    rows = [[f"iterations, {method} (published)", *counts] for method, counts in PUBLISHED.items()]
    rows += [
        [f"iterations, ours, to an error of {ACCURACY:g}", *map(iterations_needed, starts)],
        ["our error after CG's published count", *(f"{estimate(*case) - lowest:.1e}" for case in claimed)],
        ["least possible error by then", *(f"{abs(best_possible(*case) - lowest):.1e}" for case in claimed)],
    ]
    return f"## Table 1\n\nλmin = {lowest:.11f} by LAPACK.\n\n{table(['start', *STARTS], rows)}"
