"""Negative curvature that leads off bounds whose multipliers are zero.

To rule that out is NP-hard, unless H is definite with all those unknowns free. So the search may give up.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._base.types import Mask
from ..._problem.objective import Point
from ..curvature import Certificate, Curvature
from ..direction import Direction

_ROOM = 1e-4  # An unknown that has room for less than this fraction of its move is as good as on its bound.
_FACES = 12  # This many cover a few such bounds in full.


def off_weak_bounds(
    curvature: Curvature,
    point: Point,
    tolerance: float,
    effort: int,
    test: Callable[[Curvature], Certificate | Direction],
) -> Certificate | Direction | None:
    """A way down that also frees unknowns whose multipliers are within the `tolerance`, if there are any.

    `test` looks for negative curvature on a face. Its direction may lead through bounds, either way round.
    It is then cut back to them, and failing that, the unknowns that it would push through are held again.
    Last, each unknown is tried by itself, as far as an `effort` of so many products goes.
    """
    H, space = curvature.H, curvature.space
    box, whole = space.box, H.whole
    if box is None or whole is None or H.free is None:
        return None
    on_lower, on_upper = point.x == box.lower, point.x == box.upper
    weak = ~H.free & (on_lower != on_upper) & (abs(point.g) <= tolerance)
    if not space.anywhere(weak := weak if whole.free is None else weak & whole.free):
        return None
    low, high = box.room(point.x)
    pending: list[Mask] = [weak]
    for _ in range(_FACES):
        if not (pending := [each for each in pending if space.anywhere(each)]):
            break
        freed = pending.pop()
        found = test(wider := curvature.on_face(H.free | freed, keeps_scaling=False))
        if isinstance(found, Certificate):
            if freed is weak:
                return found
            continue
        escape, ways = found, []
        for d in (escape.vector, -escape.vector):
            blocked = (_ROOM * d < low) | (_ROOM * d > high)
            cut = np.where(blocked, 0.0, d)
            cut *= escape.size / (space.max_abs(cut) or 1.0)
            ways.append((space.dot(cut, wider(cut)), cut, freed & ~blocked))
        ways.sort(key=lambda way: -way[0])
        pending += [way[2] for way in ways]
        dHd, d = ways[-1][:2]
        if dHd < 0:
            break
    if not dHd < 0:
        d = np.where(
            curvature.concave_unknowns(weak, effort), np.where(on_lower, escape.size, -escape.size), 0.0
        )
        if not (dHd := space.dot(d, whole(d))) < 0:
            return Certificate("incomplete")
    return replace(escape, vector=d, slope=min(space.dot(point.g, d), 0.0), curvature=dHd)
