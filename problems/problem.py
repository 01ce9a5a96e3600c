"""What every problem provides."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Array = NDArray[np.float64]
T = TypeVar("T")


@dataclass(frozen=True)
class Problem:
    """An objective with its derivatives and starting point.

    `hessp` never assembles a matrix. `hess` is None where the Hessian is dense; otherwise each call
    returns a new matrix with the same pattern, whose index arrays are shared between calls.
    """

    name: str
    x0: Array
    fun: Callable[[Array], float]
    jac: Callable[[Array], Array]
    hessp: Callable[[Array, Array], Array]
    hess: Callable[[Array], csr_array] | None


def at_last_point(compute: Callable[[Array], T]) -> Callable[[Array], T]:
    """Remember `compute(x)` for the latest x, since solvers ask for many products at one point."""
    last: tuple[Array, T] | None = None

    def remembered(x: Array) -> T:
        nonlocal last
        if last is None or not np.array_equal(x, last[0]):
            last = None  # frees the old arrays before the new ones are made
            point = np.array(x, dtype=float)
            last = point, compute(point)
        return last[1]

    return remembered
