"""A proof that a sparse Hessian is positive definite, by generalised diagonal dominance.

For any positive vector s, Gershgorin's theorem for the similar matrix S⁻¹HS gives

    λmin ≥ minᵢ (Hᵢᵢ − Σⱼ≠ᵢ |Hᵢⱼ| sⱼ / sᵢ).

If H is definite and has no positive entry off its diagonal, as in diffusion, then a rough solution of Hs = 1
makes that bound positive, as H is then an M-matrix. That costs far less than a test by CG.
"""

import math

import numpy as np

from ..._base.types import Vector
from ..._direction.system import LinearSolver, SolveTolerances, System

# Hs = 1 − r must stay positive. That nearly always holds once the root mean square of r is this small.
_RESIDUAL = 0.03
_RANGE = 1e-30  # An s with entries smaller than this beside its largest could make the products underflow.


def dominant_vector(
    system: System, solver: LinearSolver, needed: float, ample: float, distance: Vector
) -> tuple[float, Vector | None]:
    """Return a lower bound on λmin, and its s.

    The bound is −∞ unless it reaches the `needed` one. s is None then, and also if all ones give an
    `ample` bound, which is then not worth improving.

    The `distance` from the start is tried as s before any solve, because it is often smooth and of one sign.
    The solve may raise Indefinite.
    """
    H, space = system.hessian, system.space
    if H.pattern is None or space.has_user_metric or (diagonal := H.diagonal).min() < 0:
        return -math.inf, None
    pattern = H.pattern
    has_positive_coupling = np.count_nonzero(H.matrix.data > 0) > np.count_nonzero(diagonal)

    def bound(s: Vector) -> float:
        """Held unknowns are decoupled in H, so they are left out. `riesz` divides by any scaling."""
        s = s / (space.max_abs(s) or 1.0)
        s = s if H.free is None else np.where(H.free, s, 1.0)
        if not s.min() > _RANGE:
            return -math.inf
        if has_positive_coupling:
            margins = space.riesz(2 * diagonal - pattern.filled(np.abs(H.matrix.data)) @ s / s)
        else:  # The sum in the bound is then the product with H itself.
            margins = space.riesz(H.matrix @ s / s)
        return float((margins if H.free is None else margins[H.free]).min())

    if (lowest := bound(np.ones(space.size))) >= max(needed, ample):
        return lowest, None
    if has_positive_coupling or solver.name not in ("cg", "amg"):
        return -math.inf, None
    if (lowest := bound(s := distance)) < needed:
        ones = space.confine(space.mass(np.ones(space.size)))
        s = solver.solve(system, ones, SolveTolerances(_RESIDUAL)).vector
        lowest = bound(s)
    return (lowest, s) if lowest >= needed else (-math.inf, None)
