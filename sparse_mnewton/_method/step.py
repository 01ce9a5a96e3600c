"""One step of the method: a direction, a line search, and what follows from its outcome.

The first step of an iteration is a modified Newton step if the Hessian is due for renewal, and all others are
L-BFGS steps. The stopping test looks only at the points between iterations.
"""

from dataclasses import replace

from .._base.status import Status, Stop
from .._base.types import EPS
from .._problem.objective import Point
from .accuracy import RESTART
from .curvature import Curvature
from .direction import QUASI_NEWTON, Direction
from .eigenvector import along_lowest_eigenvector
from .iteration import begin_iteration, end_iteration
from .lbfgs import Lbfgs
from .line_search import LineSearch, Trial, radius_after
from .newton import after_newton, newton_direction
from .problem import Problem
from .progress import Progress
from .quasi_newton import equilibrate_if_due, learn, quasi_newton_direction
from .renewal import Renewal
from .schedule import Plan, Schedule
from .state import Newton, State
from .watchdog import start_watchdog, watchdog_step
from .workspace import Workspace


def initial_state(problem: Problem, workspace: Workspace, start: Point) -> State:
    p, space, source = problem.parameters, problem.space, problem.first
    # This finds the form of the Hessian, any fault in an approximate one, and the Dirichlet rows, whose
    # unknowns a preconditioner would otherwise move.
    may_leak = (workspace.linear.precond or space.metric) and space.anywhere(start.g == 0)
    if not workspace.linear.factored and (not source.is_matrix_free or problem.approximate or may_leak):
        workspace.hessian(start, source)
    elif workspace.memory:
        source.suspect_dirichlet_rows(start)
    memory = workspace.memory = workspace.memory or Lbfgs(space, workspace.costs.point, p)
    memory.move_to(space)
    price = (
        min(p.hard, 2 * (space.n + p.least_pairs)) * workspace.costs.iteration
    )  # n products give H itself.
    return State(
        start,
        radius=max(p.first_radius, EPS**0.5 * problem.start_size),
        target=problem.options.gtol or 0.0,
        memory=memory,
        newton=Newton(forcing=p.rough),
        renewal=Renewal.at_start(start, price, memory.strength * price),
        renews=workspace.always_renews,
        progress=Progress(start, start.f, start.gnorm),
    )


def step(problem: Problem, workspace: Workspace, state: State) -> State:
    if state.watchdog.point:
        state = watchdog_step(problem, workspace, state)
        return state if state.watchdog.point else end_iteration(problem, state)
    if state.iteration:
        plan, curvature = Plan(quasi_newton_direction(problem, workspace, state)), None
    else:
        state, plan, curvature = _plan_iteration(problem, workspace, state)
    if (direction := plan.direction) is None:
        return replace(state, stop=plan.stop) if plan.stop else end_iteration(problem, state)
    if plan.stop:
        return _finish(problem, workspace, state, plan)
    trial = plan.trial or _search(problem, workspace, state, direction)
    if trial.point is None or _may_be_restart(problem, state, direction, trial):
        return _after_failure(problem, state, direction, trial)
    if curvature and (better := along_lowest_eigenvector(problem, curvature, state, trial.point)):
        chances = problem.parameters.eigenvector_chances  # The step leaves no mode that is spread so widely.
        state = replace(state, newton=replace(state.newton, shift=direction.shift, steps=chances))
        direction, trial = better
    return _go_on(
        problem, workspace, state, _move(problem, workspace, state, direction, trial), direction, trial
    )


def _plan_iteration(
    problem: Problem, workspace: Workspace, state: State
) -> tuple[State, Plan, Curvature | None]:
    """The first step of an iteration, unless the run ends here. A Newton step comes with its curvature."""
    workspace.ask_for_inverse(state.point.x, state.newton.shift)
    if state.progress.idle >= problem.parameters.idle:
        d = state.point.projected * (-state.progress.last_size / (state.point.gnorm or 1.0))
        state = replace(state, progress=state.progress.stalled(problem, state.point, d))
    schedule, curvature = Schedule(problem, workspace, state), None
    plan = schedule.before_iteration()
    is_quasi_newton = plan is None and not (state.renews or state.progress.idle or schedule.has_tested)
    if is_quasi_newton and (direction := quasi_newton_direction(problem, workspace, state)):
        plan = Plan(direction, target=schedule.accuracy.target_after(direction))
    if plan is None:
        direction, curvature, newton = newton_direction(problem, workspace, state)
        radius = _radius_for(problem, state, direction)
        state, plan = replace(state, newton=newton, radius=radius), schedule.review(direction, curvature.H)
        curvature = curvature if plan.direction is direction else None
    return replace(state, target=plan.target), plan, curvature


def _radius_for(problem: Problem, state: State, newton: Direction) -> float:
    """The first radius is a guess, and gives way to a Gauss–Newton step that moves many unknowns far.

    An approximate Hessian has no inflections that could throw an unknown. And where unknowns turn together,
    as in a pose graph, a part of that step leads to a worse minimiser than the whole.
    """
    if state.newton.steps or newton.shift or not problem.approximate:
        return state.radius
    mean = problem.space.comm.sum(float(abs(newton.vector).sum()))[0] / problem.space.n
    return max(state.radius, min(newton.size, problem.parameters.overlong * mean))


