"""Problems with constraints, built around a known minimiser and its multipliers.

The Lagrangian is strictly convex, so that minimiser is the only one. Rows may be redundant, inactive or
active without a force. Each has a scale of its own, and the start is seldom feasible.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

from ..problem import Array

FORMS = ("matrices", "no curvature", "products", "operators", "gradient")


@dataclass(frozen=True)
class WithConstraints:
    arguments: dict[str, Any]
    form: str
    answer: Array | None  # It is None if the constraints contradict each other.
    unit: float

    def error(self, x: Array) -> float:
        return np.inf if self.answer is None else float(abs(x - self.answer).max() / self.unit)


def draw(seed: int) -> WithConstraints:
    rng = np.random.default_rng([33, seed])
    n, form = int(rng.choice([2, 5, 20, 60, 150, 400])), FORMS[rng.integers(len(FORMS))]
    unit, scale = 10 ** rng.uniform(-2, 2), 10 ** rng.uniform(-8, 8)
    answer, constraints, pull = unit * rng.standard_normal(n), [], np.zeros(n)
    for is_linear in rng.choice([True, False], rng.integers(1, 3)):
        constraint, force = _rows(rng, answer, unit, is_linear, form)
        constraints.append(constraint)
        pull += force
    state = rng.choice(4, n, p=[0.7, 0.1, 0.1, 0.1]) * (rng.random() < 0.5)  # free, low, high or near
    low = np.select([state == 1, state == 3], [answer, answer - unit], -np.inf)
    high = np.where(state == 2, answer, np.inf)
    pull += np.select([state == 1, state == 2], [-1, 1]) * rng.uniform(0.1, 1, n)
    D = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n))
    K = sparse.csr_array(rng.uniform(0, 10) * D.T @ D + sparse.eye_array(n))

    def fun(x: Array) -> float:
        u = (x - answer) / unit
        return scale * float(u @ (K @ u) / 2 + np.sum(u**4) / 20 - pull @ u)

    def hess(x: Array) -> Any:
        return scale / unit**2 * (K + sparse.diags_array(0.6 * ((x - answer) / unit) ** 2))

    def jac(x: Array) -> Array:
        u = (x - answer) / unit
        return scale / unit * (K @ u + u**3 / 5 - pull)

    if is_infeasible := rng.random() < 0.1:
        row = rng.standard_normal(n)
        constraints += [
            LinearConstraint(row, row @ answer + unit, np.inf),
            LinearConstraint(row, ub=row @ answer),
        ]
    second = (
        {"hess": hess}
        if form in FORMS[:2]
        else {}
        if form == "gradient"
        else {"hessp": lambda x, v: hess(x) @ v}
    )
    start = answer + unit * rng.choice([0.01, 1, 5]) * rng.standard_normal(n)
    given = {"fun": fun, "x0": start, "jac": jac, "bounds": Bounds(low, high), "constraints": constraints}
    return WithConstraints(given | second, form, None if is_infeasible else answer, unit)


def _rows(
    rng: np.random.Generator, answer: Array, unit: float, is_linear: bool, form: str
) -> tuple[Any, Array]:
    """c = scales · (Au + Bu²/2) with u = (x − answer) / unit, and the force Aᵀy of the rows at the answer."""
    n = answer.size
    m = int(rng.integers(1, max(n // 5, 1) + 1)) if rng.random() < 0.5 else 1
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < (4 / n if m > 3 else 1.0))
    A[np.arange(m), rng.choice(n, m, replace=False)] += 3
    kind = rng.choice(["equal", "active", "idle", "weak"], m, p=[0.35, 0.4, 0.2, 0.05])
    kind[(kind == "equal") & (not is_linear)] = "active"
    y = np.select([kind == "equal", kind == "active"], [rng.standard_normal(m), rng.uniform(0.1, 1, m)])
    force, chosen = y @ A, np.append(np.arange(m), rng.integers(m, size=int(rng.random() < 0.3)))
    scales = 10 ** rng.uniform(-6, 6, chosen.size)
    high, low = scales * (kind[chosen] == "idle"), np.where(kind[chosen] == "equal", 0.0, -np.inf)
    B = sparse.csr_array(scales[:, None] * ((A != 0) * rng.uniform(0, 0.5, A.shape))[chosen])
    J = sparse.csr_array(scales[:, None] * A[chosen])
    if is_linear:
        offset = J @ answer / unit
        return LinearConstraint(J / unit, low + offset, high + offset), force

    def values(x: Array) -> Array:
        u = (x - answer) / unit
        return J @ u + B @ u**2 / 2

    def jacobian(x: Array) -> Any:
        matrix = (J + B @ sparse.diags_array((x - answer) / unit)) / unit
        return aslinearoperator(matrix) if form == "operators" else matrix

    curvature = (
        (lambda x, y: sparse.diags_array(y @ B / unit**2)) if form in ("matrices", "products") else None
    )
    return NonlinearConstraint(values, low, high, jacobian, curvature), force
