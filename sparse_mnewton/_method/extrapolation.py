"""The next answer in a sequence of solves, predicted from the last few by a polynomial.

The user's parameter, such as a load, is not known, and its steps may be uneven. But the slope of f at the
start of a solve is in proportion to that step. So the ratio of two such slopes along one direction measures
the new step against the last. The polynomial is kept as modified divided differences (Krogh, 1974).
"""

import math
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from .._base.space import Space
from .._base.types import Vector
from .._problem.objective import Point

_ORDER = 5  # Higher differences seldom rise above the errors of the answers.
_SAME = 1e-6  # An answer that has been through single precision has changed by less than this fraction.
_SMOOTH = 0.01  # A step below this fraction of the last, or a step back, ends the polynomial.


@dataclass(frozen=True)
class Answers:
    """The last answer, followed by its differences of rising order.

    They are scaled to a step: to the last one, or in what `leading_to` returns, to the next. They are then
    the terms of the polynomial, whose sum is the prediction.
    """

    differences: tuple[Vector, ...] = ()
    spans: tuple[float, ...] = ()  # The earlier answers lie this far back, in units of the last step.
    slope: float = 0.0  # The last solve began with this slope along its whole move.

    def leading_to(self, start: Point, space: Space) -> "Answers":
        """The terms of the polynomial at the new step. Only a start at the last answer has any.

        The user may have moved the bounds, or the values of fixed unknowns, whose gradient is zero.
        """
        if len(self.differences) < 2 or not self.slope < 0:
            return Answers((start.x,), (1.0,))
        last = self.differences[0] if space.box is None else space.box.clip(self.differences[0])
        step = space.dot(start.projected, self.differences[1]) / self.slope
        if space.anywhere((abs(start.x - last) > _SAME * abs(last)) & (start.g != 0)) or not math.isfinite(
            step
        ):
            return Answers((start.x,), (1.0,))
        if step < _SMOOTH:
            return Answers((start.x, step * self.differences[1]), (1.0,))
        spans = step + np.array([0.0, *self.spans])
        # The difference of order j grows by Π (t_new − tᵢ) / (t_last − tᵢ₋₁), over the last j answers i.
        weights = np.cumprod(spans[:-1] / self.spans)
        terms = (weight * each for weight, each in zip(weights, self.differences[1:], strict=True))
        return Answers((self.differences[0], *terms), tuple(spans[:_ORDER] / step))

    def predicted_move(self, space: Space) -> Vector | None:
        """The sum of those terms, for as long as they shrink. One that grows shows a kink or noise."""
        move, last = None, math.inf
        for term in self.differences[1:]:
            if not 0 < (size := space.two_norm(term)) < last:
                break
            move, last = term if move is None else move + term, size
        return move

    def followed_by(self, x: Vector, start: Point, space: Space) -> "Answers":
        """The run from that start has found the answer x."""
        terms = self.differences[: len(self.spans)]
        differences = tuple(accumulate(terms, lambda new, old: new - old, initial=x.copy()))
        return replace(self, differences=differences, slope=space.dot(start.projected, differences[1]))
