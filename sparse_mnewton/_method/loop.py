"""One minimisation: steps until one of them ends the run, and then the result."""

from contextlib import closing

from .._base.status import Status, Stop
from .._problem.objective import Point
from .history import History
from .problem import Problem
from .result import Result, activity
from .state import State
from .step import initial_state, step
from .warm import Inheritance
from .workspace import Workspace

_BAD_APPROXIMATION = " The approximate Hessian has negative curvature, but must be positive semidefinite."


def run(
    problem: Problem, history: History, may_catch_interrupt: bool, warm: Inheritance | None = None
) -> Result:
    """A limit may end the run from inside a step. Any other exception propagates, with the result so far."""
    state = None
    with closing(warm.workspace_for(problem) if warm else Workspace(problem)) as workspace:
        try:
            history.start(problem.start)
            state = initial_state(problem, workspace)
            state = warm.warmed(problem, workspace, state) if warm else state
            while state.stop is None:
                state = step(problem, workspace, state)
                if state.row and state.nit > len(history.rows):
                    history.record(state.point, state.row, problem.products)
            if warm:
                warm.learn(problem, workspace, state, state.stop.status)
            return _result(problem, workspace, history, state, state.stop)
        except Stop as stop:
            # The traceback would keep the factor alive until the garbage collector runs.
            return _result(problem, workspace, history, state, stop.with_traceback(None))
        except BaseException as error:
            cause = Stop(Status.INTERRUPTED, f"The cause was {type(error).__name__}.")
            result = _result(problem, workspace, history, state, cause)
            if isinstance(error, KeyboardInterrupt) and may_catch_interrupt:
                return result
            vars(error)["partial_result"] = result
            if result.fun < problem.start.f:
                error.add_note("The best point so far is in this exception's attribute partial_result.")
            raise


def _final_point(problem: Problem, state: State | None, status: Status) -> Point:
    """A run that has not converged returns the best point whose gradient it has."""
    point, lowest = state.point if state else problem.start, problem.objective.best
    if status is Status.CONVERGED or state is None:
        return point
    if status in (Status.PRECISION_EXHAUSTED, Status.LINE_SEARCH_FAILED):
        point = state.progress.best  # Where f is noise, the gradient has chosen it.
        return lowest if lowest and lowest.f < point.f - state.progress.noise_at(point) else point
    return lowest if lowest and lowest.f < point.f else point


def _result(
    problem: Problem, workspace: Workspace, history: History, state: State | None, stop: Stop
) -> Result:
    point, message, tally = _final_point(problem, state, stop.status), stop.message, workspace.linear.tally
    has_stalled = stop.status in (Status.PRECISION_EXHAUSTED, Status.LINE_SEARCH_FAILED)
    if has_stalled and not problem.has_true and workspace.saw_negative_curvature:
        message += _BAD_APPROXIMATION
    return Result(
        message=message,
        success=stop.status is Status.CONVERGED,
        status=stop.status,
        curvature=stop.curvature,
        fun=point.f,
        x=point.x,
        jac=point.returned,
        **(activity(problem.box, point) if problem.box else {}),
        nit=len(history.rows),
        nfev=problem.objective.nfev,
        njev=problem.objective.njev,
        nhev=problem.nhev,
        nhessp=problem.products,
        factorizations=tally.factorisations,
        failed_factorizations=tally.failures,
        lambda_min=workspace.extremes[0],
        lambda_max=workspace.extremes[1],
        linear_solver=workspace.linear.name or (history.rows[-1]["linear_solver"] if history.rows else None),
        timings={**problem.timings.seconds, "total": problem.space.clock.seconds},
        history=history.rows,
    )
