"""Gaussian distributions of mean zero on a face, known by a factor of the precision or by products."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import eigh_tridiagonal

from .._base.space import Space
from .._base.types import DEPENDENT, ROUNDING, LinearMap, Vector
from .._direction.cholesky import Factor, inverse_diagonal

MOST_BYTES = 4e9  # The vectors that one computation keeps may take this much memory on a rank.
_BATCH = 64  # This many probes show their own standard error to a tenth of it.
_STANDARD_ERROR = 3e-3  # The worst of a million variances is then within about 1%.
_SAMPLE_ERROR = 1e-3  # It would take a million samples to notice this.
_FIRST_LOOK, _GROWTH = 8, 1.5  # A sample is compared with the last after ever more steps.
_MOST_STEPS = 3000  # The eigenvectors of a larger tridiagonal matrix take too long.


class Gaussian(ABC):
    space: Space

    @abstractmethod
    def times(self, v: Vector) -> Vector:
        """The product with the covariance."""

    def diagonal(self) -> Vector:
        return _estimated_diagonal(self.times, self.space)

    @abstractmethod
    def logdet(self) -> float: ...

    @abstractmethod
    def samples(self, noise: Iterable[Vector]) -> Iterator[Vector]:
        """A sample for each standard normal vector."""


class Factored(Gaussian):
    """The factor has decoupled rows for the unknowns off the face."""

    def __init__(self, factor: Factor, space: Space) -> None:
        self._factor, self.space = factor, space

    def times(self, v: Vector) -> Vector:
        return self.space.confine(self._factor(self.space.confine(v)))

    def diagonal(self) -> Vector:
        return self.space.confine(inverse_diagonal(self._factor.triangle()))

    def logdet(self) -> float:
        triangle = self._factor.triangle()
        return -2 * float(self.space.confine(triangle.unordered(np.log(triangle.lower.diagonal()))).sum())

    def samples(self, noise: Iterable[Vector]) -> Iterator[Vector]:
        """Lz has the covariance H, so H⁻¹Lz has H⁻¹."""
        triangle = self._factor.triangle()
        return (self.times(triangle.unordered(triangle.lower @ z[triangle.order])) for z in noise)


class OperatorPrior(Gaussian):
    """A prior of which only products with the covariance exist."""

    def __init__(self, times: LinearMap, space: Space) -> None:
        self._times, self.space = times, space

    def times(self, v: Vector) -> Vector:
        return self._times(v)

    def logdet(self) -> float:
        raise ValueError(
            "logdet needs the determinant of the prior, which its products do not give. Pass metric as a "
            "sparse matrix, on one rank. Under one prior, logdet differs only by -log(spectrum).sum()."
        )

    def samples(self, noise: Iterable[Vector]) -> Iterator[Vector]:
        return (power_times(self._times, 0.5, z, self.space) for z in noise)


def inner_products(A: Vector, B: Vector, space: Space) -> Vector:
    """Of the rows of A with those of B, or with the vector B."""
    local = A @ B.T
    return np.reshape(space.comm.sum(*local.ravel()), local.shape) if space.comm.distributed else local


def power_times(A: LinearMap, exponent: float, z: Vector, space: Space) -> Vector:
    """A power of a positive definite operator times z, by Lanczos' method. It needs no orthogonal basis."""
    length = math.sqrt(space.dot(z := space.confine(z), z))
    basis, alphas, betas = [z / length], list[float](), list[float]()
    due, last = _FIRST_LOOK, np.zeros(0)
    while len(basis) <= min(_MOST_STEPS, MOST_BYTES / (8 * space.largest_size)):
        w = space.confine(A(basis[-1])) - (betas[-1] * basis[-2] if betas else 0.0)
        alphas.append(space.dot(w, basis[-1]))
        w -= alphas[-1] * basis[-1]
        beta = math.sqrt(space.dot(w, w))
        if (is_exact := beta <= ROUNDING * alphas[-1]) or len(basis) >= due:
            values, vectors = eigh_tridiagonal(alphas, betas)
            weights = vectors @ (np.maximum(values, ROUNDING * values[-1]) ** exponent * vectors[0])
            change = weights - np.pad(last, (0, weights.size - last.size))
            if is_exact or np.linalg.norm(change) <= _SAMPLE_ERROR * np.linalg.norm(weights):
                return length * sum((c * q for c, q in zip(weights, basis, strict=True)), np.zeros(z.size))
            due, last = int(_GROWTH * due), weights
        betas.append(beta)
        basis.append(w / beta)
    raise ValueError(
        "The operator is too ill-conditioned to draw a sample from its products alone. Pass a sparse matrix "
        "as hess, or the prior's precision as a sparse metric."
    )


def _estimated_diagonal(C: LinearMap, space: Space) -> Vector:
    """Nyström's approximation UᵀU, and Hutchinson's estimate of the rest, until its standard error is small.

    Each batch of probes first serves that estimate, and then extends U.
    """
    U = np.empty((0, space.size))
    while 8 * len(U) * space.largest_size < MOST_BYTES:
        Z = np.sign([space.random() for _ in range(max(_BATCH, len(U) // 2))])
        rest = np.array([C(z) for z in Z]) - inner_products(Z, U, space) @ U
        terms = Z * rest
        estimate = np.einsum("ij,ij->j", U, U) + terms.mean(axis=0)
        if not space.anywhere(terms.std(axis=0) > _STANDARD_ERROR * math.sqrt(len(Z)) * estimate):
            return estimate
        values, vectors = np.linalg.eigh(inner_products(Z, rest, space))
        kept = values > DEPENDENT * abs(values).max()
        if not kept.any():
            break
        U = np.vstack([U, (vectors[:, kept] / np.sqrt(values[kept])).T @ rest])
    raise ValueError(
        "The variances could not be estimated from products with the prior. Pass metric as a sparse matrix, "
        "or use block for the unknowns that matter."
    )
