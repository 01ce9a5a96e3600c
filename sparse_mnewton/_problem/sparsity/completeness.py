"""Notice a sparsity pattern that misses entries."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..._base.types import EPS, LinearMap

SUSPECTS = 4  # rows followed up among the worst, and as many again at random
# A row is off once it errs by these multiples of the products' noise, or by these shares where that is more.
_OWN_ROW = 1e3, 1e-6  # of its own size. Differences are often far worse than their nominal noise.
_LARGEST_ROW = 10, 1e3 * EPS  # of the largest row's, whose errors may reach it through cancellation


def incomplete_row(
    H: csr_array, source_row: NDArray[np.integer], product: LinearMap, noise: float, rng: np.random.Generator
) -> int | None:
    """Return a row in which the true Hessian has an entry that H does not store, if one is found.

    One random product shows the rows in which H is off. Differences can be far less accurate than
    `noise` says, so that is only a suspicion. The proof is a product with a vector that vanishes on
    the row's pattern: with a complete pattern, nothing that the row depends on has moved.
    """
    if not np.isfinite(H.data).all():
        return None
    n, starts = H.shape[0], H.indptr[:-1]
    size = np.add.reduceat(np.abs(H.data), starts)
    # An entry carries the error of the row that it was read in.
    inherited = np.maximum(size, np.maximum.reduceat(size[source_row], starts))
    own, largest = (max(times * noise, least) for times, least in (_OWN_ROW, _LARGEST_ROW))
    tolerance = own * inherited + largest * size.max()

    z = rng.uniform(0.5, 1.5, n) * rng.choice([-1.0, 1.0], n)
    residual = np.abs(product(z.copy()) - H @ z)
    suspects = np.flatnonzero(residual > tolerance)
    suspects = suspects[np.argsort(tolerance[suspects] / residual[suspects])]
    rng.shuffle(suspects[SUSPECTS:])
    for row in suspects[: 2 * SUSPECTS]:
        outside = z.copy()
        outside[H.indices[H.indptr[row] : H.indptr[row + 1]]] = 0.0
        if outside.any() and tolerance[row] < abs(product(outside)[row]) < np.inf:
            return int(row)
    return None
