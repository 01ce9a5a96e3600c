"""Measurements of the noise in f and in the gradient, be it rounding or an inexact inner solver."""

import math

import numpy as np

from .._base.operator import Operator
from .._base.space import Space
from .._base.types import Vector
from .._problem.objective import Objective, Point

_MARGIN = 10  # over a sample of noise, which is seldom that much smaller than another
_JITTER = 2  # times the rounding of x: enough to change how every sum of the unknowns is rounded
_SAMPLES = 2, 8  # of the noise; and enough to leave no unlucky entry among millions
_FAR_ABOVE = 1e3  # times a sample. No further one would reach such a gradient.
_NEARBY = 0.1  # of the size of x
_ZOOM = 30  # times a step. Over that length, noise shrinks to a few per cent while nonlinearity grows.
_MISFIT = 0.3  # of the predicted change in the gradient, above which the model has failed
_POINTS, _ORDER = 10, 3  # differences of this order cancel a parabola, and a kink spoils under half of them


def gradient_noise(objective: Objective, space: Space, point: Point, rounding: Vector) -> Vector | None:
    """A bound on the error in evaluating g, if the last bits of x change each entry of g by about its size.

    It comes from fourth differences, which cancel all but noise even where those bits are a long way.
    """
    noise, response = np.zeros(space.size), np.zeros(space.size)
    for sample in range(1, _SAMPLES[1] + 1):
        move = _jitter(space, point, rounding)
        far = objective.change(point, 2 * move)
        if space.max_abs(point.projected) > _FAR_ABOVE * space.max_abs(far) > 0:
            return None
        response = np.fmax(response, abs(far))
        if sample <= _SAMPLES[0]:
            noise = np.fmax(noise, _fourth_difference(objective, point, move, far))
        if sample >= _SAMPLES[0] and not space.any(bool((abs(point.projected) > _MARGIN * response).any())):
            return noise if math.isfinite(space.max_abs(noise)) else None
    return None


def recurs(objective: Objective, space: Space, end: Point, rounding: Vector, d: Vector, level: float) -> bool:
    """Whether noise of about that `level`, weighted by |d|, is found at the `end` of d too. A jump is not."""
    for _ in range(_SAMPLES[0]):
        move = _jitter(space, end, rounding)
        noise = _fourth_difference(objective, end, move, objective.change(end, 2 * move))
        if _FAR_ABOVE * space.dot(abs(d), noise) >= level:
            return True
    return False


def _jitter(space: Space, point: Point, rounding: Vector) -> Vector:
    return (point.x + _JITTER * rounding * space.random()) - point.x


def _fourth_difference(objective: Objective, point: Point, move: Vector, far: Vector) -> Vector:
    """`far` is the change over twice the move, and is overwritten."""
    far += objective.change(point, -2 * move)
    far -= 4 * (objective.change(point, move) + objective.change(point, -move))
    return abs(far)


def is_lost_in_noise(
    objective: Objective, space: Space, H: Operator, point: Point, d: Vector, end: Point
) -> bool:
    """Whether the quadratic model fails over the step d to `end` and over less, but holds over much more.

    Nonlinearity would spare the shorter step, and a wrong Hessian spoil the longer. This finds noise that
    moves in stairs, as single precision does, and which no jitter in the last bits shows.
    """
    weights = abs(d)

    def misfit(t: float) -> float:
        move = (point.x + t * d) - point.x  # as rounded, which is no noise
        change = end.g - point.g if t == 1 else objective.change(point, move)
        return space.dot(weights, abs(change - H(move))) / abs(t)

    whole = misfit(1)
    if not whole > _MISFIT * space.dot(weights, abs(point.g)):
        return False
    if not (misfit(1 / _ZOOM) > whole / 2 and misfit(-1 / _ZOOM) > whole / 2):  # a jump is on one side only
        return False
    slope = space.dot(point.g, d) / _ZOOM
    if (
        abs(objective.value_along(point, d / _ZOOM)[1] - point.f - slope) < -_MISFIT * slope
    ):  # f vouches for g
        return False
    allowed = _MISFIT * space.dot(weights, abs(H(d)))
    return misfit(_ZOOM) < allowed and misfit(-_ZOOM) < allowed


def stands_out(objective: Objective, space: Space, point: Point, sizes: Vector, doubt: Vector) -> bool:
    """Whether the gradient is much larger nearby. At a kink, which looks like noise, it is not.

    An offset inflates the `sizes`, and f may be flat so far away. So a multiple of the `doubt` is tried too.
    """
    least = _MARGIN * space.dot(abs(point.projected), sizes)
    for lengths in (_NEARBY * sizes, np.minimum(_FAR_ABOVE * doubt, _NEARBY * sizes)):
        if not space.dot(abs(objective.change(point, lengths * space.random())), sizes) < least:
            return True
    return False


def value_noise(objective: Objective, point: Point, d: Vector) -> float:
    """A bound on the noise in f, from tables of differences along d (Moré and Wild, 2011).

    Nonlinearity fades from the shorter table, and noise does not.
    """

    def table(length: float) -> float:
        values = [objective.value_along(point, t * d)[1] for t in np.linspace(0, length, _POINTS)[1:]]
        differences = np.abs(np.diff([point.f, *values], _ORDER))
        return float(np.median(differences)) if np.isfinite(differences).all() else 0.0

    whole, short = table(1.0), table(1 / _ZOOM)
    return _MARGIN * short if short > whole / _ZOOM else 0.0
