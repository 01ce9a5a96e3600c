"""The eigen stage of a run, which starts on each Hessian from the eigenvectors of the last."""

import math
from dataclasses import dataclass

import numpy as np

from .._base.inputs import is_petsc
from .._base.operator import Operator
from .._base.space import Space
from .._base.types import EPS, SMALL, LinearMap, Vector
from .fallback import lapack_extremes, lobpcg
from .geodesic import HIGHEST, LOWEST, Pair, geodesic_cg

_LOW_TOL, _HIGH_TOL = 1e-8, 1e-6  # The paper's δ asks for the first residual. λmax only enters through Δ.
_ATTAINABLE = 10 * EPS  # Rounding allows no residual below this fraction of ‖H‖.
_NOISE = (
    0.1  # This much noise frees an old vector that is still an eigenvector, but no longer an extreme one.
)
_PER_UNKNOWN, _MOST = 10, 3000  # After this many iterations the geodesic CG has stalled.
_FALLBACK = 500, 1e-10  # LOBPCG then has this limit on its iterations, and this tolerance.
_LAPACK = 500  # Up to this many unknowns, n products and LAPACK cost less than a stalled iteration.


@dataclass(frozen=True)
class Spectrum:
    """The extreme eigenvalues."""

    lowest: float
    highest: float

    @property
    def norm(self) -> float:
        return max(abs(self.lowest), abs(self.highest))


class EigenStage:
    def __init__(self) -> None:
        self._vectors: dict[int, Vector] = {}  # These are the last for each end of the spectrum.
        self._has_stalled = False

    @property
    def is_warm(self) -> bool:
        return LOWEST in self._vectors

    def lowest(
        self,
        H: Operator,
        space: Space,
        iterations: int,
        start: Vector | None = None,
        noise: float = 0.0,
        precondition: LinearMap | None = None,
        rtol: float = 0.0,
        atol: float = 0.0,
    ) -> Pair:
        """An upper bound on λmin with its vector, from a few iterations of the geodesic CG."""
        if H.matrix is not None and _is_small(H, space, SMALL):
            return self._kept(LOWEST, lapack_extremes(H, space)[0])
        start = self._start(LOWEST, space, start, noise)
        return self._kept(LOWEST, geodesic_cg(H, space, start, LOWEST, iterations, atol, rtol, precondition))

    def highest(self, H: Operator, space: Space) -> Pair:
        """A lower bound on λmax from two products, which is good enough for a scale."""
        return self._kept(HIGHEST, geodesic_cg(H, space, self._start(HIGHEST, space), HIGHEST, 1))

    def fall_back(
        self, H: Operator, space: Space, witness: Vector | None, norm: float, converges: bool
    ) -> Pair:
        """LOBPCG's bound on λmin, from the vector that has proved the geodesic CG wrong, if there is one."""
        start = self._start(LOWEST, space, witness, noise=float(witness is None))
        return self._kept(
            LOWEST, lobpcg(H, space, start, LOWEST, _FALLBACK[0] if converges else 1, norm, _FALLBACK[1])
        )

    def converged(self, H: Operator, space: Space) -> Spectrum:
        """Both extreme eigenvalues, as accurately as the paper's rule needs them."""
        maxiter, values = min(_PER_UNKNOWN * (space.n + 2), _MOST), list[float]()
        for end, rtol in ((HIGHEST, _HIGH_TOL), (LOWEST, max(_LOW_TOL, H.noise))):
            if self._has_stalled and _is_small(H, space, _LAPACK):
                break
            norm = abs(values[0]) if values else 0.0
            start = self._start(end, space, noise=_NOISE)
            pair = geodesic_cg(H, space, start, end, maxiter, max(_ATTAINABLE, H.noise) * norm, rtol)
            self._has_stalled |= not pair.converged
            if not (pair.converged or _is_small(H, space, _LAPACK)):
                pair = lobpcg(
                    H, space, pair.vector, end, _FALLBACK[0], max(norm, abs(pair.value)), _FALLBACK[1]
                )
            values.append(self._kept(end, pair).value)
        if self._has_stalled and _is_small(H, space, _LAPACK):
            low, highest = lapack_extremes(H, space)
            return Spectrum(low.value, highest)
        return Spectrum(values[1], max(values))

    def _kept(self, end: int, pair: Pair) -> Pair:
        self._vectors[end] = pair.vector
        return pair

    def _start(self, end: int, space: Space, given: Vector | None = None, noise: float = 0.0) -> Vector:
        """The `given` vector or else the last one, on the face, with that much noise beside it."""
        start = self._vectors.get(end) if given is None else given
        size = 0.0 if start is None else space.max_abs(start := space.confine(start))
        if start is not None and 0 < size < math.inf and not noise:
            return start / size
        random = space.random() if space.roots is None else space.random() / space.roots
        if start is not None and 0 < size < math.inf and space.n > 1:
            return start / size + noise * space.norm(start / size) / space.norm(random) * random
        # Where the couplings are negative, as in diffusion, the lowest eigenvector has one sign (Perron).
        return random + space.confine(np.full(space.size, float(end == LOWEST))) / (
            1.0 if space.roots is None else space.roots
        )


def _is_small(H: Operator, space: Space, limit: int) -> bool:
    return space.n <= limit and not (space.comm.distributed or is_petsc(H.matrix))
