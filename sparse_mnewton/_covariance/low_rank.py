"""The posterior of an inverse problem, whose Hessian is the prior's precision R plus a term of low rank.

Let HV = RVΘ and VᵀRV = I, and let all the other eigenvalues of that pencil be σ. Woodbury's formula gives

    H⁻¹ = R⁻¹/σ − V (I/σ − Θ⁻¹) Vᵀ.

σ is 1 if R is the prior itself. It is measured, so that a multiple of the prior will do, as a mass matrix is.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .._base.space import Space
from .._base.types import LinearMap, Vector
from .gaussians import MOST_BYTES, Factored, Gaussian, inner_products

# Eigenvalues within this fraction of σ count as σ. No variance is then off by much more than that fraction.
_NEGLIGIBLE = 0.02
_STEPS = 3  # An eigenvalue that stands apart shows within this many steps from a random vector.
_MOST = 1000  # If so many products do not exhaust the term, it is hardly of low rank.
_SPARE = 20  # With this many steps beyond a rank that is given, its eigenpairs have converged.
_KEPT = _NEGLIGIBLE / 3  # Smaller changes than are sought cost nothing to keep, once they have been found.
_PASSES = 3  # A vector that still cancels after this many orthogonalisations lies in the basis.
_CANCELLED = 0.5  # An orthogonalisation that leaves less of a vector has lost accuracy.


@dataclass(frozen=True)
class LowRank(Gaussian):
    prior: Gaussian
    precision: LinearMap
    space: Space
    vectors: Vector  # These rows are the columns of V.
    values: Vector
    level: float  # This is σ.
    left_out: float  # Another eigenvalue was seen to differ from σ by this fraction of it.

    def times(self, v: Vector) -> Vector:
        along = inner_products(self.vectors, v, self.space)
        return self.prior.times(v) / self.level - (along * (1 / self.level - 1 / self.values)) @ self.vectors

    def diagonal(self) -> Vector:
        if not isinstance(self.prior, Factored):  # An estimate must be accurate beside what the data leave.
            return super().diagonal()
        V, gains = self.vectors, 1 / self.level - 1 / self.values
        return self.prior.diagonal() / self.level - np.einsum("i,ij,ij->j", gains, V, V)

    def logdet(self) -> float:
        others = self.space.free_count - self.values.size
        return self.prior.logdet() - others * math.log(self.level) - float(np.log(self.values).sum())

    def samples(self, noise: Iterable[Vector]) -> Iterator[Vector]:
        shrinkage = self.level**-0.5 - self.values**-0.5
        for y in self.prior.samples(noise):
            along = inner_products(self.vectors, self.precision(y), self.space)
            yield y / math.sqrt(self.level) - (along * shrinkage) @ self.vectors


class _Lanczos:
    """A basis Q that is orthonormal under R, and T = QᵀHQ. Each step takes one product with H."""

    def __init__(self, H: LinearMap, R: LinearMap, prior: Gaussian, limit: int) -> None:
        self._H, self._R, self._prior, self._space, self._limit = H, R, prior, prior.space, limit
        self._Q, self._RQ = np.empty((2, limit, prior.space.size))
        self._T, self.count = np.zeros((limit, limit)), 0

    @property
    def is_full(self) -> bool:
        return self.count == self._limit

    def chain(self, start: Vector) -> bool:
        """Go on from that vector until the last steps see only one eigenvalue.

        Return whether the first steps did already, so that the chain has found nothing new.
        """
        first = self.count
        while not self.is_full:
            start = self._prior.times(self.step(start))
            if self.count >= first + _STEPS and self.spread(self.count - _STEPS) <= _NEGLIGIBLE:
                return self.count == first + _STEPS
        return False

    def spread(self, first: int) -> float:
        """Of the Ritz values of the steps from that one on, relative to the one that is nearest to zero."""
        values = np.linalg.eigvalsh(self._T[first : self.count, first : self.count])
        return float(np.ptp(values) / abs(values).min())

    def step(self, w: Vector) -> Vector:
        """Add what is new in w to the basis, and return what is new in its product with H."""
        k, space = self.count, self._space
        self._Q[k], self._RQ[k] = self._orthonormal(w)
        image = self._H(self._Q[k])
        column = inner_products(self._Q[: k + 1], image, space)
        self._T[k, : k + 1] = self._T[: k + 1, k] = column
        self.count += 1
        return image - column @ self._RQ[: k + 1]

    def _orthonormal(self, w: Vector) -> tuple[Vector, Vector]:
        Q, RQ, space = self._Q[: self.count], self._RQ[: self.count], self._space
        for attempt in range(2 * _PASSES):
            size = space.max_abs(w)
            if attempt == _PASSES or not size > 0:  # The Krylov space is exhausted.
                w, size = space.random(), 1.0
            along = inner_products(RQ, w / size, space)
            Rw = self._R(w := w / size - along @ Q)
            if (square := space.dot(w, Rw)) > _CANCELLED * (along @ along):
                break
        return w / math.sqrt(square), Rw / math.sqrt(square)

    @property
    def last_quotient(self) -> float:
        return float(self._T[self.count - 1, self.count - 1])

    def ritz_pairs(self) -> tuple[Vector, Vector, Vector]:
        """The values, their vectors' coordinates in columns, and the basis in rows."""
        T = self._T[: self.count, : self.count]
        return *np.linalg.eigh(T), self._Q[: self.count]


def low_rank(H: LinearMap, R: LinearMap, prior: Gaussian, rank: int | None) -> LowRank | None:
    """The posterior, or None if no `rank` is given and the eigenvalues do not gather at one value.

    One chain of Lanczos' method cannot see a repeated eigenvalue twice. So new ones start from random
    vectors, until one finds nothing. The values that are kept may be negative, which the caller must check.
    """
    space = prior.space
    most = min(_MOST, int(MOST_BYTES / (16 * space.largest_size))) if rank is None else rank + _SPARE
    lanczos = _Lanczos(H, R, prior, min(max(most, 1), space.free_count))
    while not (lanczos.chain(prior.times(space.random())) or lanczos.is_full):
        pass
    is_whole = lanczos.count == space.free_count
    level, unseen = 1.0, 0.0
    if not lanczos.is_full:
        lanczos.step(space.random())  # So rough a vector has next to no part along the data's directions.
        level, unseen = lanczos.last_quotient, lanczos.spread(lanczos.count - _STEPS - 1)
    elif rank is None and not is_whole:
        return None
    values, coordinates, basis = lanczos.ritz_pairs()
    # An eigenvalue counts by the factor by which it changes a variance, and one that is not positive most.
    weights = abs(np.log(np.maximum(values / abs(level), np.finfo(float).tiny)))
    order = np.argsort(-weights, kind="stable")
    count = int((weights > _KEPT).sum()) if rank is None else rank
    kept, left_out = order[:count], math.expm1(weights[order[count:]].max(initial=0.0))
    kept = kept[np.argsort(-values[kept])]
    return LowRank(
        prior, R, space, coordinates[:, kept].T @ basis, values[kept], level, max(left_out, unseen)
    )
