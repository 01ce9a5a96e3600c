"""The second-order test under constraints: a search for negative curvature along the active ones."""

import math

import numpy as np

from .._base.status import Evidence
from .._base.types import EPS, FLAT, Vector
from .._direction.system import Indefinite
from .iterate import Iterate, Site
from .newton import Newton
from .verdict import ACCURATE, ACTIVE, FEASIBLE, negligible_shift

_INVERSE_ITERATIONS = 30  # The shift is within a small factor of −λmin, so this many are ample.
_EFFORT, _PER_ROOT = 300, 10  # The search by CG may take this many products, and this multiple of √n.


def curvature(newton: Newton) -> Evidence | Vector:
    """The evidence that there is no way down, or else such a way."""
    K, space, tolerance = newton.K, newton.K.space, negligible_shift(newton)
    try:
        if K.shift > tolerance or not K.is_proved:
            K.factorise(tolerance)
        if K.is_proved:
            return "proved" if K.W.noise <= EPS else "likely"
        return "likely" if K.search(_EFFORT + _PER_ROOT * math.isqrt(space.n)) else "incomplete"
    except Indefinite as proof:
        start = space.random() if proof.vector is None else proof.vector

    def is_way_down(v: Vector) -> bool:
        return K.curvature_along(v) < -tolerance / 2 * space.dot(v, v)

    def lowest() -> Vector:
        """Inverse iteration, within the null space of the active rows."""
        v = start
        for _ in range(_INVERSE_ITERATIONS):
            v = K.solve(v / space.max_abs(v), np.zeros(K.count), ACCURATE).dx
            if not space.max_abs(v) or is_way_down(v):
                break
        return v

    way = newton.shifted(lowest, 2 * tolerance, tolerance)
    return way / space.max_abs(way) if is_way_down(way) else "incomplete"


def escaped(now: Iterate, newton: Newton, way: Vector) -> Site | None:
    """The farthest point that way at which the Lagrangian falls as predicted, and the rows bend little."""
    site, program = now.site, now.site.program
    barrier, second = program.barrier, newton.K.curvature_along(way)
    length = max(site.size, min(program.problem.start_size or 1.0, 1.0))
    is_far = now.distances > ACTIVE * FEASIBLE * np.concatenate([site.sizes, site.row_sizes])[barrier.index]
    rates = is_far * length * barrier.rates(np.concatenate([way, site.J(way)]))
    noise = FLAT * (abs(site.point.f) + abs(now.y) @ abs(site.values) + now.force * site.size)
    slopes = np.maximum(site.J.norms, site.row_sizes / site.size)
    for sign in (1.0, -1.0):
        t = length * barrier.longest(now.distances, sign * rates, 0.5)
        while -second * t * t > noise and t > FEASIBLE * site.size:
            x, f = program.problem.objective.value_along(site.point, sign * t * way)
            values = program.rows.values(x)
            change, bend = values - site.values, values - site.values - site.J(x - site.point.x)
            has_fallen = f - site.point.f + now.y @ change <= second * t * t / 4
            if has_fallen and (abs(bend) <= t * slopes).all() and (end := program.site(x, f, values)):
                return end
            t /= 2
    return None
