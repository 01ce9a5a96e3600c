"""The second-order test behind `success`: a search for negative curvature at a stationary point."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace

from ..._base.space import Space
from ..._base.status import Evidence
from ..._base.types import FLAT, ROUNDING, Vector
from ..._direction.system import Indefinite, SolveTolerances
from ..._problem.objective import Point
from ..curvature import Certificate, Curvature
from ..direction import Direction, along_curvature
from ..line_search import LineSearch, Trial, is_at_max_step
from ..problem import Problem
from ..shift import modified_newton
from .corners import off_weak_bounds
from .stationarity import CRUDE

_IGNORED = 1e-8  # Negative curvature beyond this fraction of ‖H‖ is always tried.
_MARGIN = 10  # Weaker curvature must exceed what the gradient explains by this factor.
WEAK = 1e-6  # A flat valley can show negative curvature of up to this fraction of ‖H‖.
_AFTER_DISMISSAL = 1e-3  # Once the gradient has explained some curvature, it may explain up to this fraction.
_CLEAR = 4  # A fall in f, or a curvature, is clearly beyond another at this multiple of it.
_EFFORT = 300  # The search may take this many products, and more on a larger mesh.
_NOISE = 0.1  # This bounds the noise in an escape, so that the curvature along it stays negative.
_SHIFT_GROWTH = 100  # To find the mode behind a failure, the shift grows by this factor until it succeeds.
_WITH_INVERSE = 30  # With the inverse at such a shift, this many iterations find the mode.


@dataclass(frozen=True)
class Search:
    """What a search has found: the evidence that there is no way down, or else a direction."""

    evidence: Evidence = "untested"
    inverse_norm: float = math.inf  # This estimates ‖H⁻¹‖, if that was asked for and H is not singular.
    direction: Direction | None = None
    # This ends a line search along it. If it has no point, f contradicts the Hessian.
    trial: Trial = field(default_factory=Trial)


def search(
    problem: Problem,
    curvature: Curvature,
    point: Point,
    follows: bool = True,
    measures: bool = False,
    is_definite: bool = False,
) -> Search:
    """Look among the free unknowns, unless H `is_definite` there, and then off the bounds that bear no force.

    Next to a curve of minimisers, such as the rotations of a molecule, the gradient that is left comes with
    slight negative curvature. Such curvature counts only if f falls further along it than that gradient can
    explain. Otherwise the search goes on for stronger curvature.
    """
    found: Certificate | Direction
    if is_definite:
        curvature.report_lowest()
        found = Certificate("proved")
    else:
        found = _on_face(problem, curvature, point, measures)
    if not follows:
        # At a saddle that the user has chosen to accept, no further solve by CG could succeed.
        at_saddle = math.inf if problem.options.check_curvature else 0.0
        return Search(inverse_norm=found.inverse_norm if isinstance(found, Certificate) else at_saddle)
    dismissed = 0.0
    while isinstance(found, Direction):
        found, trial = _along(problem, point, found)
        strength = -found.curvature / curvature.space.norm(found.vector) ** 2
        if _is_real(problem, curvature, point, found, strength, trial):
            return Search(direction=found, trial=trial)
        explained = min(explained_curvature(curvature.space, point), _AFTER_DISMISSAL * curvature.norm)
        dismissed = max(_CLEAR * max(dismissed, strength), explained)
        found = _on_face(problem, curvature, point, least=dismissed)
    corner = _at_corner(problem, curvature, point, dismissed)
    if isinstance(corner, Direction):
        corner, trial = _along(problem, point, corner)
        if trial.point:
            return Search(direction=corner, trial=trial)
    evidence = "incomplete" if isinstance(corner, Direction) else (corner or found).evidence
    return Search("likely" if dismissed and evidence == "proved" else evidence, found.inverse_norm)


def _along(problem: Problem, point: Point, escape: Direction) -> tuple[Direction, Trial]:
    """Where the slope is zero, f may fall on one side only."""
    with problem.timings.stage("line_search"):
        trial = LineSearch(problem, point, escape, math.inf, FLAT * abs(point.f)).run()
        if trial.point is None and not escape.slope:
            escape = replace(escape, vector=-escape.vector)
            trial = LineSearch(problem, point, escape, math.inf, FLAT * abs(point.f)).run()
    return escape, trial


def _is_real(
    problem: Problem, curvature: Curvature, point: Point, escape: Direction, strength: float, trial: Trial
) -> bool:
    """Whether negative curvature of that strength shows a saddle, given the line search along it."""
    is_strong = strength > WEAK * curvature.norm
    if trial.point is None:  # A scaling magnifies a row that is nothing but rounding.
        return is_strong and not (curvature.H.noise > CRUDE or curvature.is_scaled)
    space = problem.space
    if is_at_max_step(problem, trial.alpha * escape.size):  # The fall says nothing, but the slope does.
        return 2 * space.dot(trial.point.g, escape.vector) < trial.alpha * escape.curvature or is_strong
    if (fall := point.f - trial.point.f) <= FLAT * abs(point.f):
        return is_strong
    linear = space.two_norm(point.projected) * space.two_norm(trial.point.x - point.x)
    if fall > linear or -escape.curvature / space.norm(escape.vector) ** 2 > explained_curvature(
        space, point
    ):
        return True
    rough = SolveTolerances(problem.parameters.rough)
    return fall > -_CLEAR * modified_newton(problem, curvature, point, rough, strength).slope / 2


def explained_curvature(space: Space, point: Point) -> float:
    """The negative curvature that a curve of minimisers, of the size of x, could give with this gradient."""
    left = point.gnorm if space.roots is None else space.max_abs(space.riesz(point.projected))
    return _MARGIN * left / (space.max_abs(point.x) or math.inf)


def _effort(problem: Problem) -> int:
    """As many products as have been spent. CG on a plane mesh needs a multiple of √n."""
    return max(_EFFORT + _MARGIN * math.isqrt(problem.space.n), problem.products)


def _on_face(
    problem: Problem, curvature: Curvature, point: Point, measures: bool = False, least: float = 0.0
) -> Certificate | Direction:
    """Look for curvature below −`least` among the free unknowns. If it `measures`, also estimate ‖H⁻¹‖."""
    H, effort = curvature.H, _effort(problem)
    if H.free is not None and not problem.space.anywhere(H.free):
        return Certificate("proved", 0.0)
    curvature.equilibrate(thorough=True)
    rounding = H.resolution * curvature.norm
    tolerance = max(
        rounding, min(explained_curvature(curvature.space, point), _IGNORED * curvature.norm), least
    )
    if not tolerance > 0:
        return Certificate("likely")  # H seems to be zero.
    if measures and rounding < tolerance:  # A larger shift would hide the weakest directions.
        with suppress(Indefinite):
            return curvature.certify(rounding, effort, measures)
    try:
        return curvature.certify(tolerance, effort, measures and rounding >= tolerance)
    except Indefinite as proof:
        witness = proof.vector
    if _lowest_after_proof(curvature, witness, tolerance, effort) >= -tolerance / 2:
        return Certificate("incomplete")
    return _escape(curvature, point, problem.size_at(point))


def _at_corner(
    problem: Problem, curvature: Curvature, point: Point, least: float
) -> Certificate | Direction | None:
    """Look for negative curvature that leads off bounds whose multipliers are zero."""
    space, free, size = problem.space, curvature.H.free, problem.size_at(point)
    if not space.has_limits or free is None:
        return None
    norm = curvature.norm if space.anywhere(free) and not curvature.is_scaled else 0.0
    largest = space.max_abs(point.g * (abs(point.returned) < math.inf))
    zero = max(
        problem.options.gtol or 0.0, point.gnorm, curvature.H.resolution * norm * size, ROUNDING * largest
    )
    return off_weak_bounds(
        curvature, point, zero, _effort(problem), lambda wider: _on_face(problem, wider, point, False, least)
    )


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
