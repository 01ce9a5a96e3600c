"""Generated objectives that are no sums of one function: fits, kinks, corners, saddles and gauges."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, splu
from scipy.special import logsumexp, softmax

from ..problem import Array
from .model import differences, rotations

Rng = np.random.Generator


@dataclass(frozen=True)
class Structured:
    """An objective in its natural unknowns, with a start and a measure of any point's error."""

    value: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    true_hessian: Callable[[Array], Any]
    error: Callable[[Array], float]
    start: Array
    box: tuple[float, float] | None = None
    accuracy: float = 1e-4

    def hessian(self, u: Array, semidefinite: bool) -> Any:
        return self.true_hessian(u)


def _distance_to(solution: Array) -> Callable[[Array], float]:
    return lambda u: float(abs(u - solution).max())


def _blocks(blocks: Array) -> sparse.bsr_array:
    return sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))


def exponential_fit(n: int, rng: Rng) -> Structured:
    """Fits of a·exp(bt) to exact data, from starts at which the model is off by up to twelve decades."""
    count, t = min(max(n // 2, 1), 15), np.linspace(0, 1, 12)
    solution = np.column_stack([rng.uniform(0.5, 2, count), rng.uniform(-2, 2, count)])
    data = solution[:, :1] * np.exp(solution[:, 1:] * t)

    def parts(u: Array) -> tuple[Array, Array, Array]:
        a, growth = u[::2, None], np.exp(u[1::2, None] * t)
        return a * growth - data, np.stack([growth, a * t * growth], axis=1), growth

    def hessian(u: Array) -> Any:
        r, J, growth = parts(u)
        blocks, mixed = J @ J.transpose(0, 2, 1), (r * growth) @ t
        blocks[:, 0, 1] += mixed
        blocks[:, 1, 0] += mixed
        blocks[:, 1, 1] += (r * J[:, 1]) @ t
        return _blocks(blocks)

    def gradient(u: Array) -> Array:
        r, J, _ = parts(u)
        return np.einsum("ct,cit->ci", r, J).ravel()

    start = np.column_stack([10 ** rng.uniform(-1, 3, count), rng.uniform(0, rng.choice([5, 20]), count)])
    error = _distance_to(solution.ravel())
    return Structured(lambda u: float(np.sum(parts(u)[0] ** 2)) / 2, gradient, hessian, error, start.ravel())


def log_sum_exp(n: int, rng: Rng) -> Structured:
    """Soft maxima of affine functions, from where one of them dominates and the Hessian is only rounding."""
    k = min(n, 5)
    A, temperature = rng.standard_normal((n // k, 4 * k, k)), 10 ** rng.uniform(-2, 0)
    A -= A.mean(axis=1, keepdims=True)
    solution = rng.standard_normal(len(A) * k) * rng.choice([0, 1])

    def terms(u: Array) -> Array:
        return np.einsum("bij,bj->bi", A, (u - solution).reshape(-1, k)) / temperature

    def gradient(u: Array) -> Array:
        return np.einsum("bij,bi->bj", A, softmax(terms(u), axis=1)).ravel()

    def hessian(u: Array) -> Any:
        g, weighted = gradient(u).reshape(-1, k, 1), A * softmax(terms(u), axis=1)[:, :, None]
        return _blocks((A.transpose(0, 2, 1) @ weighted - g * g.transpose(0, 2, 1)) / temperature)

    def value(u: Array) -> float:
        return temperature * float(logsumexp(terms(u), axis=1).sum())

    start = solution + 10 ** rng.uniform(0, 2) * rng.standard_normal(solution.size)
    return Structured(value, gradient, hessian, _distance_to(solution), start)


def quadratic_from_a_corner(n: int, rng: Rng) -> Structured:
    """An indefinite form on the unit cube, from 0. It falls only along two axes, or between them."""
    n = max(n, 3)
    H = sparse.random_array((n, n), density=min(1, 10 / n), rng=rng)
    H = sparse.lil_array(H + H.T + sparse.diags_array(rng.uniform(0.01, 2, n)))
    chosen = rng.choice(n, 2, replace=False)
    concave, pair = -np.diag(rng.uniform(0.05, 1, 2)), np.array([[1, -2], [-2, 1]]) * rng.uniform(0.5, 2)
    H[np.ix_(chosen, chosen)] = concave if rng.random() < 0.5 else pair
    A, solution = sparse.csr_array(H), np.isin(np.arange(n), chosen).astype(np.float64)
    error = _distance_to(solution)
    return Structured(lambda u: u @ (A @ u) / 2, lambda u: A @ u, lambda u: A, error, np.zeros(n), (0.0, 1.0))


def _piecewise_quadratic(n: int, rng: Rng, low: float, high: float) -> Structured:
    """Losses whose slope is the residual clipped to that range, with a ridge that is centred to suit."""
    A = sparse.vstack([rotations(n, rng) for _ in range(3)], format="csr")
    solution, ridge = rng.standard_normal(n), 10 ** rng.uniform(-3, 0)
    b = A @ solution + rng.standard_normal(3 * n)
    pull = A.T @ np.clip(A @ solution - b, low, high)

    def value(u: Array) -> float:
        r, e = A @ u - b, u - solution
        slope = np.clip(r, low, high)
        return slope @ (r - slope / 2) + ridge * (e @ e) / 2 - pull @ e

    def hessian(u: Array) -> Any:
        r = A @ u - b
        return (A.T * ((low < r) & (r < high))) @ A + ridge * sparse.eye_array(n)

    def gradient(u: Array) -> Array:
        return A.T @ np.clip(A @ u - b, low, high) + ridge * (u - solution) - pull

    start = solution + 10 ** rng.uniform(0, 3) * rng.standard_normal(n)
    return Structured(value, gradient, hessian, _distance_to(solution), start)


def squared_hinge(n: int, rng: Rng) -> Structured:
    return _piecewise_quadratic(n, rng, 0.0, np.inf)


def huber_loss(n: int, rng: Rng) -> Structured:
    return _piecewise_quadratic(n, rng, -1.0, 1.0)


def loose_inner_solves(n: int, rng: Rng) -> Structured:
    """A control problem whose state and adjoint come from CG, each started from its last answer."""
    n = min(max(n, 30), 120)
    K = sparse.csr_array(differences(n).T @ differences(n) + sparse.eye_array(n))
    solve, tolerance, weight = splu(K.tocsc()).solve, 10 ** rng.uniform(-11, -6), 10 ** rng.uniform(-2, 0)
    solution, last = rng.standard_normal(n), np.zeros((2, n))
    target, inverse = solve(solution + weight * (K @ (K @ solution))), solve(np.eye(n))
    H = inverse @ inverse + weight * np.eye(n)

    def misfit(u: Array) -> Array:
        last[0] = cg(K, u, last[0], rtol=tolerance)[0]
        return last[0] - target

    def gradient(u: Array) -> Array:
        last[1] = cg(K, misfit(u), last[1], rtol=tolerance)[0]
        return last[1] + weight * u

    def value(u: Array) -> float:
        return float(np.sum(misfit(u) ** 2) + weight * (u @ u)) / 2

    return Structured(value, gradient, lambda u: H, _distance_to(solution), np.zeros(n), accuracy=1e-3)


def weak_saddle(n: int, rng: Rng) -> Structured:
    """One shallow double well among stiffer parabolas, rotated, from a start that leads to its saddle."""
    n = max(n, 2)
    Q, centre = rotations(n, rng) @ rotations(n, rng), rng.standard_normal(n) * rng.choice([0, 1])
    weights, is_well = 10 ** rng.uniform(-rng.choice([1, 3]), 0, n), np.arange(n) == rng.integers(n)
    weights[is_well] = 10 ** rng.uniform(-5, -2)

    def value(u: Array) -> float:
        t = Q @ (u - centre)
        return weights @ np.where(is_well, (t * t - 1) ** 2 / 4, t * t / 2)

    def gradient(u: Array) -> Array:
        t = Q @ (u - centre)
        return Q.T @ (weights * np.where(is_well, t * (t * t - 1), t))

    def hessian(u: Array) -> Any:
        return (Q.T * (weights * np.where(is_well, 3 * (Q @ (u - centre)) ** 2 - 1, 1))) @ Q

    start = centre + rng.choice([0, 1]) * (Q.T @ (rng.standard_normal(n) * ~is_well))
    return Structured(value, gradient, hessian, lambda u: abs(abs(Q @ (u - centre)) - is_well).max(), start)


def free_truss(n: int, rng: Rng) -> Structured:
    """A strip of triangles that may move and turn as a whole. It can meet its rest lengths exactly."""
    nodes = min(max(n // 2, 3), 60)
    ends = np.array([(i, i + k) for k in (1, 2) for i in range(nodes - k)])
    incidence = (
        sparse.eye_array(nodes, format="csr")[ends[:, 1]] - sparse.eye_array(nodes, format="csr")[ends[:, 0]]
    )
    B, rest = sparse.kron(incidence, sparse.eye_array(2), format="csr"), rng.uniform(0.95, 1.05, len(ends))

    def bars(u: Array) -> tuple[Array, Array]:
        spans = (B @ u).reshape(-1, 2)
        return (lengths := np.hypot(*spans.T)), spans / lengths[:, None]

    def gradient(u: Array) -> Array:
        lengths, axes = bars(u)
        return B.T @ ((lengths - rest)[:, None] * axes).ravel()

    def hessian(u: Array) -> Any:
        lengths, axes = bars(u)
        share = (rest / lengths)[:, None, None]
        return B.T @ _blocks(share * axes[:, :, None] * axes[:, None] + (1 - share) * np.eye(2)) @ B

    def value(u: Array) -> float:
        return float(np.sum((bars(u)[0] - rest) ** 2)) / 2

    start = np.column_stack([np.arange(nodes) / 2, np.arange(nodes) % 2 * 0.75**0.5]).ravel()
    return Structured(value, gradient, hessian, lambda u: abs(bars(u)[0] - rest).max(), start, accuracy=1e-6)


KINDS: dict[str, Callable[[int, Rng], Structured]] = {
    "exponential fit": exponential_fit,
    "log-sum-exp": log_sum_exp,
    "quadratic from a corner": quadratic_from_a_corner,
    "squared hinge": squared_hinge,
    "Huber's loss": huber_loss,
    "loose inner solves": loose_inner_solves,
    "weak saddle": weak_saddle,
    "free truss": free_truss,
}
