"""The watchdog technique (Chamberlain, Powell, Lemaréchal and Pedersen, 1982).

Against a stiff penalty or in a curved valley, a full Newton step goes to about the right place. But it raises
f by violating the stiff term, which the next step would mend, and a line search only creeps up to that term.
So a few Newton steps go on from the full one, and the run moves to their end if that beats the line search.
"""

import math
from dataclasses import replace

from .._base.status import Status, Stop
from .._base.types import TIGHT
from .._direction.system import Indefinite, SolveTolerances
from .._problem.objective import Point
from .curvature import curvature_of
from .direction import NEWTON, WATCHDOG, Direction
from .problem import Problem
from .shift import modified_newton, solved_direction
from .state import State, Watchdog
from .workspace import Workspace


def start_watchdog(problem: Problem, state: State, direction: Direction) -> Watchdog | None:
    """Go to the end of the full step from the state's point, which the line search has had to cut short."""
    p, watchdog, start = problem.parameters, state.watchdog, state.point
    is_plain = direction.kind == NEWTON and direction.is_complete and not state.newton.damping
    if not (is_plain and p.watchdog_steps) or state.progress.is_recovering or state.nit < watchdog.due:
        return None
    # A step that is long beside both the radius and the way so far comes from vanishing curvature.
    longest = p.overlong * max(state.radius, problem.space.max_abs(start.x - problem.start.x))
    if direction.size > min(longest, problem.options.max_step):
        return None
    x, f = problem.objective.value_along(start, direction.vector)
    # A slight rise is no sign of stiffness. It may be an unknown that was thrown onto a plateau.
    if not start.f - direction.slope / 2 < f < math.inf:
        return None
    point = problem.objective.point(x, f)
    return replace(
        watchdog, point=point, steps=p.watchdog_steps, radius=2 * direction.size, gnorm=start.gnorm
    )


def watchdog_step(problem: Problem, workspace: Workspace, state: State) -> State:
    """One of those steps. The state's own point changes only if the step ends below it."""
    watchdog = state.watchdog
    try:
        end = _newton_point(problem, workspace, state)
    except Stop as stop:  # The watchdog's point is no iterate, so a failure there must not end the run.
        if stop.status in (Status.TIME_LIMIT, Status.EVALUATION_LIMIT):
            raise
        end = None
    if end and end.f < state.point.f:
        return _accepted(problem, state, end)
    if end and watchdog.steps > 1:
        return replace(state, watchdog=replace(watchdog, point=end, steps=watchdog.steps - 1))
    # The failure has cost several Hessians, so the pauses grow fast.
    return replace(state, watchdog=Watchdog(due=state.nit + watchdog.pause + 1, pause=4 * watchdog.pause))


def _accepted(problem: Problem, state: State, end: Point) -> State:
    assert state.iteration is not None
    state.memory.forget()
    return replace(
        state,
        point=end,
        radius=max(state.radius, state.watchdog.radius / 2),
        newton=replace(state.newton, damping=0.0),
        iteration=replace(state.iteration, row=state.iteration.row | {"kind": WATCHDOG, "step": 1.0}),
        watchdog=Watchdog(),
        pause_end=state.nit + problem.parameters.pause,
    )


def _newton_point(problem: Problem, workspace: Workspace, state: State) -> Point | None:
    watchdog, point = state.watchdog, state.watchdog.point
    if point is None or not 0 < point.gnorm < math.inf:
        return None
    # The solve must get below the gradient at the start, and not just below the stiff term's.
    tol = problem.parameters.loose * min(watchdog.gnorm / point.gnorm, 1.0)
    wanted = SolveTolerances(max(tol, TIGHT), watchdog.radius)
    curvature = curvature_of(workspace, workspace.hessian(point, problem.first), point.x, state.memory)
    try:
        if curvature.has_cheap_products:
            direction = modified_newton(problem, curvature, point, wanted)
        else:  # From products alone, a shift costs more than it is worth here.
            direction = solved_direction(problem, curvature, point, 0.0, wanted)
    except Indefinite:
        return None
    alpha = min(1.0, min(watchdog.radius, problem.options.max_step) / direction.size)
    x, f = problem.objective.value_along(point, alpha * direction.vector)
    if not -math.inf < f <= point.f + problem.parameters.sufficient * alpha * direction.slope:
        return None
    end = problem.objective.point(x, f)
    return end if end.gnorm < math.inf else None
