"""Sums Σ φ((Ax)ᵢ) whose rows couple distant unknowns, so that a Cholesky factor fills in badly."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array
from scipy.special import expit

from .problem import Array, Move, Problem, at_last_point

Pointwise = Callable[[Array], Array]


def noncvxu2(n: int, seed: int = 0) -> Problem:
    """CUTEst's NONCVXU2, Σ sᵢ² + 4 cos sᵢ with each sᵢ the sum of three unknowns."""
    i = np.arange(1, n + 1)
    columns = np.stack([i - 1, (3 * i - 2) % n, (7 * i - 3) % n], axis=1)
    phi = (lambda s: s * s + 4 * np.cos(s), lambda s: 2 * s - 4 * np.sin(s), lambda s: 2 - 4 * np.cos(s))
    return _ridge("noncvxu2", Move(seed).start(i.astype(float), n), columns, np.ones((n, 3)), *phi, penalty=0)


def logistic(n: int, seed: int = 0) -> Problem:
    """Logistic regression on 2n synthetic samples of five features each, a few of them very common."""
    rng = np.random.default_rng(seed)
    columns = (n * rng.random((2 * n, 5)) ** 3).astype(np.int64)
    features = rng.standard_normal(columns.shape)
    scores = np.sum(features * rng.standard_normal(n)[columns], axis=1)
    labels = np.where(rng.random(2 * n) < expit(scores), 1.0, -1.0)
    phi = (lambda s: np.logaddexp(0, -s), lambda s: -expit(-s), lambda s: expit(s) * expit(-s))
    return _ridge(
        "logistic", np.zeros(n), columns, labels[:, None] * features, *phi, penalty=Move(seed).constant(0.01)
    )


def _ridge(
    name: str,
    x0: Array,
    columns: NDArray[np.int64],
    values: Array,
    phi: Pointwise,
    dphi: Pointwise,
    d2phi: Pointwise,
    penalty: float,
) -> Problem:
    """Σ φ(Ax) + penalty·|x|²/2, where row i of A has `values[i]` in `columns[i]`."""
    n, (m, k) = len(x0), columns.shape
    starts = np.arange(m + 1, dtype=np.int32)
    A = csr_array((values.ravel(), columns.astype(np.int32).ravel(), k * starts), shape=(m, n))
    At = A.T
    curvature = at_last_point(lambda x: d2phi(A @ x))

    @cache
    def assembly() -> tuple[csc_array, NDArray[np.intp], NDArray[np.int32], NDArray[np.int32]]:
        """The map from curvatures to the entries of AᵀDA, where its diagonal lies, and its pattern."""
        pairs = (n * columns[:, :, None] + columns[:, None, :]).ravel()
        keys, position = np.unique(np.append(pairs, (n + 1) * np.arange(n)), return_inverse=True)
        products = (values[:, :, None] * values[:, None, :]).ravel()
        scatter = csc_array((products, position[:-n].astype(np.int32), k * k * starts), shape=(len(keys), m))
        indptr = np.searchsorted(keys, n * np.arange(n + 1))
        return scatter, position[-n:].copy(), (keys % n).astype(np.int32), indptr.astype(np.int32)

    def hess(x: Array) -> csr_array:
        scatter, diagonal, indices, indptr = assembly()
        data = scatter @ curvature(x)
        data[diagonal] += penalty
        return csr_array((data, indices, indptr), shape=(n, n))

    def plus_penalty(out: Array, v: Array) -> Array:
        return out + penalty * v if penalty else out

    return Problem(
        name,
        x0,
        fun=lambda x: float(phi(A @ x).sum() + penalty / 2 * (x @ x)),
        jac=lambda x: plus_penalty(At @ dphi(A @ x), x),
        hessp=lambda x, v: plus_penalty(At @ (curvature(x) * (A @ v)), v),
        hess=hess,
    )
