"""A search direction, with what is known about it."""

from dataclasses import dataclass

from .._base.space import Space
from .._base.types import Vector

# The kinds of step, as the history names them.
NEWTON, MODIFIED_NEWTON, QUASI_NEWTON = "newton", "modified newton", "quasi-newton"
NEGATIVE_CURVATURE, WATCHDOG, DESCENT = "negative curvature", "watchdog", "descent"


@dataclass(frozen=True)
class Direction:
    kind: str
    vector: Vector
    slope: float  # This is gᵀd.
    size: float  # This is the largest move in any unknown.
    shift: float = 0.0  # This is μ = γ / (1 − γ).
    curvature: float = 0.0  # This is dᵀHd for a step that follows negative curvature alone, and otherwise 0.
    residual: float = 0.0  # This is that of the linear solve, relative to g.
    is_complete: bool = True  # It is false if that solve was cut at the radius, or ran out of iterations.
    proves_definite: bool = False  # It is true if the Hessian itself was factorised.

    @property
    def is_newton(self) -> bool:
        return self.kind in (NEWTON, MODIFIED_NEWTON)


def along_curvature(space: Space, g: Vector, v: Vector, vHv: float, size: float) -> Direction:
    """A step of that size along ±v, whichever does not lead uphill."""
    slope = space.dot(v, g)
    t = (-size if slope > 0 else size) / space.max_abs(v)
    return Direction(NEGATIVE_CURVATURE, t * v, t * slope, size, curvature=t * t * vHv)
