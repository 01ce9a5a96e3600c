"""The whole stopping test: the point is stationary, and the Hessian there shows no way down."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..._base.space import Space
from ..._base.types import EPS, TIGHT, Vector
from ..._direction.system import Indefinite, SolveTolerances
from ..._problem.hessian import Hessians
from ..._problem.objective import Point
from ..curvature import Curvature, curvature_of
from ..direction import Direction
from ..lbfgs import Lbfgs
from ..problem import Problem
from ..workspace import Workspace
from .probes import Probes
from .saddles import Search, search
from .stationarity import Demand, Stationarity, Stationary

_CORRECTION = 1e-2  # The correction after a step that converges fast is at most this fraction of it.
_MARGIN = 0.1  # A solve aims this far below the residual that would just be enough.


@dataclass(frozen=True)
class Verdict:
    """The point passes if it is `stationary` and the search has found no way down.

    Otherwise f should fall along the search's direction or along the `step`. With neither, H is indefinite.
    """

    stationary: Stationary | None = None
    step: Direction | None = None
    search: Search = field(default_factory=Search)


def curvature_at(workspace: Workspace, point: Point, source: Hessians, memory: Lbfgs) -> Curvature:
    """The Hessian to test with, scaled so that no curvature is negligible merely because of a unit.

    Automatic differentiation gives wrong second derivatives at isolated points, such as that of abs(z)² at
    z = 0. The gradient is exactly zero there, so such unknowns are moved by a rounding error first.
    """
    problem, space, x = workspace.problem, workspace.problem.space, None
    if (
        source is problem.true
        and source.is_given
        and space.anywhere(flat := (point.g == 0) & source.may_move)
    ):
        nudge = 2 * EPS * np.where(point.x == 0, min(problem.size_at(point), 1.0), abs(point.x))
        nudge *= flat * space.rng.uniform(1, 2, space.size)
        if space.box is not None:
            nudge[point.x == space.box.upper] *= -1
        x = space.moved(point.x, nudge)
    curvature = curvature_of(workspace, workspace.hessian(point, source, x), point.x, memory)
    curvature.is_for_test = True
    curvature.equilibrate(thorough=True)
    return curvature


def examine(
    problem: Problem,
    curvature: Curvature,
    point: Point,
    demand: Demand,
    step: Direction | None = None,
    follows: bool = True,
) -> Verdict:
    """Test a point. Unless it `follows` negative curvature, it only estimates ‖H⁻¹‖ by the search for it.

    1. Solve for the Newton `step`, unless it is known. Return it if it is not negligible, or if its end is
       plainly too rough for the caller's resolution.
    2. Search for negative curvature, unless a factorisation has proved H definite.
    3. If ‖H⁻¹‖ shows that the residual of the solve could hide a longer step, solve again more accurately.
    4. Return the step unless the correction after it is far shorter. Beside the floor of a curved valley, a
       step is short and removes nearly all of the gradient, but the next one would be long.
    """
    test = Stationarity(problem, curvature, point, demand)
    found = test.examine(demand.solve, step)
    if not isinstance(found, Stationary):
        return Verdict(None, found)
    assert found.step is not None
    space, noise = curvature.space, curvature.H.noise
    length = 0.0 if found.missed is None else test.over_resolution(found.step)
    if length > demand.longest or found.step.residual * length > _MARGIN:
        return Verdict(None, found.step)
    is_exact = found.step.proves_definite and noise <= EPS
    result = search(problem, curvature, point, follows, measures=not is_exact, is_definite=is_exact)
    if result.direction:
        return Verdict(found, None, result)
    if found.step.residual:
        allowed = _length(demand.resolution(test.sizes, found.step), space)
        tol = _safe_residual(point.projected, allowed, curvature, result, test.probes, found.step.residual)
        found = test.examine(replace(demand.solve, tol=tol), None) if tol else found
    if not isinstance(found, Stationary):
        return Verdict(None, found)
    step, end = found.step, found.end
    if step and end and _leaves_face(point, step, end, test.probes, space):
        return Verdict(None, step)
    if step and end and found.missed is not None and test.over_resolution(step) > demand.slack:
        resolution, share = demand.resolution(test.sizes, step), max(_CORRECTION, test.linearity)
        final = np.maximum(_CORRECTION * resolution, test.sizes.last_digits)
        checks = [(found.missed, np.minimum(share * abs(step.vector), final))]
        if noise > EPS:  # The residual of a solve by differences says nothing of their own error.
            checks.append((end.projected, resolution))
        if any(_is_long(b, _length(most, space), curvature, result, test.probes) for b, most in checks):
            return Verdict(None, step)
    return Verdict(found, None, result)


def _leaves_face(point: Point, step: Direction, end: Point, probes: Probes, space: Space) -> bool:
    """Whether the step turns the multiplier of an unknown that it has left on its bound."""
    if point.held is None or not space.anywhere(
        turned := point.held & (step.vector == 0) & (end.projected != 0)
    ):
        return False
    return space.anywhere(turned & (abs(end.g) > probes.noise))


def _safe_residual(
    b: Vector, allowed: float, curvature: Curvature, result: Search, probes: Probes, residual: float = 1.0
) -> float | None:
    """The tolerance at which a solve hides no step of the `allowed` length, or None if that residual will do.

    A residual r hides up to ‖H⁻¹‖‖r‖. But no solve can say more than the gradient and the products do.
    """
    size = _size(b, curvature.space)
    if not size or (hidden := result.inverse_norm * size) * residual <= allowed:
        return None
    least = max(TIGHT, curvature.H.noise, _size(probes.noise, curvature.space) / size)
    return max(_MARGIN * allowed / hidden, least) if residual > least else None


def _is_long(b: Vector, allowed: float, curvature: Curvature, result: Search, probes: Probes) -> bool:
    """Whether H⁻¹b is longer than allowed, and b more than noise."""
    space = curvature.space
    if inverse := curvature.inverse:
        return _length(inverse(b), space) > allowed and _size(b, space) > _size(probes.noise, space)
    if (tol := _safe_residual(b, allowed, curvature, result, probes)) is None:
        return False
    if tol <= curvature.H.noise:
        return True  # The products are too crude to show that it is short.
    try:
        return _length(curvature.solve(b, 0.0, SolveTolerances(tol)).vector, space) > allowed
    except Indefinite:
        return True


def _length(d: Vector, space: Space) -> float:
    """The norm of a step on the face, in the scaled unknowns."""
    return space.two_norm(space.confine(d if space.roots is None else d * space.roots))


def _size(g: Vector, space: Space) -> float:
    """The norm of a gradient on the face, in the scaled unknowns."""
    return space.two_norm(space.confine(g if space.roots is None else g / space.roots))
