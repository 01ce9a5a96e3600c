"""The barrier parameter μ, and the direction towards the central path at that μ."""

from dataclasses import dataclass

import numpy as np

from .._base.types import Vector
from .newton import Newton, Step
from .state import State

_REDUCTION = 0.1  # After a full step, μ is at most this share of the mean complementarity.
_FASTEST = 1e-3  # It is never below this share, or distances would drop under the rounding of x at once.
_TIED = 1e-3  # It is not below this share of the other residuals either, or the run would jam at the bounds.
_LAST = 1e-14  # The sum of all complementarity need not fall below this fraction of what f changes by.


@dataclass(frozen=True)
class Aim:
    step: Step
    mu: float
    target: Vector | float  # Each product of a distance and its multiplier aims at this.


def aim(state: State, newton: Newton, tol: float) -> Aim:
    """μ follows from the last step's length or, where a solve is cheap, from Mehrotra's predictor."""
    now, barrier = state.now, state.now.site.program.barrier
    if not barrier.count:
        return Aim(newton.step(0.0, tol), 0.0, 0.0)
    mean, least = barrier.total(now.distances * now.z) / barrier.count, _least_mu(state)
    nearness = (mean / ((now.force or state.unit) * now.site.size)) ** 0.5
    share = max((1 - state.alpha) ** 2, min(_REDUCTION, nearness), _FASTEST)
    mu = min(state.mu, max(share * mean, least))
    if newton.K.is_direct and not newton.K.shift:
        affine = newton.step(0.0, tol)
        primal, dual = (
            barrier.longest(now.distances, affine.rates, 1.0),
            barrier.longest(now.z, affine.dz, 1.0),
        )
        left = (
            barrier.total((now.distances + primal * affine.rates) * (now.z + dual * affine.dz))
            / barrier.count
        )
        mu = min(state.mu, max(mean * max(left / mean, 0.0) ** 3, least, _FASTEST * mean))
        if state.alpha and not state.failures:
            target = mu - min(primal, dual) * affine.rates * affine.dz
            corrected = newton.step(target, tol, pull=mu)
            if barrier.longest(now.distances, corrected.rates, 1.0) >= primal:
                return Aim(corrected, mu, target)
    return Aim(newton.step(mu, tol, pull=mu), mu, mu)


def _least_mu(state: State) -> float:
    """Each residual is measured by what it is worth in f."""
    now, site = state.now, state.now.site
    space, norms = site.program.space, site.J.norms
    floor = max(_LAST * site.worth / site.program.barrier.count, np.finfo(float).tiny ** 0.25)
    if state.is_centred:
        return floor
    sizes = np.concatenate([site.sizes, site.row_sizes / np.where(norms > 0, norms, np.inf)])
    forces = np.maximum(abs(site.g), abs(now.gradient[: site.g.size] - site.g))
    violation = (abs(now.residual) / np.maximum(norms * site.size, site.row_sizes)).max(initial=0.0)
    residual = max(space.max_abs(now.dual_residual * sizes), space.max_abs(forces * site.sizes) * violation)
    return max(_TIED * residual, floor)
