"""Sequences of related problems, each made from one of the others: loads, time steps and weights."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .problem import Application, Array, Problem


@dataclass(frozen=True)
class Sequence:
    """`at(k, x)` is problem k of `count`, given the answer x to the one before. Its start is that x."""

    base: Problem
    count: int
    at: Callable[[int, Array], Problem]


def rising_load(base: Problem, count: int = 30, uneven: bool = False) -> Sequence:
    """The force that holds the base problem at its start is released in steps, which may vary threefold."""
    steps = np.random.default_rng(0).uniform(1, 3, count) if uneven else np.ones(count)
    left, force = 1 - np.cumsum(steps) / steps.sum(), base.jac(base.x0)

    def at(k: int, x: Array) -> Problem:
        held = left[k] * force
        fun, jac = (lambda y: base.fun(y) - held @ (y - base.x0)), (lambda y: base.jac(y) - held)
        return Problem(base.name, x, fun, jac, base.hessp, base.hess)

    return Sequence(base, count, at)


def time_steps(base: Problem, count: int = 30) -> Sequence:
    """Implicit Euler steps of the gradient flow. Each is twenty times as long as a stable explicit one."""
    v = np.random.default_rng(0).choice([-1.0, 1.0], base.x0.size)
    inertia = v @ base.hessp(base.x0, v) / v.size / 20
    return Sequence(base, count, lambda k, x: _with_penalty(base, x, x, inertia))


def ridge_path(base: Problem, count: int = 10) -> Sequence:
    """A penalty on the distance from the start, whose weight falls from a thousand to one."""
    weights = np.geomspace(1000, 1, count)
    return Sequence(base, count, lambda k, x: _with_penalty(base, x, base.x0, weights[k]))


def l_curve(base: Application, count: int = 10) -> Sequence:
    """The weight of an inverse problem's prior falls from a hundred times its own to a tenth of it."""
    added, prior = np.geomspace(100, 0.1, count) - 1, base.prior
    assert prior is not None
    return Sequence(base, count, lambda k, x: _with_penalty(base, x, base.x0, added[k], prior))


def _with_penalty(
    base: Problem, start: Array, centre: Array, weight: float, form: Callable[[Array], Array] | None = None
) -> Problem:
    """The penalty is a quadratic `form`, or else the squared distance. Only that has a matrix."""
    apply, hess, matrix = form or np.asarray, base.hess, weight * sparse.eye_array(start.size, format="csr")
    return Problem(
        base.name,
        start,
        lambda x: base.fun(x) + weight * float((x - centre) @ apply(x - centre)) / 2,
        lambda x: base.jac(x) + weight * apply(x - centre),
        lambda x, v: base.hessp(x, v) + weight * apply(v),
        (lambda x: hess(x) + matrix) if hess and form is None else None,
    )
