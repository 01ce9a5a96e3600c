"""What one run of a sequence leaves to the next. All of it is a hint, on which no verdict rests."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from .._base.status import Status
from .._base.types import Vector
from .._problem.objective import Point
from .extrapolation import Answers
from .problem import Problem
from .progress import Progress
from .renewal import Renewal, Upkeep
from .state import State
from .workspace import Workspace

_ANSWERS = (Status.CONVERGED, Status.F_SETTLED, Status.PRECISION_EXHAUSTED)


@dataclass
class Inheritance:
    workspace: Workspace | None = None
    answers: Answers = field(default_factory=Answers)
    upkeep: Upkeep = field(default_factory=Upkeep)
    radius: float = 0.0
    # Under constraints, these are the last answer's multipliers, and the solvers of the condensed matrix.
    multipliers: Vector | None = None
    models: Any = None

    def workspace_for(self, problem: Problem) -> Workspace:
        if self.workspace is None:
            self.workspace = Workspace(problem, lasts=True)
        else:
            self.workspace.reopen(problem)
        return self.workspace

    def warmed(self, problem: Problem, workspace: Workspace, state: State) -> State:
        """The first state of a run, given the one that it would have without a warm start."""
        workspace.spares_factor = not self.upkeep.is_due
        if workspace.linear.factored and not problem.options.bounds_eigenvalues:
            state = self._with_kept_factor(problem, workspace, state)
        elif len(state.memory.pairs) and state.memory.learns_diagonal and not workspace.costs.hessian:
            _fit_kept_pairs(problem, workspace, state)
        point = self._extrapolated(problem) or state.point
        # The nearer the prediction has come, the better Newton's model is, and the more its solve may gain.
        forcing = min(state.newton.forcing, point.gnorm / (problem.start.gnorm or 1.0))
        return replace(
            state,
            point=point,
            newton=replace(state.newton, forcing=forcing),
            radius=max(state.radius, self.radius),
            renewal=Renewal.at_start(point, state.renewal.price, state.renewal.window),
            progress=Progress(point, point.f, point.gnorm),
        )

    def _with_kept_factor(self, problem: Problem, workspace: Workspace, state: State) -> State:
        """The run begins with L-BFGS steps, which compete with the price of a new factor.

        Only under gtol does it begin with a factor that is due. The default test needs a Hessian in any case,
        and can factorise that.
        """
        price = workspace.price_of_hessian(state.renewal.price)
        renewal = replace(state.renewal, price=price, window=state.memory.strength * price)
        return replace(state, renewal=renewal, renews=self.upkeep.is_due and problem.options.gtol is not None)

    def _extrapolated(self, problem: Problem) -> Point | None:
        """The unknowns that Dirichlet rows hold stay where they are, as no step would bring them back."""
        start, space, held = problem.start, problem.space, problem.first.held
        move = self.answers.leading_to(start, space).predicted_move(space)
        if move is None or not (start.gnorm > (problem.options.gtol or 0.0) and problem.options.maxiter):
            return None
        x, f = problem.objective.value_along(start, move if held is None else move * ~held)
        point = problem.objective.point(x, f) if -math.inf < f < start.f else None
        return point if point and point.gnorm < math.inf else None

    def learn(self, problem: Problem, workspace: Workspace, state: State, status: Status) -> None:
        """The run has ended in that state."""
        start, space, solver, tally = (
            problem.start,
            problem.space,
            workspace.linear.factored,
            workspace.linear.tally,
        )
        if status in _ANSWERS:
            self.answers = self.answers.leading_to(start, space).followed_by(state.point.x, start, space)
            self.radius = state.radius
        if solver is None or tally.factorisations:
            self.upkeep = Upkeep(workspace.price_of_hessian(0.0))
        elif tally.hierarchies:
            self.upkeep = Upkeep(workspace.costs.step + workspace.costs.hierarchy)
        else:
            workspace.spent()
            self.upkeep = self.upkeep.after(workspace.total_cost)
            if self.upkeep.is_due:
                solver.expire()


def _fit_kept_pairs(problem: Problem, workspace: Workspace, state: State) -> None:
    """This is done at the start, where the last run measured them, and not at the predicted point."""
    workspace.ask_for_inverse(problem.start.x, 0.0)
    H = workspace.hessian(problem.start, problem.first)
    with problem.timings.stage("direction"):
        state.memory.calibrate(H, workspace.inverse, problem.space.on_face(H.free))
