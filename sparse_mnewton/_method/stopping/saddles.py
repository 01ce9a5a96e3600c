"""The second-order test behind `success`: a search for negative curvature at a stationary point."""

import math
from contextlib import suppress
from dataclasses import dataclass, field

from ..._base.types import ROUNDING, Vector
from ..._direction.system import Indefinite
from ..._problem.objective import Point
from ..curvature import Certificate, Curvature
from ..direction import Direction, along_curvature
from ..problem import Problem
from .corners import off_weak_bounds

_EXPLAINED = 1e-8  # Negative curvature beyond this fraction of ‖H‖ always counts.
_MARGIN = 10  # Weaker curvature must exceed what the gradient explains by this factor.
_WEAK = 1e-6  # A flat valley can show negative curvature of up to this fraction of ‖H‖.
_EFFORT = 300  # The search may take this many products, and more on a larger mesh.
_NOISE = 0.1  # This bounds the noise in an escape, so that the curvature along it stays negative.
_SHIFT_GROWTH = 100  # To find the mode behind a failure, the shift grows by this factor until it succeeds.
_WITH_INVERSE = 30  # With the inverse at such a shift, this many iterations find the mode.


@dataclass(frozen=True)
class Search:
    """What a search for negative curvature has found."""

    direction: Direction | None = None
    is_weak: bool = False  # That curvature is so slight that a flat valley could show it.
    certificate: Certificate = field(default_factory=Certificate)


def search_face(
    problem: Problem, curvature: Curvature, point: Point, measures: bool = False, least: float = 0.0
) -> Search:
    """Look for curvature below −`least` among the free unknowns. If it `measures`, also estimate ‖H⁻¹‖."""
    H, size = curvature.H, problem.size_at(point)
    if H.free is not None and not problem.space.anywhere(H.free):
        return Search(certificate=Certificate(True, 0.0))
    curvature.equilibrate(thorough=True)
    space, norm = curvature.space, curvature.norm
    # Near a curve of minimisers, the gradient that is left goes with negative curvature of its own order.
    left = space.max_abs(space.riesz(point.projected)) if curvature.is_scaled else point.gnorm
    tolerance = max(rounding := H.resolution * norm, min(_MARGIN * left / size, _EXPLAINED * norm), least)
    if not tolerance > 0:
        return Search()
    # It may take as many products as the run has spent. CG on a plane mesh needs a multiple of √n.
    effort = max(_EFFORT + _MARGIN * math.isqrt(space.n), problem.products)
    if (
        measures and rounding < tolerance
    ):  # A larger shift would hide the weakest directions from the estimate.
        with suppress(Indefinite):
            return Search(certificate=curvature.certify(rounding, effort, measures))
    try:
        return Search(certificate=curvature.certify(tolerance, effort, measures and rounding >= tolerance))
    except Indefinite as proof:
        witness = proof.vector
    if (lowest := _lowest_after_proof(curvature, witness, tolerance, effort)) >= -tolerance / 2:
        return Search()
    return Search(_escape(curvature, point, size), is_weak=lowest >= -_WEAK * curvature.norm)


def search_corner(problem: Problem, curvature: Curvature, point: Point) -> Direction | None:
    """Look for negative curvature that leads off bounds whose multipliers are zero."""
    space, free = problem.space, curvature.H.free
    if not space.has_limits or free is None:
        return None
    norm = curvature.norm if space.anywhere(free) and not curvature.is_scaled else 0.0
    rounding = curvature.H.resolution * norm * problem.size_at(point)
    largest = space.max_abs(point.g * (abs(point.returned) < math.inf))
    zero = max(problem.options.gtol or 0.0, point.gnorm, rounding, ROUNDING * largest)
    return off_weak_bounds(curvature, point, zero, lambda wider: search_face(problem, wider, point).direction)


def _lowest_after_proof(curvature: Curvature, witness: Vector | None, tolerance: float, effort: int) -> float:
    """The curvature behind a proof of indefiniteness. A failed factorisation gives no vector.

    A Rayleigh quotient is only an upper bound, so it need reach only half the tolerance.
    """
    shift, lowest = tolerance, curvature.lowest(start=witness, noise=float(witness is None)).value
    # The inverse at the first shift that works magnifies the mode, however badly H is conditioned.
    while lowest >= -tolerance / 2 and shift < _SHIFT_GROWTH * curvature.norm:
        try:
            curvature.certify(shift := _SHIFT_GROWTH * shift, effort, needs_inverse=True)
            break
        except Indefinite as proof:
            lowest = lowest if proof.vector is None else curvature.lowest(start=proof.vector).value
    lowest = curvature.lowest(_WITH_INVERSE, noise=_NOISE**2).value
    return lowest if lowest < -tolerance / 2 else curvature.lowest(effort, noise=_NOISE**2).value


def _escape(curvature: Curvature, point: Point, size: float) -> Direction:
    """A step along the lowest mode, with noise to break any symmetry that leads to another saddle."""
    space, mode = curvature.space, curvature.mode
    assert mode is not None
    noise = space.random() if space.roots is None else space.random() / space.roots
    d = mode.vector + noise * (_NOISE * math.sqrt(-mode.value / curvature.norm) / space.norm(noise))
    if (dHd := space.dot(d, curvature(d))) >= 0:
        d, dHd = mode.vector, mode.value
    return along_curvature(space, point.g, d, dHd, size)
