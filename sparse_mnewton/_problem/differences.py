"""Hessian products from differences of the gradient, with a step that is measured and not assumed."""

import math
from functools import cache

import numpy as np

from .._base.operator import Operator
from .._base.space import Space
from .._base.status import non_finite_hessian
from .._base.types import EPS, Vector
from .objective import Objective, Point

_NOMINAL = 1e-7  # A good difference in double precision has this relative error.
_GOOD = 1e-6  # An error this small is not worth a search.
_DRIFT = 10  # The search is repeated once the error, or the unknowns' lengths, have changed by this factor.
_USELESS = 0.3  # An error this large does not show whether the step is too long or too short.
_WORST = 0.02  # No larger error is reported, because that would excuse CG from solving at all.
# The steps that are tried differ by this factor. The best is within a factor of 2 of the least error.
_RUNG = 10.0
# To find a step of any use, the search skips this many of them at a time, this often each way.
_LEAP, _LEAPS = 3, 12
# A step is at least this fraction of its unknown, which can then represent it to two digits.
_ULPS = 100 * EPS
_LONGEST = 1e-2  # A step is at most this fraction of the size of x, or of one.
# With this fraction of the distance between two bounds, twice the step fits on one side of any x.
_FIT = 0.25
_GROWN = 1e3  # What was measured is void once x has grown by this factor.
_ROUGH = 1e-4  # Above this error, central differences repay their second gradient.
_AT_EDGE = 1e-3  # This fraction of the step is tried where the whole step leaves the domain.


class Differences:
    """Hv ≈ (g(x + hv) − g(x)) / h, for the largest h that moves no unknown by more than its step.

    A step that is too short drowns in the gradient's noise, and one that is too long meets nonlinearity.
    Both show in the second difference along a random direction, so the steps are scaled until that is least.
    """

    def __init__(self, objective: Objective, space: Space) -> None:
        self._objective, self._space = objective, space
        # These are the unknowns' natural lengths, relative to the longest.
        self._lengths: Vector | float = 1.0
        self._shortest = 1.0
        # These are the step in that longest unknown, and max|x| when it was first guessed.
        self._step = self._size = 0.0
        self._attained, self._central = _GOOD / _DRIFT, False

    def steps(self, x: Vector) -> Vector:
        # An unknown that was flat when the lengths were measured must not be thrown far away for good.
        longest = _LONGEST * max(self._space.max_abs(x), 1.0)
        steps = np.maximum(np.minimum(self._step * self._lengths, longest), _ULPS * abs(x))
        steps, box = np.minimum(steps, self._space.max_step / 2), self._space.box
        return (
            steps
            if box is None
            else np.where(box.fixed, steps, np.minimum(steps, _FIT * (box.upper - box.lower)))
        )

    def at(self, point: Point) -> Operator:
        space = self._space
        size = space.max_abs(point.x)
        if not self._step or size > _GROWN * self._size:
            self._step = math.sqrt(EPS * size * min(size, 1.0)) or math.sqrt(EPS)
            self._step *= space.max_abs(point.x / self._lengths) / size if size else 1.0
            self._size, self._attained, self._central = size, _GOOD / _DRIFT, False

        noise, steps = self._calibrate(point), self.steps(point.x)

        def product(v: Vector) -> Vector:
            space.clock.poll()
            size = space.max_abs(v / steps)
            if size == 0:
                return np.zeros_like(v)
            for multiple, is_downhill in ((1, False), (_AT_EDGE, False), (1, True)):
                h = multiple / size
                if is_downhill:  # This leads away from a barrier.
                    image = self._objective.change(point, h * v, reverse=v * point.g > 0) / h
                else:
                    image = self._change(point, h * v, self._central and multiple == 1) / h
                if math.isfinite(space.comm.max(abs(float(image.sum())))):
                    return image
            raise non_finite_hessian()

        def rescale(lengths: Vector) -> None:
            nonlocal steps
            lengths = lengths / space.max_abs(lengths)
            shrinkage = space.max_abs(self._lengths / lengths)
            if shrinkage * space.max_abs(lengths / self._lengths) > _DRIFT:
                self._step *= shrinkage  # The stiffest unknown keeps its step.
                self._lengths, self._attained = lengths, _GOOD / _DRIFT
                self._shortest = 1 / space.max_abs(1 / lengths)
                operator.noise, steps = self._calibrate(point), self.steps(point.x)

        operator = Operator(product, noise=noise, rescale=rescale)
        return operator

    def _calibrate(self, point: Point) -> float:
        """Choose the step, and return the relative error of the products."""
        signs = self._space.rng.uniform(0.5, 1, self._space.size)
        signs *= self._space.rng.choice([-1.0, 1.0], self._space.size)
        error = self._search(point, signs, _DRIFT * self._attained)
        if _ROUGH < error < math.inf and not self._central:
            forward, self._central = self._step, True
            if (central := self._search(point, signs, 0.0)) < error / 2:
                error = central
            else:
                self._step, self._central = forward, False
        return _NOMINAL if error == math.inf else min(max(error, _NOMINAL), _WORST)

    def _search(self, point: Point, signs: Vector, enough: float) -> float:
        """Scale the step until its error is least, unless that is small `enough` as it is."""
        longest = _LONGEST * max(self._space.max_abs(point.x / self._lengths), 1 / self._shortest)
        first = min(self._step, longest)

        @cache
        def error(rung: int) -> float:
            self._space.clock.poll()
            self._step = min(first * _RUNG**rung, longest)
            is_repeat = first * _RUNG ** (rung - _LEAP) >= longest
            return math.inf if is_repeat else self._error(point, signs * self.steps(point.x))

        best = 0
        if error(0) > min(enough, _WORST):
            leaps = (sign * _LEAP * leap for leap in range(_LEAPS) for sign in (-1, 1))
            for rung in leaps:
                if error(rung) < _USELESS:
                    best = rung
                    break
            # The error from a nearby kink does not fall until the step is shorter than the way to it.
            for way, least in ((1, _GOOD), (-1, _GOOD), (-_LEAP, _ROUGH)):
                while least < error(best) < _USELESS and error(best + way) < error(best) / 2:
                    best += way
            self._attained = max(error(best) if error(best) < _USELESS else 0.0, _GOOD / _DRIFT)
        self._step = min(first * _RUNG**best, longest)
        return error(best)

    def _change(self, point: Point, move: Vector, central: bool) -> Vector:
        change = self._objective.change(point, move)
        return (change - self._objective.change(point, -move)) / 2 if central else change

    def _error(self, point: Point, move: Vector) -> float:
        """By how much the change fails to double with the move, or infinity if there is none."""
        once, twice = [self._lengths * self._change(point, t * move, self._central) for t in (1, 2)]
        size = self._space.max_abs(once)
        if not 0 < size < math.inf:
            return math.inf
        once, bend = once / size, (twice - 2 * once) / size
        bent, changed = self._space.dots((bend, bend), (once, once))
        return math.sqrt(bent / changed) if math.isfinite(bent) else math.inf
