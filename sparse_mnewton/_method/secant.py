"""Further steps from one Hessian: L-BFGS, with the inverse of B as its first matrix."""

from collections import deque
from dataclasses import replace
from functools import partial

import numpy as np

from .._base.space import Space
from .._base.types import LinearMap, Vector
from .._direction.system import Goal
from .._problem.objective import Objective, Point
from .search import full_step
from .step import Step

_MOST = 8  # steps. Few Hessians are worth more, and the eigenvalues are by then out of date.
_BYTES = 2e8  # for their vectors on each rank, so that the largest problems need no more memory
_KEPT = 0.3  # of the first trial. After a deeper cut, B is a poor model even at the start.
_TOLERANCE = 0.1  # for an iterative solve. An old Hessian deserves no more.
# What a step with a new Hessian is expected to achieve, less than the last one did:
_CONTRACTION = 0.3  # the share of the gradient that it leaves
_FALL = 0.4  # its fall in f, over the last one's

_Pair = tuple[Vector, Vector, float]  # the change in x, that in g, and their product


def secant_steps(
    objective: Objective,
    space: Space,
    start: Point,
    step: Step,
    point: Point,
    kept: float,
    goal: Goal,
    radius: float,
    target: float,
    noise: float,
) -> Point:
    """Go on from `point`, where the line search ended after it `kept` that share of its first trial.

    A secant step is cheaper than a Newton step by `step.leverage`. So they go on, down to the gradient norm
    `target`, while each achieves that fraction of what a Newton step would, in f or in the digits of g.
    """
    if step.again is None or kept < _KEPT:
        return point
    inverse = partial(step.again, goal=replace(goal, tol=max(goal.tol, _TOLERANCE)))
    contraction, fall = _CONTRACTION ** (1 / step.leverage), _FALL * (start.f - point.f) / step.leverage
    pairs: deque[_Pair] = deque(maxlen=max(int(_BYTES / 16 / space.max(space.size)), 1))
    old = start
    for _ in range(_MOST):
        converges = point.gnorm <= contraction * old.gnorm
        if point.gnorm <= target or not (converges or old.f - point.f >= fall):
            break
        space.poll()
        s, y, r = point.x - old.x, point.g - old.g, -point.g
        is_on_face = step.free is None or not space.max_abs(s * ~step.free)
        if step.free is not None:
            y, r = y * step.free, r * step.free
        if is_on_face and (sy := space.dot(s, y)) > 0:
            pairs.append((s, y, sy))
        with space.on_face(step.free):
            d = _two_loops(space, r, pairs, inverse)
        del r
        if space.box is not None:
            d = np.clip(d, *space.box.room(point.x))
        slope = space.dot(point.g, d)
        if not (slope < 0 and (converges or -slope / 2 >= fall)):
            break
        share = min(1.0, radius / space.length(d))
        d *= share
        if (new := full_step(objective, space, point, d, share * slope, noise)) is None:
            break
        old, point = point, new
        del d
    return point


def _two_loops(space: Space, r: Vector, pairs: deque[_Pair], inverse: LinearMap) -> Vector:
    """The BFGS-updated inverse times r, which is overwritten (Nocedal, 1980)."""
    weights = []
    for s, y, sy in reversed(pairs):
        weights.append(space.dot(s, r) / sy)
        space.kernels.axpby(-weights[-1], y, 1.0, r)
    d = inverse(r)
    for s, y, sy in pairs:
        space.kernels.axpby(weights.pop() - space.dot(y, d) / sy, s, 1.0, d)
    return d
