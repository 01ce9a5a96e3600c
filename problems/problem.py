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

    `hess` is None where the Hessian is dense; otherwise each call
    returns a new matrix with the same pattern, whose index arrays are shared between calls.
    """

    name: str
    x0: Array
    fun: Callable[[Array], float]
    jac: Callable[[Array], Array]
    hessp: Callable[[Array, Array], Array]
    hess: Callable[[Array], csr_array] | None


@dataclass(frozen=True)
class Application(Problem):
    """A problem with the semidefinite Hessian of its field: Gauss–Newton, Fisher's or a projection.

    An inverse problem has products only. It may have its prior's precision as `metric`, a count of PDE
    solves, and `bounds`.
    """

    hess_psd: Callable[[Array], csr_array] | None
    hessp_psd: Callable[[Array, Array], Array]
    metric: csr_array | None = None
    metric_inverse: Callable[[Array], Array] | None = None
    pde_solves: Callable[[], int] = int
    bounds: tuple[Array, Array] | None = None
    prior: Callable[[Array], Array] | None = (
        None  # This applies the prior's precision. Its mean is the start.
    )


def assembled(
    name: str,
    x0: Array,
    fun: Callable[[Array], float],
    jac: Callable[[Array], Array],
    hess: Callable[[Array, bool], csr_array],
) -> Application:
    """An application whose products go through `hess(x, semidefinite)`."""
    true, psd = (lambda x: hess(x, False)), (lambda x: hess(x, True))
    last_true, last_psd = at_last_point(true), at_last_point(psd)
    return Application(
        name, x0, fun, jac, lambda x, v: last_true(x) @ v, true, psd, lambda x, v: last_psd(x) @ v
    )


class Move:
    """A seeded change of a problem's constants and start. Seed 0 changes nothing."""

    def __init__(self, seed: int) -> None:
        self._rng, self._share = np.random.default_rng([1, seed]), 0.3 if seed else 0.0

    def constant(self, value: float) -> float:
        """By up to 30%."""
        return value * (1 + self._share * self._rng.uniform(-1, 1))

    def start(self, x0: Array, size: float = 1.0) -> Array:
        """By a slow wave along the unknowns, of up to 30% of `size`."""
        wave = np.sin(np.linspace(0, self._rng.uniform(3, 30), x0.size) + self._rng.uniform(0, 2 * np.pi))
        return x0 + self._share * size * wave.reshape(x0.shape)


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
