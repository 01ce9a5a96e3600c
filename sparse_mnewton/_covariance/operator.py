"""What `covariance` returns."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from .._base.inputs import real_array
from .._base.types import SMALL, LinearMap, Vector
from .gaussians import Gaussian, power_times
from .inverse import Inverse

_NO_MATRIX = (
    "{} cannot be had from products with a large Hessian, or from a matrix that is spread over ranks. Pass "
    "a sparse matrix as hess, or its pattern as hess_sparsity, on one rank. For an inverse problem, pass the "
    "prior's precision as metric. Products, block and sample need neither."
)
_HIGH_RANK = (
    "{} needs the Hessian to be a multiple of metric plus a term of low rank, and it is not. Pass the "
    "prior's precision as metric. If that is what it is, pass rank, and look at left_out."
)


class Covariance(LinearOperator):
    """C = H⁻¹ at a point, with zeros for the unknowns on a bound. ``C @ v`` solves with H.

    Attributes
    ----------
    rank : int or None
        The number of eigenpairs in the low-rank posterior, or None if there is no such approximation.
    spectrum : ndarray or None
        Their eigenvalues, of H relative to the prior, largest first. Along each of their eigenvectors, the
        data have divided the prior's variance by that number. If the basis spans all the unknowns, or
        `rank` cuts it short, the prior is `metric` itself, and not a multiple of it.
    left_out : float
        The largest relative change of a variance that was seen in the directions that were left out. It
        estimates the error of `diagonal`, `block`, `sample` and `eigenpairs`, and is 0 where they are exact.
    """

    def __init__(self, inverse: Inverse, has_metric: bool) -> None:
        super().__init__(np.float64, inverse.space.shape)
        self._inverse, self._space, self._has_metric = inverse, inverse.space, has_metric
        found = inverse.low_rank
        self.rank = None if found is None else found.values.size
        self.spectrum = None if found is None else found.values / found.level
        self.left_out = 0.0 if found is None else found.left_out
        self._variances: Vector | None = None
        # This gives a vector, or the rows of an array, the shape of the user's unknowns.
        self._shaped: Callable[[Vector], Any] = np.asarray

    def __repr__(self) -> str:
        kind = "" if self.rank is None else f", of rank {self.rank}, with {self.left_out:.1e} left out"
        return f"<Covariance of {self._space.n} unknowns{kind}>"

    def _matmat(self, X: Any) -> Vector:
        with self._inverse.in_use():
            with self._space.comm.together():
                if not np.isfinite(X := real_array(X, "What multiplies a covariance")).all():
                    raise ValueError("What multiplies a covariance must be finite.")
            return np.reshape([self._inverse.solve(np.array(b)) for b in X.T], X.T.shape).T

    def _matvec(self, x: Any) -> Vector:
        """SciPy's own would fail on a rank that has no unknowns."""
        return self._matmat(np.reshape(x, (self.shape[0], 1)))[:, 0]

    def _adjoint(self) -> "Covariance":
        return self

    _transpose = _adjoint

    def diagonal(self) -> Any:
        """The variances. Their square roots are the standard deviations."""
        if self._variances is None:
            with self._inverse.in_use():
                is_empty = not self._space.free_count
                self._variances = np.zeros(self.shape[0]) if is_empty else self._whole("diagonal").diagonal()
        return self._shaped(self._variances.copy())

    def block(self, indices: Any) -> Vector:
        """The dense covariance of those unknowns, which are indices, a slice or a mask of the flat vector."""
        self._require_one_rank("block")
        chosen = np.arange(self.shape[0])[indices if isinstance(indices, slice) else _index(indices)]
        with self._inverse.in_use():
            return self._block(chosen)

    def logdet(self) -> float:
        """The logarithm of the determinant of C, among the free unknowns. It is minus that of H."""
        with self._inverse.in_use():
            return self._whole("logdet").logdet() if self._space.free_count else 0.0

    def sample(self, count: int, seed: Any = None) -> Any:
        """That many rows of mean zero and covariance C. Add x to them for samples of the posterior.

        The `seed` is an integer or a NumPy Generator. On MPI ranks, pass the same integer on all.
        """
        space, inverse, count = self._space, self._inverse, _whole_number(count, "count")
        is_mixed = space.comm.distributed and isinstance(seed, int | np.integer)
        rng = np.random.default_rng([seed, space.comm.rank] if is_mixed else seed)
        rows = np.zeros((count, space.size))
        with inverse.in_use():
            noise = (rng.standard_normal(space.size) for _ in range(count))
            if space.free_count:
                gaussian = inverse.gaussian()
                by_products = (power_times(inverse.H, -0.5, z, space) for z in noise)
                for row, drawn in zip(
                    rows, gaussian.samples(noise) if gaussian else by_products, strict=True
                ):
                    row[:] = drawn
        return self._shaped(rows)

    def eigenpairs(self, k: int) -> tuple[Vector, Vector]:
        """The k largest eigenvalues of C, largest first, and their unit eigenvectors as columns.

        Those are the directions that are least certain, with their variances.
        """
        self._require_one_rank("eigenpairs")
        space, k = self._space, _whole_number(k, "k")
        free = np.flatnonzero(space.confine(np.ones(space.size)))
        if not 0 < k <= free.size:
            raise ValueError(f"k must be from 1 to {free.size}, the number of free unknowns, and not {k}.")
        with self._inverse.in_use():
            if free.size <= max(SMALL, 2 * k + 1):  # ARPACK's basis would be as large.
                values, vectors = np.linalg.eigh(self._block(free))
            else:
                values, vectors = self._leading(self._among(free), free, k)
        order, whole = np.argsort(-values)[:k], np.zeros((space.size, k))
        whole[free] = vectors[:, order]
        return values[order], whole

    def _leading(self, C: LinearMap, free: Any, k: int) -> tuple[Vector, Vector]:
        """ARPACK may see a repeated eigenvalue only once, so it looks again beside those it has found."""
        values, vectors, tol = np.empty(0), np.empty((free.size, 0)), math.sqrt(self._inverse.H.noise)

        def deflated(v: Vector) -> Vector:
            return C(v) - vectors @ (values * (v @ vectors))

        while True:
            A, start = LinearOperator((free.size,) * 2, deflated, dtype=float), self._space.random()[free]
            more, its_vectors = eigsh(A, 1 if values.size else k, which="LA", v0=start, tol=tol)
            if values.size and more[0] <= (1 + tol) * np.sort(values)[-k]:
                return values, vectors
            values, vectors = np.append(values, more), np.hstack([vectors, its_vectors])

    def _among(self, chosen: Any) -> LinearMap:
        inverse, size = self._inverse, self._space.size
        times = inverse.low_rank.times if inverse.low_rank else inverse.solve
        return lambda v: times(np.bincount(chosen, v.ravel(), size).astype(float))[chosen]

    def _block(self, chosen: Any) -> Vector:
        columns = np.reshape(list(map(self._among(chosen), np.eye(chosen.size))), (chosen.size,) * 2)
        return (columns + columns.T) / 2

    def _whole(self, name: str) -> Gaussian:
        if gaussian := self._inverse.gaussian():
            return gaussian
        raise ValueError((_HIGH_RANK if self._has_metric else _NO_MATRIX).format(name))

    def _require_one_rank(self, name: str) -> None:
        if self._space.comm.distributed:
            raise ValueError(f"{name} does not work with comm. Products, as in C @ v, and sample do.")


def _index(indices: Any) -> Any:
    array = np.atleast_1d(indices)
    if array.ndim > 1 or (array.size and array.dtype.kind not in "biu"):
        raise TypeError(f"indices must be a list of integers, a slice or a mask, not {indices!r:.60}.")
    return array if array.size else array.astype(int)


def _whole_number(value: Any, name: str) -> int:
    if not hasattr(value, "__index__") or value < 0:
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    return operator.index(value)
