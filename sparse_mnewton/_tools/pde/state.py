"""Damped Newton iteration for R(u, m) = 0.

Progress is measured by the Newton correction R_u⁻¹R, not by R (Deuflhard's natural monotonicity
test). That does not depend on how the equations are scaled, and so not on the mesh; and the
correction is the next step for as long as the factor is worth keeping.
"""

import numpy as np

from ..._base.types import EPS, Vector
from .linear import Factor, Factorizer, StateSolveError
from .model import Model

TOLERANCE = 1e-12  # on the last correction, relative to u; it is still applied
NOISE = 1e-7  # a Newton correction this small that does not shrink is rounding error
KEEP_FACTOR = 0.1  # the contraction per step that an old factor has to achieve
MAX_STEPS, MAX_HALVINGS = 100, 30  # far beyond what a solvable equation takes
_ZOOM = 1000  # times a step, which lifts it out of rounding
_MISFIT = 0.05  # the error that R_u may make over that length


def _norm(v: Vector) -> float:
    return float(abs(v).max())


def _is_rounding_error(model: Model, factor: Factor, u: Vector, du: Vector, m: Vector) -> bool:
    """Whether a Newton step that brought no progress was too small for R to resolve."""
    size = _norm(du)
    if size <= NOISE * _norm(u):
        return True
    # A solution of zero offers no scale. But if R_u predicts a far longer step well, then neither
    # curvature nor a wrong R_u spoiled this one.
    if size > NOISE:
        return False
    return _norm(factor.solve(model.R(u + _ZOOM * du, m)) / (_ZOOM - 1) - du) <= _MISFIT * size


def solve_state(model: Model, factorize: Factorizer, u: Vector, m: Vector) -> tuple[Vector, Factor]:
    """Return the state, starting from `u`, and the last factor used."""
    floor = EPS * _norm(u)  # ends an iteration that converges to zero
    r = model.R(u, m)
    if not np.isfinite(r).all():
        raise StateSolveError("residual is not finite at the starting state")
    refresh = True
    for _ in range(MAX_STEPS):
        if refresh:
            factor = factorize(model.R_u(u, m))
            du = -factor.solve(r)
        size = _norm(du)
        if not np.isfinite(size):
            raise StateSolveError("the Newton step is not finite")
        if size <= TOLERANCE * max(_norm(u), floor):
            return u + du, factor

        for t in 0.5 ** np.arange(MAX_HALVINGS if refresh else 1):
            r_trial = model.R(trial := u + t * du, m)
            du_trial = -factor.solve(r_trial) if np.isfinite(r_trial).all() else r_trial
            if _norm(du_trial) <= (1 - t / 4) * size:
                u, r, du = trial, r_trial, du_trial
                refresh = t < 1 or _norm(du) > KEEP_FACTOR * size
                break
            if refresh and t == 1 and _is_rounding_error(model, factor, u, du, m):
                return u, factor
        else:
            if refresh:
                raise StateSolveError(
                    "Newton's method stalled: there is no solution nearby, "
                    "or state_jacobian is not the derivative of residual"
                )
            refresh = True
    raise StateSolveError(f"Newton's method did not converge in {MAX_STEPS} steps")
