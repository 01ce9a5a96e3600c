"""Negative curvature that leads off bounds whose multipliers are zero."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._base.types import Mask
from ..._problem.objective import Point
from ..curvature import Curvature
from ..direction import Direction

_TESTS = 12  # Trying every face is NP-hard. This many cover a few such bounds in full.


def off_weak_bounds(
    curvature: Curvature, point: Point, tolerance: float, test: Callable[[Curvature], Direction | None]
) -> Direction | None:
    """A way down that also frees unknowns whose multipliers are within the `tolerance`.

    `test` looks for negative curvature on a face. Its direction may lead through bounds, either way round.
    It is then cut back to them, and failing that, the unknowns that it would push through are held again.
    """
    H, space = curvature.H, curvature.space
    box, whole = space.box, H.whole
    if box is None or whole is None or H.free is None:
        return None
    on_lower, on_upper = point.x == box.lower, point.x == box.upper
    weak = ~H.free & (on_lower != on_upper) & (abs(point.g) <= tolerance)
    if whole.free is not None:
        weak &= whole.free
    pending: list[Mask] = [weak]
    for _ in range(_TESTS):
        pending = [each for each in pending if space.anywhere(each)]
        if not pending:
            break
        freed = pending.pop()
        escape = test(wider := curvature.on_face(H.free | freed, keeps_scaling=False))
        if escape is None:
            continue
        ways = []
        for d in (escape.vector, -escape.vector):
            blocked = (on_lower & (d < 0)) | (on_upper & (d > 0))
            d = np.where(blocked, 0.0, d)
            if size := space.max_abs(d):
                d *= escape.size / size
                ways.append((space.dot(d, wider(d)), d))
            pending.append(freed & ~blocked)
        dHd, d = min(ways, key=lambda way: way[0])
        if dHd < 0:
            return replace(escape, vector=d, slope=min(space.dot(point.g, d), 0.0), curvature=dHd)
    return None
