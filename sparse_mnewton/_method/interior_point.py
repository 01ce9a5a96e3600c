"""A primal–dual interior-point method, which finds the active bounds of a convex quadratic model.

Active-set methods fail where the model is nearly singular, as in nonnegative least squares: the minimiser on
a face then lies far outside the box, and says little about which bounds are active. A barrier keeps every
solve well posed, and needs a few dozen of them however many bounds change (Nocedal and Wright, section 16.6).
"""

from collections.abc import Callable

import numpy as np

from .._base.space import Space
from .._base.types import Mask, Vector

_ITERATIONS = 60  # This is about twice what the gap below takes.
_GAP = 1e-20  # At this fraction of the first duality gap, an unknown whose multiplier is zero has ten digits.
_CENTRING = 0.1  # Each step aims at this fraction of the gap.
_TO_BOUNDARY = 0.99  # In one step, a slack or a multiplier may cover this fraction of its distance from zero.
# A step enters the slacks of the lower and the upper bounds with these signs.
_SIGNS = np.array([[1.0], [-1.0]])


def interior_point(
    space: Space,
    gradient: Callable[[Vector], Vector],
    solve: Callable[[Vector, Vector], Vector],
    box: tuple[Vector, Vector],
    start: Vector,
    margins: Vector,
    gap: float,
) -> tuple[Vector, Mask, Mask]:
    """The model's minimiser over the box, and the unknowns that belong on their lower and upper bounds.

    `gradient(d)` is the model's, and `solve(D, b)` solves with its Hessian plus the diagonal D. The `start`
    is moved inside by the `margins`, and each bound begins with that duality `gap`.
    """
    low, high = box
    margins = np.minimum(margins, (high - low) / 4)
    d = np.clip(start, low + margins, high - margins)
    exists = np.isfinite(box) & (low < high)
    slacks = np.where(exists, [d - low, high - d], 1.0)
    multipliers = exists * gap / slacks
    (count,), last_gap, is_active = space.comm.sum(float(exists.sum())), _GAP * gap, np.zeros_like(exists)
    for _ in range(_ITERATIONS):
        pushes = exists * (_CENTRING * gap) / slacks
        step = solve((multipliers / slacks).sum(0), pushes[0] - pushes[1] - gradient(d))
        slack_rates = exists * _SIGNS * step / slacks
        multiplier_rates = np.where(exists, pushes / multipliers - 1 - slack_rates, 0.0)
        fastest = space.comm.max(float(-np.minimum(slack_rates, multiplier_rates).min(initial=0)))
        if fastest == np.inf:
            break
        alpha = _TO_BOUNDARY / max(fastest, _TO_BOUNDARY)
        d = d + alpha * step
        slacks, multipliers = slacks * (1 + alpha * slack_rates), multipliers * (1 + alpha * multiplier_rates)
        # One of each pair goes to zero. Which one shows in their rates, whatever the units.
        is_active = exists & (slack_rates < multiplier_rates)
        gap = space.comm.sum(float((slacks * multipliers).sum()))[0] / count
        if gap <= last_gap:
            break
    return d, is_active[0], is_active[1]
