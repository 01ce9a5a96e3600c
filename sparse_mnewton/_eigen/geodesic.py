"""Algorithm 3.1 of the paper: conjugate gradients along geodesics of the sphere xᵀMx = 1.

One Hessian product and two reductions per iteration. The paper's formula for the minimum does not
minimise, so the lowest eigenvalue is found by running its formula for the maximum on −H.
"""

import math
from dataclasses import dataclass

from .._base.space import Space
from .._base.status import non_finite_hessian
from .._base.types import ROUNDING, LinearMap, Vector

LOWEST, HIGHEST = -1, 1
# Without a preconditioner, Q is orthogonal to x but for the error in the products. Once less than this
# fraction of its square is, only that error is left, and a further step would magnify it.
_TANGENT = 1e-2


@dataclass(frozen=True)
class Pair:
    """An approximate eigenpair. The value is the Rayleigh quotient of the vector, which has unit norm."""

    value: float
    vector: Vector
    residual: float
    iterations: int = 0
    converged: bool = False
    method: str = "geodesic"


def geodesic_cg(
    H: LinearMap,
    space: Space,
    start: Vector,
    end: int,
    maxiter: int,
    atol: float = 0.0,
    rtol: float = 0.0,
    precondition: LinearMap | None = None,
) -> Pair:
    """Move `start` towards the LOWEST or HIGHEST eigenvector, until ‖Hx − ρMx‖ ≤ atol + rtol |ρ|.

    `precondition` replaces M⁻¹ in the gradient, and then also in the norm of the residual.
    """
    kernels, euclidean = space.kernels, space.metric is None
    x = start.copy()
    Hx, Mx = H(x).copy(), space.mass(x)
    xMx, xHx = space.dots((x, Mx), (x, Hx))
    if not math.isfinite(xHx):
        raise non_finite_hessian()
    for v in (x, Hx) if euclidean else (x, Hx, Mx):
        v /= math.sqrt(xMx)
    rho, G, Q, GQ = xHx / xMx, x, x, 0.0

    for k in range(maxiter + 1):
        if k == maxiter and not (atol or rtol):  # nobody asks for the last residual
            return Pair(rho, x, math.nan, k)
        # The gradient G = M⁻¹r. Parallel transport leaves Gᵀr unchanged, because the exact line search
        # has made r orthogonal to the plane of the last geodesic.
        r, Gr, old_Gr = kernels.residual(rho, Hx, Mx, G)
        G = r if precondition is None and euclidean else (precondition or space.riesz)(r)
        Gr, old_Gr = space.comm.sum(Gr if G is r else kernels.dots((G, r))[0], old_Gr)
        residual = math.sqrt(abs(Gr))
        converged = residual <= atol + rtol * abs(rho) or space.n == 1
        if converged or k == maxiter:
            break
        space.clock.poll()
        if k % space.n == 0 or GQ == 0:
            # Q is scaled, without rounding, because QᵀHQ would otherwise be of the order of ‖H‖³.
            unit = math.ldexp(1.0, -math.frexp(residual)[1])
            Q = unit * G
        else:
            kernels.axpby(unit, G, unit * (Gr - old_Gr) / GQ, Q)

        HQ, MQ = H(Q), space.mass(Q)
        xMx, xMQ, QMQ, xHQ, QHQ = space.dots((x, Mx), (x, MQ), (Q, MQ), (x, HQ), (Q, HQ))
        if not math.isfinite(QHQ):
            raise non_finite_hessian()
        # The paper's two corrections, ‖x‖ = 1 and Q ⟂ x, are applied through the coefficients:
        # the unit vectors are x / size and q = (Q − p x) / length.
        size, p = math.sqrt(xMx), xMQ / xMx
        if not QMQ - p * xMQ > (ROUNDING if precondition else _TANGENT) * QMQ:
            break
        length = math.sqrt(QMQ - p * xMQ)
        GQ = xHQ - rho * xMQ
        a = 2 * GQ / (size * length)
        b = rho - (QHQ - 2 * p * xHQ + p * p * rho * xMx) / length**2
        c, s = _best_rotation(end * a, end * b)
        rho += s * (a * c - b * s)

        # x ← x c + q s, and Q ← τQ = Q c − x ‖Q‖ s.
        turn = (c / size - s * p / length, s / length, -c * p - s * length / size, c)
        kernels.axpby(turn[1], HQ, turn[0], Hx)
        kernels.rotate(*turn, x, Q)
        if space.has_user_metric:
            kernels.axpby(turn[1], MQ, turn[0], Mx)
        else:  # a scaling spans so many decades that this recurrence would lose its sign
            Mx = space.mass(x)
    return Pair(rho, x, residual, k, converged)


def _best_rotation(a: float, b: float) -> tuple[float, float]:
    """The cosine and sine that maximise ρ(xc + qs), with c ≥ 0."""
    r = math.hypot(a, b)
    if r == 0:
        return 1.0, 0.0
    if b >= 0:
        c = math.sqrt((1 + b / r) / 2)
        return c, a / (2 * r * c)
    s = math.copysign(math.sqrt((1 - b / r) / 2), a)
    return a / (2 * r * s), s
