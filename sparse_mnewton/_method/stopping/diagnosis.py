"""The stopping test for a point that another optimiser has left, at whatever accuracy it worked to."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._base.types import FLAT, TIGHT, Vector
from ..._direction.system import SolveTolerances
from ..curvature import Curvature
from ..direction import Direction
from ..lbfgs import Lbfgs
from ..problem import Problem
from ..shift import modified_newton
from ..workspace import Workspace
from .convergence import StoppingTest, curvature_clause
from .saddles import search_corner, search_face
from .stationarity import Stationarity, Stationary
from .tolerances import Tolerances

# A fall in f beyond this multiple of what the gradient predicts comes from the curvature.
_BEYOND_GRADIENT = 4
_CLEAR = 4  # After negative curvature is dismissed, the next search looks for this many times as much.
_HALVINGS = 100  # This many take any step far below the rounding of x.
_EXTENSION = 4  # A step along negative curvature has no natural length, so it grows by this factor.


@dataclass(frozen=True)
class Diagnosis:
    kind: str
    message: str
    direction: Vector | None
    lowest: float


def diagnose(problem: Problem, workspace: Workspace, xtol: float) -> Diagnosis:
    """Classify the problem's start.

    Next to a curve of minimisers, such as the rotations of a molecule, the gradient that is left comes with
    slight negative curvature. So a point counts as a saddle only if f falls further along the curvature
    than that gradient can explain.
    """
    point, gtol, wanted = problem.start, problem.options.gtol, SolveTolerances(TIGHT)
    memory = Lbfgs(problem.space, workspace.costs.point, problem.parameters)
    curvature = StoppingTest(problem, workspace, point, memory).true_curvature()
    space = curvature.space
    newton = partial(modified_newton, problem, curvature, point, wanted)
    tolerances = Tolerances(point.x, point.x, space)
    test = Stationarity(problem, curvature, point, tolerances, has_stalled=False)
    way_down, fall, step, is_complete = _way_down(problem, curvature, newton)
    lowest = _lowest(problem, workspace, curvature)

    if gtol is not None or not point.gnorm:
        is_stationary = point.gnorm <= (gtol or 0.0)
        reason = f"the gradient, at {point.gnorm:.1e}, is {'within' if is_stationary else 'above'} gtol"
        reason = reason if point.gnorm else "the gradient is zero"
    elif way_down is None and isinstance(
        found := test.examine(wanted, step, to_noise_level=False), Stationary
    ):
        is_stationary, reason = True, found.reason
    else:
        step = step or test.step or newton()
        is_absolute = _is_at_origin(problem, step, xtol)
        tolerance = xtol * (1.0 if is_absolute else tolerances.common_size)
        is_short = space.max_abs(step.vector / tolerance) <= 1
        is_stationary = is_short and (way_down is not None or test.brackets_minimiser(step))
        reason = f"a Newton step moves x by {space.max_abs(step.vector):.1e}"
        if is_short and not is_stationary:
            reason += ", but f goes on falling beyond it"
        else:
            measure = ", taken as absolute because x is all but zero" if is_absolute else " of its size"
            reason += f", which is {'within' if is_short else 'more than'} xtol{measure}"

    if not is_stationary:
        move, fall = _backtrack(problem, (step or newton()).vector)
        return Diagnosis(
            "not stationary", f"{reason}.", move if fall or way_down is None else way_down, lowest
        )
    if way_down is not None:
        message = f"{reason}, but the Hessian has negative curvature, along which f falls by {fall:.1e}."
        return Diagnosis("saddle", message, way_down, lowest)
    return Diagnosis("minimiser", reason + curvature_clause(problem, is_complete), None, lowest)


def _way_down(
    problem: Problem, curvature: Curvature, newton: Callable[[], Direction]
) -> tuple[Vector | None, float, Direction | None, bool]:
    """A move along negative curvature with its fall, any Newton step, and whether the search was complete."""
    point, step, dismissed = problem.start, None, 0.0
    while True:
        search = search_face(problem, curvature, point, least=dismissed)
        escape = search.direction or (None if dismissed else search_corner(problem, curvature, point))
        if escape is None:
            return None, 0.0, step, search.certificate.is_complete
        step = newton() if point.gnorm else None
        move, fall = _backtrack(problem, _extended(problem, escape))
        if fall > _BEYOND_GRADIENT * (-step.slope / 2 if step else 0.0) + FLAT * abs(point.f):
            return move, fall, step, True
        dismissed = _CLEAR * max(dismissed, -escape.curvature / curvature.space.norm(escape.vector) ** 2)


def _is_at_origin(problem: Problem, step: Direction, xtol: float) -> bool:
    """Whether x is only the error around a minimiser at zero, and so has no size of its own."""
    point, objective = problem.start, problem.objective
    if problem.space.max_abs(point.x) > xtol:
        return False
    at_zero, at_end = (objective.value_along(point, d)[1] for d in (-point.x, step.vector))
    return at_zero <= at_end + (point.f - at_end) * xtol


def _extended(problem: Problem, step: Direction) -> Vector:
    """Lengthen the step for as long as f does not rise by more than its rounding."""
    point, d, least = problem.start, step.vector, problem.start.f
    longer = d
    while problem.space.max_abs(longer) < problem.horizon:
        f = problem.objective.value_along(point, longer)[1]
        if not -math.inf < f <= least + FLAT * abs(point.f):
            break
        if f < least:
            d, least = longer, f
        longer = _EXTENSION * longer
    return d


def _backtrack(problem: Problem, d: Vector) -> tuple[Vector, float]:
    """Halve the step for as long as that lowers f further. Return the move and the fall."""
    point, best, least = problem.start, d, problem.start.f
    for halvings in range(_HALVINGS):
        x, f = problem.objective.value_along(point, d * 0.5**halvings)
        if f < least:
            best, least = x - point.x, f
        elif least < point.f or not problem.space.max_abs(x - point.x):
            break
    return best, point.f - least


def _lowest(problem: Problem, workspace: Workspace, curvature: Curvature) -> float:
    """The least Rayleigh quotient of H itself that is known. The test may have worked on a scaled H."""
    H, known = curvature.H, workspace.extremes[0]
    if H.free is not None and not problem.space.anywhere(H.free):
        return math.nan
    unscaled = workspace.eigen.lowest(
        H, problem.space.on_face(H.free), problem.parameters.first_look, noise=1.0
    )
    return float(np.fmin(known, unscaled.value))
