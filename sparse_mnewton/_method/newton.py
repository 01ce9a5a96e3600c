"""The step that renews the Hessian: which Hessian it uses, how accurately it solves, and how it is damped.

A line search can only shorten a step as a whole. So after a step that was far too long in a few unknowns, the
next ones are damped as in Levenberg and Marquardt's method, which holds those few to the radius. That
is wrong at the edge of f's domain: all unknowns would move alike, and the nearest edge would stop them all.
"""

import math
from dataclasses import replace

from .._base.types import TIGHT
from .._direction.system import Indefinite, SolveTolerances
from .._problem.hessian import Hessians
from .._problem.objective import Point
from .curvature import Curvature, curvature_of
from .direction import Direction
from .line_search import Trial
from .paper import paper_direction
from .problem import Problem
from .shift import is_sound, modified_newton, solved_direction
from .state import Newton, State
from .workspace import Workspace


def newton_direction(
    problem: Problem, workspace: Workspace, state: State
) -> tuple[Direction, Curvature, Newton]:
    """The direction, the curvature behind it, and what the next renewal should know of this one."""
    point, newton, wanted = state.point, state.newton, _tolerances(problem, state)
    if problem.options.bounds_eigenvalues:
        curvature = curvature_of(workspace, workspace.hessian(point, problem.first), point.x, state.memory)
        return paper_direction(problem, workspace, curvature, point, wanted), curvature, newton
    found = None
    if (newton.prefers_true or problem.starts_true) and state.nit >= newton.true_due:
        found = _from_true_hessian(problem, workspace, state, wanted)
        newton = newton if found else replace(newton, true_due=2 * state.nit + 1)
    if found is None:
        newton, found = replace(newton, prefers_true=False), _shifted(problem, workspace, state, wanted)
        if not newton.damping and _follows_null_space(problem, workspace, state, *found):
            newton = replace(newton, damping=problem.parameters.strongest_damping)
            del found  # This frees its matrix before the next is made.
            found = _shifted(problem, workspace, replace(state, newton=newton), wanted)
    direction, curvature = found
    is_needed = newton.damping and _damping_matters(problem, workspace, direction, curvature)
    return direction, curvature, replace(newton, damping=newton.damping if is_needed else 0.0)


def after_newton(problem: Problem, state: State, direction: Direction, trial: Trial) -> Newton:
    """What follows from a Newton step that was taken from the state's point."""
    p, newton, old, new = problem.parameters, state.newton, state.point, trial.point
    assert new is not None
    if trial.is_at_edge:
        damping = 0.0
    elif trial.alpha < p.cut and direction.size > p.overlong * state.radius:
        damping = p.strongest_damping
    elif trial.alpha < trial.first:
        damping = min(newton.damping / max(trial.alpha / trial.first, p.cut), p.strongest_damping)
    else:  # A faster decay throws weakly held unknowns. A step that was extended was damped too much.
        damping = newton.damping / (2 * max(trial.alpha, 1.0))
    is_full = trial.alpha == 1 and not direction.shift
    is_slow = new.gnorm > p.loose * old.gnorm
    return replace(
        newton,
        shift=direction.shift,
        damping=damping,
        is_at_edge=trial.is_at_edge,
        forcing=_forcing(problem, old, new, direction.residual) if is_full else p.loose,
        prefers_true=problem.has_both and (trial.alpha >= 1 if newton.prefers_true else is_slow),
        steps=newton.steps + 1,
    )


def _tolerances(problem: Problem, state: State) -> SolveTolerances:
    """A solve need go no further than the model holds, and be no more accurate than the run needs."""
    p, gnorm = problem.parameters, state.point.gnorm
    if state.progress.is_recovering or problem.options.rule == "paper":
        return SolveTolerances(TIGHT)
    enough = p.loose * state.target / gnorm if state.target < gnorm else 0.0
    tol = min(max(state.newton.forcing, enough, TIGHT), p.loose)
    return SolveTolerances(tol, (p.beyond if state.nit else p.first_beyond) * state.radius)


def _forcing(problem: Problem, old: Point, new: Point, residual: float) -> float:
    """The model's relative error over the last step (Eisenstat and Walker, 1996), which falls with ‖g‖.

    The new gradient is the linear residual plus that error. The two may cancel, so some error is assumed.
    """
    space, loose = problem.space, problem.parameters.loose
    before, after = (each.gnorm if space.metric else space.two_norm(each.projected) for each in (old, new))
    ratio = after / before
    return min(max(abs(ratio - residual), loose * ratio) * math.sqrt(min(ratio, 1.0)), loose)


def _curvature(workspace: Workspace, state: State, source: Hessians) -> Curvature:
    point = state.point
    curvature = curvature_of(workspace, workspace.hessian(point, source), point.x, state.memory)
    return curvature.for_step(
        state.newton.damping, point.g, math.inf if state.newton.is_at_edge else state.radius
    )


def _shifted(
    problem: Problem, workspace: Workspace, state: State, wanted: SolveTolerances
) -> tuple[Direction, Curvature]:
    curvature, newton = _curvature(workspace, state, problem.approximate or problem.true), state.newton
    has_dear_solves = not (curvature.has_cheap_products or workspace.costs.favours_products)
    only_projects = has_dear_solves and newton.steps < problem.parameters.projected_steps
    return modified_newton(problem, curvature, state.point, wanted, newton.shift, only_projects), curvature


def _from_true_hessian(
    problem: Problem, workspace: Workspace, state: State, wanted: SolveTolerances
) -> tuple[Direction, Curvature] | None:
    """Once an approximate Hessian converges slowly, the true one takes over wherever it is definite."""
    curvature = _curvature(workspace, state, problem.true)
    if curvature.has_negative_diagonal():
        return None
    try:
        direction = solved_direction(problem, curvature, state.point, 0.0, wanted)
        return (
            (direction, curvature) if is_sound(problem, curvature, state.point, direction, wanted) else None
        )
    except Indefinite:
        return None


def _follows_null_space(
    problem: Problem, workspace: Workspace, state: State, direction: Direction, curvature: Curvature
) -> bool:
    """Whether a step owes its length to a singular Hessian, so that it should be solved again, damped.

    Such a step magnifies the gradient's error along the null vectors. f cannot see that move, but x would
    lose its digits to it. A factorisation may also succeed by rounding, and d is then nearly normal to g.
    """
    if direction.size <= state.radius or not curvature.has_cheap_products:
        return False
    if workspace.is_singular and not direction.shift:
        return True
    magnitude = problem.space.dot(abs(state.point.g), abs(direction.vector))
    return -direction.slope < problem.parameters.cancelled * magnitude


def _damping_matters(
    problem: Problem, workspace: Workspace, direction: Direction, curvature: Curvature
) -> bool:
    """Damping that hardly changes the step is dropped, so that the last steps are Newton's own."""
    added, solver = curvature.H.added, workspace.linear.factored
    if added is None or not (solver and solver.inverse):
        return False
    change = solver.inverse(added * direction.vector)
    return problem.space.max_abs(change) > problem.parameters.rough * direction.size
