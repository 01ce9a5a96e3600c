"""What one run of a sequence leaves to the next. All of it is a hint, on which no verdict rests."""

from dataclasses import dataclass, field, replace

from .._base.status import Status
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

    def workspace_for(self, problem: Problem) -> Workspace:
        if self.workspace is None:
            self.workspace = Workspace(problem, lasts=True)
        else:
            self.workspace.reopen(problem)
        return self.workspace

    def warmed(self, problem: Problem, workspace: Workspace, state: State) -> State:
        """The first state of a run, with the better start, and L-BFGS steps from the kept factor."""
        memory, price, window = state.memory, state.renewal.price, state.renewal.window
        workspace.spares_factor = not self.upkeep.is_due
        if workspace.linear.factored and not problem.options.bounds_eigenvalues:
            price = workspace.price_of_hessian(price)
            window = memory.strength * price
            # The default test needs a Hessian in any case, so a factor that is due can wait for that.
            state = replace(state, renews=self.upkeep.is_due and problem.options.gtol is not None)
        elif len(memory.pairs) and memory.learns_diagonal and not workspace.costs.hessian:
            workspace.ask_for_inverse(problem.start.x, 0.0)
            H = workspace.hessian(problem.start, problem.first)
            with problem.timings.stage("direction"):
                memory.calibrate(H, workspace.inverse, problem.space.on_face(H.free))
        point = self._extrapolated(problem) or state.point
        # The nearer the prediction has come, the better Newton's model is, and the more its solve may gain.
        forcing = min(state.newton.forcing, point.gnorm / (problem.start.gnorm or 1.0))
        return replace(
            state,
            point=point,
            newton=replace(state.newton, forcing=forcing),
            radius=max(state.radius, self.radius),
            renewal=Renewal.at_start(point, price, window),
            progress=Progress(point, point.f, point.gnorm),
        )

    def _terms(self, problem: Problem) -> Answers:
        return self.answers.leading_to(problem.start, problem.space)

    def _extrapolated(self, problem: Problem) -> Point | None:
        start, move = problem.start, self._terms(problem).predicted_move(problem.space)
        if move is None or not (start.gnorm > (problem.options.gtol or 0.0) and problem.options.maxiter):
            return None
        held = (
            problem.first.held
        )  # A bound that holds an unknown now may soon let go of it, but a row will not.
        x, f = problem.objective.value_along(start, move if held is None else move * ~held)
        point = problem.objective.point(x, f) if float("-inf") < f < start.f else None
        return point if point and point.gnorm < float("inf") else None

    def learn(self, problem: Problem, workspace: Workspace, state: State, status: Status) -> None:
        """The run has ended in that state."""
        if status in _ANSWERS:
            self.answers = self._terms(problem).followed_by(state.point.x, problem.start, problem.space)
            self.radius = state.radius
        solver, tally = workspace.linear.factored, workspace.linear.tally
        if solver is None or tally.factorisations or tally.hierarchies:
            is_factor = solver and solver.setup_cost
            self.upkeep = Upkeep(
                workspace.price_of_hessian(0.0) + (0 if is_factor else workspace.costs.hierarchy)
            )
            return
        workspace.spent()
        self.upkeep = self.upkeep.after(workspace.total_cost)
        if self.upkeep.is_due:
            solver.expire()
