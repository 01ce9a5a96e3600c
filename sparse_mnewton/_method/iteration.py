"""An iteration is a group of steps, which `nit`, `maxiter`, the history and the callback count as one."""

import math
from dataclasses import replace

from .direction import QUASI_NEWTON, Direction
from .problem import Problem
from .progress import FirstStep
from .state import Iteration, State
from .workspace import Workspace


def begin_iteration(
    problem: Problem, workspace: Workspace, state: State, direction: Direction, alpha: float
) -> Iteration:
    """The iteration whose first step goes that far along the direction, from the state's point."""
    p, point, shift = problem.parameters, state.point, direction.shift
    row = {
        "kind": direction.kind,
        "gamma": 1.0 if shift == math.inf else shift / (1 + shift),
        "shift": shift,
        "step": alpha,
        "lambda_min": workspace.extremes[0],
        "lambda_max": workspace.extremes[1],
        "linear_solver": "cg" if direction.kind == QUASI_NEWTON else workspace.linear.name,
    }
    goal = state.target if state.target < point.gnorm or direction.is_newton else p.loose * point.gnorm
    if not workspace.costs.hessian:
        # Here L-BFGS may go on for ever, so its steps are grouped by their gain. That gain grows as the
        # gradient falls, which keeps the convergence of the iterations superlinear.
        contraction = min(p.contraction, point.gnorm / (problem.start.gnorm or math.inf))
        goal = max(goal, contraction * point.gnorm)
    first = FirstStep(
        point.f, direction.size, direction.slope, direction.is_newton and alpha >= 1 and not shift
    )
    return Iteration(first, row, goal)


def end_iteration(problem: Problem, state: State, renews: bool = True) -> State:
    """End the iteration that is under way, if any, at the state's point."""
    if (iteration := state.iteration) is None:
        return replace(state, renews=renews)
    point = state.point
    row = {"fun": point.f, "gnorm": point.gnorm} | iteration.row
    progress = state.progress.after(problem, iteration.first, point)
    return replace(state, iteration=None, renews=renews, nit=state.nit + 1, row=row, progress=progress)
