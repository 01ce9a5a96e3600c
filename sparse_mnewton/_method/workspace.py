"""What a run has computed and may use again. Losing any of it costs only time."""

import math

from .._base.operator import Operator
from .._base.types import LinearMap, Vector
from .._direction.costs import Costs
from .._direction.journal import Journal
from .._direction.stage import DirectionStage
from .._eigen.stage import EigenStage
from .._problem.hessian import Hessians
from .._problem.objective import Point
from .lbfgs import Lbfgs
from .problem import Problem

_BEYOND_ROUNDING = 1e-6  # Rounding does not explain negative curvature beyond this fraction of ‖H‖.


class Workspace:
    def __init__(self, problem: Problem, lasts: bool = False) -> None:
        """One that `lasts` is opened again by the next run of a sequence."""
        self.lasts = lasts
        self.spares_factor = False  # The stopping test may use the last factor, in place of a new one.
        self.linear, self.eigen = DirectionStage(), EigenStage()
        self.scaling: Vector | None = None  # This equilibrates the last Hessian, once rows have differed.
        self.is_singular = False  # A factorisation has failed, perhaps by rounding alone.
        self.was_hard = True  # The last solve took many products, or there has been none.
        self.looks = 0  # This counts the times that the rows of products might have been measured.
        self.memory: Lbfgs | None = None  # Of the run's L-BFGS matrix and the test's, this has learned last.
        self._last: tuple[Point, Hessians, Operator] | None = None
        self.reopen(problem)

    def reopen(self, problem: Problem) -> None:
        """Begin a run."""
        self.problem = problem
        self.linear.open(problem.solver, problem.space)
        self._counts = 0, 0, 0, 0.0
        self.total_cost = 0.0
        # These are Rayleigh quotients of the last Hessian, or curvatures along the last steps.
        self.extremes = math.nan, math.nan
        if not self.linear.factored:
            self.costs = self._costs_of(None, problem.first)
        self._given: LinearMap | None = None
        self.journal: Journal | None = None  # It is kept only for a checkpoint.

    def hessian(self, point: Point, source: Hessians, x: Vector | None = None) -> Operator:
        """The Hessian at the point, or at an x within rounding of it. Only the last one is kept."""
        if x is not None or self._last is None or self._last[0] is not point or self._last[1] is not source:
            self._last = None
            self._last = point, source, self.problem.hessian(source, point, point.x if x is None else x)
            self.extremes = math.nan, math.nan
            self.costs = self._costs_of(self._last[2], source)
        return self._last[2]

    @property
    def last_hessian(self) -> Operator | None:
        return self._last[2] if self._last else None

    @property
    def saw_negative_curvature(self) -> bool:
        """Whether the last Hessian had more of it than rounding explains."""
        lowest, highest = self.extremes
        return lowest < -_BEYOND_ROUNDING * max(-lowest, highest)

    def _costs_of(self, H: Operator | None, source: Hessians) -> Costs:
        problem = self.problem
        has_precond = self.linear.precond is not None
        return Costs.of(H, problem.space, problem.objective.meter, has_precond, not source.is_given)

    @property
    def always_renews(self) -> bool:
        """Whether every iteration begins with a Newton step, as it does with a matrix or on request."""
        is_requested = self.problem.solver.name != "auto" or self.problem.options.bounds_eigenvalues
        return is_requested or self.costs.hessian > 0 or self.costs.favours_products

    def spent(self) -> float:
        """The cost of all the evaluations and linear algebra since the last call."""
        problem, costs, before = self.problem, self.costs, self._counts
        self._counts = problem.objective.values, problem.products, problem.nhev, self.linear.tally.cost
        values, products, hessians, solvers = (
            now - then for now, then in zip(self._counts, before, strict=True)
        )
        cost = values * costs.point + products * costs.iteration + hessians * costs.hessian + solvers
        self.total_cost += cost
        return cost

    def price_of_hessian(self, renewal: float) -> float:
        """The part of the cost of a renewal that L-BFGS steps can save.

        Beside a matrix, they cannot compete with the iterations of CG. On products, those are all the cost.
        """
        solver = self.linear.factored
        return self.costs.step + (solver.setup_cost if solver else 0.0) if self.costs.hessian else renewal

    def note(self, *quotients: float) -> None:
        """Widen the known range of the spectrum."""
        known = [float(each) for each in (*self.extremes, *quotients) if math.isfinite(each)]
        if known:
            self.extremes = min(known), max(known)

    @property
    def inverse(self) -> LinearMap | None:
        """The best inverse of a Hessian at hand: a factor, a multigrid cycle, or what the user gave."""
        if solver := self.linear.factored:
            return solver.inverse
        return self._given

    def ask_for_inverse(self, x: Vector, shift: float) -> None:
        """Take up the user's preconditioner at x, or else the inverse of the user's metric."""
        precond, metric = self.linear.precond, self.problem.space.metric
        self._given = precond.at(x, shift) if precond else metric.solve if metric else None

    def close(self) -> None:
        """End a run, and let go of the user's functions."""
        self._last = self._given = self.journal = None
        self.linear.close(keeps_solvers=self.lasts)
        del self.problem
