"""The line search, with a filter and second-order corrections (Wächter and Biegler, 2006).

A trial is judged by two numbers: the weighted residual θ of the rows, and φ, which is f with the barrier.
It must improve one of them on the present point, and on each of the earlier ones that the filter holds.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._base.types import EPS, FLAT, ROUNDING, Vector
from .._direction.system import Indefinite
from .iterate import Iterate
from .newton import Newton, Step

_MARGIN = 1e-5  # θ must fall by this fraction, or else φ by this fraction of θ's worth.
_ARMIJO = 1e-8  # A step that is taken for φ's sake must gain this fraction of what it has promised.
_NEARLY_FEASIBLE = 1e-4  # Such steps are taken only below this θ.
_CORRECTIONS = 3  # More than this many seldom succeed.
_FAR = 100  # A trial at this multiple of the largest θ is cut to a tenth, and not to a half.
_SWITCH = 1.1  # A step is for φ's sake if its promise exceeds this power of θ. Any above one will do.
_SHORTEST = 1e-7  # A search gives up at this fraction of its first trial.
_CENTRAL = 1e10  # A multiplier stays within this factor of μ over its distance.


@dataclass(frozen=True)
class Filter:
    weights: Vector  # These give the rows one scale.
    largest: float  # No θ may exceed this.
    entries: tuple[tuple[float, float], ...] = ()


@dataclass(frozen=True)
class Accepted:
    iterate: Iterate
    alpha: float
    cut: float  # This is α over the longest step that the bounds have allowed.
    filter: Filter


@dataclass(frozen=True)
class _Trial:
    x: Vector
    s: Vector
    distances: Vector
    f: float
    values: Vector
    theta: float
    phi: float


class Search:
    def __init__(self, now: Iterate, newton: Newton, filter: Filter, mu: float, share: float) -> None:
        """A step may take that `share` of any distance or multiplier."""
        self._program, self._now, self._newton, self._filter = now.site.program, now, newton, filter
        self._mu, self._share, site = mu, share, now.site
        self._theta, self._phi = self._theta_of(now.residual), self._phi_of(site.point.f, now.distances)
        self._rounding = ROUNDING * self._theta_of(site.row_sizes)
        self._worth = now.force * site.size  # This is about what a θ of one costs in φ.
        self._noise = FLAT * abs(self._phi) + 10 * EPS * self._worth

    def run(self, step: Step, target: Vector | float, tol: float) -> Accepted | None:
        program, now = self._program, self._now
        self._slope = program.space.dot(now.site.g, step.dv[: program.barrier.n])
        self._slope += self._mu * program.barrier.total(step.rates * (self._newton.pulls - 1 / now.distances))
        alpha = first = self._longest(step)
        while alpha >= _SHORTEST * first:
            trial = self._trial(step, alpha)
            found = self._accepted(trial, step, alpha, alpha, first)
            if not found and alpha == first and self._theta <= trial.theta < math.inf:
                found = self._corrected(trial, alpha, target, tol)
            if found:
                return found
            alpha /= 2 if trial.theta < _FAR * self._filter.largest else 10
        return None

    def _longest(self, step: Step) -> float:
        program = self._program
        longest = program.barrier.longest(self._now.distances, step.rates, self._share)
        size = program.space.max_abs(step.dv[: program.barrier.n])
        return min(longest, program.problem.options.max_step / size) if size else longest

    def _corrected(self, trial: _Trial, alpha: float, target: Vector | float, tol: float) -> Accepted | None:
        """Solve again, with the residual that the curvature of the rows has caused."""
        residual, length = self._now.residual, alpha
        for _ in range(0 if self._program.rows.is_linear else _CORRECTIONS):
            residual, before = length * residual + trial.values - trial.s, trial.theta
            try:
                step = self._newton.step(target, tol, residual, self._mu)
            except Indefinite:
                break
            trial = self._trial(step, length := self._longest(step))
            if (found := self._accepted(trial, step, length, alpha, length)) or not trial.theta < before / 2:
                return found
        return None

    def _trial(self, step: Step, alpha: float) -> _Trial:
        program, now, barrier = self._program, self._now, self._program.barrier
        program.space.clock.poll()
        x, f = program.problem.objective.value_along(now.site.point, alpha * step.dv[: barrier.n])
        s, distances = now.s + alpha * step.dv[barrier.n :], now.distances + alpha * step.rates
        values = program.rows.values(x) if math.isfinite(f) else np.full(s.size, math.nan)
        if not np.isfinite(values).all():
            return _Trial(x, s, distances, f, values, math.inf, math.inf)
        # A slack with one bound follows its row away from that bound, which lowers both θ and φ.
        lone = np.flatnonzero(barrier.on_slack & barrier.is_alone)
        row = barrier.index[lone] - barrier.n
        gain = np.maximum(barrier.sign[lone] * (values - s)[row], 0.0)
        distances[lone], s[row] = distances[lone] + gain, s[row] + barrier.sign[lone] * gain
        s = np.where(np.isinf(program.rows.low) & np.isinf(program.rows.high), values, s)
        return _Trial(x, s, distances, f, values, self._theta_of(values - s), self._phi_of(f, distances))

    def _theta_of(self, residual: Vector) -> float:
        return float(abs(residual) @ self._filter.weights)

    def _phi_of(self, f: float, distances: Vector) -> float:
        return f + self._mu * self._program.barrier.total(self._newton.pulls * distances - np.log(distances))

    def _accepted(
        self, trial: _Trial, step: Step, length: float, alpha: float, first: float
    ) -> Accepted | None:
        """The trial lies that `length` along the step, and stands for α times the plain one."""
        theta, phi, filter = max(trial.theta - self._rounding, 0.0), trial.phi - self._noise, self._filter
        if not theta <= filter.largest or any(theta > a and phi > b for a, b in filter.entries):
            return None
        promised = -alpha * self._slope
        if (
            self._theta <= _NEARLY_FEASIBLE
            and promised > self._worth * max(self._theta - self._rounding, 0) ** _SWITCH
        ):
            if not phi <= self._phi - _ARMIJO * promised:
                return None
        else:
            entry = (1 - _MARGIN) * self._theta, self._phi - _MARGIN**2 * self._worth * self._theta
            if not (theta <= entry[0] and self._theta > self._rounding) and not phi <= entry[1]:
                return None
            filter = (
                replace(filter, entries=(*filter.entries, entry)) if self._theta > self._rounding else filter
            )
        if (site := self._program.site(trial.x, trial.f, trial.values)) is None:
            return None
        now, central = self._now, self._mu / trial.distances
        z = now.z + self._program.barrier.longest(now.z, step.dz, self._share) * step.dz
        z = np.clip(z, central / _CENTRAL, central * _CENTRAL)
        return Accepted(
            Iterate(site, trial.s, now.y + length * step.dy, trial.distances, z),
            length,
            length / first,
            filter,
        )
