"""Negative curvature that leads off bounds whose multipliers are zero.

To rule that out is NP-hard, unless H is definite with all those unknowns free. So the search may give up.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._base.types import Mask, Vector
from ..._problem.objective import Point
from ..curvature import Certificate, Curvature
from ..direction import Direction

_ROOM = 1e-4  # An unknown that has room for less than this fraction of a move is as good as on its bound.
_DESCENTS = 50  # This many projected steps find any strong negative curvature that their start leads to.


def off_weak_bounds(
    curvature: Curvature,
    point: Point,
    tolerance: float,
    effort: int,
    test: Callable[[Curvature], Certificate | Direction],
) -> Certificate | Direction | None:
    """A way down that also frees unknowns whose multipliers are within the `tolerance`, if there are any.

    `test` looks for negative curvature with all of them free. Its direction may lead through bounds, and is
    then a start for a descent on the cone of directions that do not. Last, each unknown is tried by itself,
    as far as an `effort` of so many products goes.
    """
    H, space = curvature.H, curvature.space
    box, whole = space.box, H.whole
    if box is None or whole is None or H.free is None:
        return None
    inwards = 1.0 * (point.x == box.lower) - (point.x == box.upper)
    weak = ~H.free & (inwards != 0) & (abs(point.g) <= tolerance)
    if not space.anywhere(weak := weak if whole.free is None else weak & whole.free):
        return None
    escape = test(wider := curvature.on_face(H.free | weak, keeps_scaling=False))
    if isinstance(escape, Certificate):
        return escape
    low, high = box.room(point.x)
    reach = _ROOM * np.minimum(abs(escape.vector), high - low)
    cone, roots = (-low > reach, high > reach), wider.space.roots
    starts = escape.vector, -escape.vector, inwards * weak / (1.0 if roots is None else roots)
    d = next((d for start in starts if (d := _descend(wider, start, cone)) is not None), None)
    d = inwards * curvature.concave_unknowns(weak, effort) if d is None else d
    d *= escape.size / (space.max_abs(d) or 1.0)
    if not (dHd := space.dot(d, wider(d))) < 0:
        return Certificate("incomplete")
    return replace(escape, vector=d, slope=min(space.dot(point.g, d), 0.0), curvature=dHd)


def _descend(curvature: Curvature, d: Vector, cone: tuple[Mask, Mask]) -> Vector | None:
    """Lower the Rayleigh quotient by projected gradient steps, until it is negative.

    The `cone` says which unknowns may fall, and which may rise.
    """
    space = curvature.space
    for _ in range(_DESCENTS):
        space.clock.poll()
        d = d * np.where(d < 0, *cone)
        if not (length := space.norm(d)):
            break
        d /= length
        if (quotient := space.dot(d, Hd := curvature(d))) < 0:
            return d
        d -= (space.riesz(Hd) - quotient * d) / (2 * curvature.norm)
    return None
