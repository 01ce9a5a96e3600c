"""The stopping test for a point that another optimiser has left, at whatever accuracy it worked to."""

import math
from dataclasses import dataclass

import numpy as np

from ..._base.status import Evidence, curvature_clause
from ..._base.types import TIGHT, Vector
from ..._direction.system import SolveTolerances
from ..curvature import Curvature
from ..direction import Direction
from ..lbfgs import Lbfgs
from ..line_search import LineSearch
from ..problem import Problem
from ..shift import modified_newton
from ..workspace import Workspace
from .saddles import search
from .sizes import Sizes
from .stationarity import Demand, Stationarity, Stationary
from .verdict import curvature_at


@dataclass(frozen=True)
class Diagnosis:
    kind: str
    message: str
    direction: Vector | None
    lowest: float
    evidence: Evidence


def diagnose(problem: Problem, workspace: Workspace) -> Diagnosis:
    """Classify the problem's start. Unlike a run, this must also tell a saddle from any other point."""
    point, gtol, wanted = problem.start, problem.options.gtol, SolveTolerances(TIGHT)
    memory = Lbfgs(problem.space, workspace.costs.point, problem.parameters)
    curvature = curvature_at(workspace, point, problem.true, memory)
    found, step = search(problem, curvature, point), None
    escape = found.trial.point
    if gtol is not None or not point.gnorm:
        is_stationary = point.gnorm <= (gtol or 0.0)
        reason = f"the gradient, at {point.gnorm:.1e}, is {'within' if is_stationary else 'above'} gtol"
        reason = reason if point.gnorm else "the gradient is zero"
    else:
        step = modified_newton(problem, curvature, point, wanted)
        is_stationary, reason = _by_step(problem, curvature, step, has_way_down=escape is not None)
    lowest = _lowest(problem, workspace, curvature)
    if not is_stationary:
        step = step or modified_newton(problem, curvature, point, wanted)
        end = LineSearch(problem, point, step, math.inf, 0.0).run().point or escape
        move = step.vector if end is None else end.x - point.x
        return Diagnosis("not stationary", f"{reason}.", move, lowest, "untested")
    if escape:
        fall = point.f - escape.f
        message = f"{reason}, but the Hessian has negative curvature, along which f falls by {fall:.1e}."
        return Diagnosis("saddle", message, escape.x - point.x, lowest, "proved")
    evidence = "incomplete" if found.direction else found.evidence
    return Diagnosis("minimiser", reason + curvature_clause(evidence), None, lowest, evidence)


def _by_step(problem: Problem, curvature: Curvature, step: Direction, has_way_down: bool) -> tuple[bool, str]:
    """Whether the modified Newton step shows the point to be stationary, and why."""
    point, xtol = problem.start, problem.options.xtol
    is_absolute = _is_at_origin(problem, step)

    def tolerance(sizes: Sizes, _: Direction) -> Vector:
        return xtol * (np.ones(point.x.size) if is_absolute else sizes.largest)

    demand = Demand(xtol, SolveTolerances(TIGHT), tolerance)
    test = Stationarity(problem, curvature, point, demand)
    reason = f"a Newton step moves x by {step.size:.1e}"
    measure = ", taken as absolute because x is all but zero" if is_absolute else " of its size"
    is_short = problem.space.max_abs(step.vector / tolerance(test.sizes, step)) <= 1
    if is_short and (has_way_down or _brackets_minimiser(test, step)):
        return True, f"{reason}, which is within xtol{measure}"
    if not has_way_down and isinstance(found := test.examine(demand.solve, None), Stationary):
        return True, found.reason
    return False, reason + (
        ", but f goes on falling beyond it" if is_short else f", which is more than xtol{measure}"
    )


def _brackets_minimiser(test: Stationarity, step: Direction) -> bool:
    """Whether the slope changes sign beyond the step, and an unshifted step removes most of it."""
    is_useful = step.shift > 0 or test.useful_end(step.vector) is not None
    return is_useful and test.probes.way_down(step.vector, test.sizes.last_digits, 0.0) is None


def _is_at_origin(problem: Problem, step: Direction) -> bool:
    """Whether x is only the error around a minimiser at zero, and so has no size of its own."""
    point, objective, xtol = problem.start, problem.objective, problem.options.xtol
    if problem.space.max_abs(point.x) > xtol:
        return False
    at_zero, at_end = (objective.value_along(point, d)[1] for d in (-point.x, step.vector))
    return at_zero <= at_end + (point.f - at_end) * xtol


def _lowest(problem: Problem, workspace: Workspace, curvature: Curvature) -> float:
    """The least Rayleigh quotient of H itself that is known. The test may have worked on a scaled H."""
    H, known = curvature.H, workspace.extremes[0]
    if H.free is not None and not problem.space.anywhere(H.free):
        return math.nan
    unscaled = workspace.eigen.lowest(
        H, problem.space.on_face(H.free), problem.parameters.first_look, noise=1.0
    )
    return float(np.fmin(known, unscaled.value))