def _search(problem: Problem, workspace: Workspace, state: State, direction: Direction) -> Trial:
    """An L-BFGS step from an unshifted factor gets one trial. If that fails, a new Hessian is better.

    A factor from an earlier run is of another Hessian, so its steps get the whole search.
    """
    search = LineSearch(problem, state.point, direction, state.radius, state.noise)
    with problem.timings.stage("line_search"):
        if direction.kind != QUASI_NEWTON or not (state.memory.trusts_inverse and state.newton.steps):
            return search.run()
        return (
            search.run(trials=1) if direction.size <= problem.parameters.overlong * state.radius else Trial()
        )


def _may_be_restart(problem: Problem, state: State, direction: Direction, trial: Trial) -> bool:
    """A start that seems stationary may be an earlier answer, which only a Newton step can tell."""
    if state.nit or state.iteration or direction.kind != QUASI_NEWTON or trial.point is None:
        return False
    if state.memory.trusts_inverse:
        return False
    is_short = trial.alpha * direction.size < RESTART * problem.options.xtol * problem.start_size
    fall = state.point.f - trial.point.f
    # A fall that the slope cannot explain has come from another basin, or from negative curvature.
    return is_short or fall <= state.noise or problem.parameters.kink * fall > -trial.alpha * direction.slope


def _after_failure(problem: Problem, state: State, direction: Direction, trial: Trial) -> State:
    if direction.kind == QUASI_NEWTON:
        return end_iteration(problem, state)
    if state.progress.is_recovering and trial.failure in (Status.NON_FINITE, Status.UNBOUNDED):
        return replace(state, stop=Stop(trial.failure))
    progress = state.progress.stalled(problem, state.point, trial.first * direction.vector, trial.failure)
    return replace(state, progress=progress, newton=replace(state.newton, damping=0.0), renews=True)


def _finish(problem: Problem, workspace: Workspace, state: State, plan: Plan) -> State:
    """Take the Newton step that has passed the stopping test."""
    assert plan.trial and plan.trial.point and plan.direction
    end = plan.trial.point
    if not plan.is_iteration:
        return replace(state, point=end if end.f <= state.point.f else state.point, stop=plan.stop)
    iteration = begin_iteration(problem, workspace, state, plan.direction, 1.0)
    return end_iteration(problem, replace(state, point=end, iteration=iteration, stop=plan.stop))


def _move(problem: Problem, workspace: Workspace, state: State, direction: Direction, trial: Trial) -> State:
    """Move to the trial's point, and learn from the step."""
    new, memory, solver = trial.point, state.memory, workspace.linear.factored
    assert new is not None
    learn(problem, workspace, state, direction, trial)
    cost, newton = workspace.spent() + workspace.costs.quasi_newton(len(memory.pairs)), state.newton
    if direction.kind == QUASI_NEWTON:
        renewal = state.renewal.after(new, cost + (solver.inverse_cost if solver else 0.0))
    else:
        window = memory.strength * workspace.price_of_hessian(cost)
        renewal = state.renewal.renewed(
            state.point, new, cost, window, direction.shift > 0, problem.parameters
        )
        newton = after_newton(problem, state, direction, trial) if direction.is_newton else newton
    if state.iteration:
        iteration = replace(state.iteration, steps=state.iteration.steps + 1)
    else:
        iteration = begin_iteration(problem, workspace, state, direction, trial.alpha)
    radius = radius_after(problem, state.radius, direction, trial)
    return replace(state, point=new, radius=radius, newton=newton, renewal=renewal, iteration=iteration)


def _go_on(
    problem: Problem, workspace: Workspace, before: State, state: State, direction: Direction, trial: Trial
) -> State:
    """Decide whether the iteration goes on after that step, and if not, how the next begins."""
    p = problem.parameters
    if trial.failure or _is_beyond_horizon(problem, state):
        return end_iteration(problem, replace(state, stop=Stop(Status.UNBOUNDED)))
    if problem.options.bounds_eigenvalues or direction.curvature:
        return end_iteration(problem, state)
    if trial.alpha < p.kink * trial.first:
        state = replace(state, pause_end=state.nit + p.pause)
    if _is_paused(workspace, state):
        state.memory.forget()
    is_cut = direction.is_newton and trial.alpha < p.cut
    if is_cut and (watchdog := start_watchdog(problem, before, direction)):
        return replace(state, watchdog=watchdog)
    has_poor_factor = is_cut and trial.alpha < p.cut * trial.first and workspace.linear.factored
    if has_poor_factor or _is_renewal_due(problem, workspace, state):
        return end_iteration(problem, state)
    assert state.iteration is not None
    if state.point.gnorm <= state.iteration.goal:
        return end_iteration(problem, state, workspace.always_renews)
    equilibrate_if_due(problem, workspace, state)
    return state


def _is_beyond_horizon(problem: Problem, state: State) -> bool:
    """The radius is tested first, because that needs no pass over x."""
    return state.radius > EPS * problem.horizon and problem.space.max_abs(state.point.x) >= problem.horizon


def _is_paused(workspace: Workspace, state: State) -> bool:
    return state.nit < state.pause_end and not workspace.linear.factored


def _is_renewal_due(problem: Problem, workspace: Workspace, state: State) -> bool:
    assert state.iteration is not None
    if workspace.costs.favours_products or _is_paused(workspace, state):
        return True
    p = problem.parameters
    return state.iteration.steps >= p.most_steps or state.renewal.is_due(state.noise, p)
