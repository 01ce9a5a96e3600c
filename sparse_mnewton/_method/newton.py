"""Algorithm 3.2 of the paper: the main loop."""

import math
import time
from dataclasses import replace
from typing import NoReturn

from .._base.operator import Operator
from .._base.space import Space
from .._base.status import Status, Stop
from .._base.timing import Timings
from .._direction.stage import DirectionStage, SolverChoice
from .._direction.system import Goal
from .._eigen.stage import EigenStage
from .._problem.objective import Objective, Point
from .control import StepControl
from .curvature import NegativeCurvature
from .forcing import Forcing
from .gamma import AdaptiveRule, PaperRule, Rule
from .linesearch import Found
from .lookahead import LookAhead
from .options import Options
from .report import Reporter
from .result import Result
from .search import search
from .secant import secant_steps
from .sources import Sources
from .step import Step
from .stepper import Stepper
from .stopping import Stopping

_UNTESTED = "Converged: the gradient is small. Curvature was not tested, as only a stand-in for H was given."


class Run:
    """The stages of one minimisation, and the point that it has reached."""

    def __init__(
        self,
        start: Point,
        objective: Objective,
        sources: Sources,
        reporter: Reporter,
        space: Space,
        options: Options,
        solver: SolverChoice,
        timings: Timings,
    ) -> None:
        self._objective, self._sources, self._reporter = objective, sources, reporter
        self._space, self._timings, self._options = space, timings, options
        # A user who supplies a preconditioner or a metric has products that are dear, and needs few of them.
        frugal = solver.precond is not None or space.metric is not None
        rule = PaperRule if options.paper else AdaptiveRule
        self._rule: Rule = rule(options.min_eigenvalue, options.max_condition)
        self._eigen, self._solver = EigenStage(space, options.precise, frugal), DirectionStage(solver, space)
        self._stepper = Stepper(
            space, self._eigen, self._rule, self._solver, options.precise, frugal, timings
        )
        self._curvature = NegativeCurvature(
            space, self._eigen, self._solver, rivals=not (frugal or options.paper)
        )
        self._control = StepControl(space, start, may_damp=not options.precise)
        self._look_ahead = LookAhead(objective)
        self._forcing = Forcing(space, start, exact=options.paper)
        self._stopping = Stopping(space, options, start)
        self._point = start

    def iterate(self) -> NoReturn:
        """Run until a stage raises Stop."""
        self._reporter.start(self._point)
        while True:
            if self._stopping.is_stationary(self._point):
                self._leave_or_converge(self._point)
            else:
                self._descend(self._point)

    def _descend(self, point: Point) -> None:
        """One iteration: Hessian → eigenvalues → γ → direction → line search → further steps."""
        self._stopping.check_limits()
        hessian, step = self._direction(point)
        if self._stopping.accepts_start(point, step):
            return
        step, found = self._better_along_curvature(hessian, point, step, self._search(point, step))
        del hessian  # before a look ahead makes the next
        if self._may_look_ahead(step, found):
            step, found = self._look_ahead.better(point, step, found, self._goal(point), self._step_ahead)
        first_trial = self._control.first_trial(step)
        self._learn(point, step, found)
        if found.point is not None and not (found.failure or self._options.precise):
            with self._timings.stage("direction"):
                end = secant_steps(
                    self._objective, self._space, point, step, found.point, found.alpha / first_trial,
                    self._goal(found.point), self._control.radius, self._stopping.target(point),
                )  # fmt: skip
            found = replace(found, point=end)
        self._move(point, step, found)

    def _leave_or_converge(self, point: Point) -> None:
        """At a stationary point: stop, unless the true Hessian shows a way down."""
        if not self._sources.has_true:
            raise Stop(Status.CONVERGED)
        hessian = self._hessian(point, true=True)
        spectrum, reach = self._stepper.estimate(hessian), self._stopping.reach
        with self._timings.stage("eigen"):
            step = self._curvature.escape(hessian, point, spectrum, reach, self._sources.products)
        if step is None or self._stopping.is_negligible(step):
            raise Stop(Status.CONVERGED)
        self._stopping.check_limits()
        found = self._search(point, step)
        self._learn(point, step, found)
        self._move(point, step, found)

    def _direction(self, point: Point) -> tuple[Operator, Step]:
        goal, control = self._goal(point), self._control
        if self._sources.wants_true:
            hessian = control.damped(self._hessian(point, true=True), point)
            step = self._stepper.unshifted(hessian, point, goal)
            self._sources.tried_true(step is not None)
            if step is not None:
                return hessian, step
            del hessian
        given = self._hessian(point)
        while True:
            hessian = control.damped(given, point)
            step = self._stepper.newton(hessian, point, goal, self._sources.leads_with_stand_in)
            if control.admits(step):
                return hessian, step

    def _step_ahead(self, point: Point, goal: Goal) -> Step | None:
        """At a point that is no iterate, whose troubles must not end the run."""
        try:
            H = self._hessian(point)
            if H.matrix is None:  # finding a shift would cost more products than the gamble is worth
                return self._stepper.unshifted(H, point, goal)
            return self._stepper.newton(H, point, goal, semidefinite=True)
        except Stop as stop:
            if stop.status is Status.TIME_LIMIT:
                raise
            return None

    def _hessian(self, point: Point, true: bool = False) -> Operator:
        with self._timings.stage("hessian"):
            return self._sources.at(point, true)

    def _goal(self, point: Point) -> Goal:
        stopping, radius = self._stopping, self._control.radius
        return self._forcing.goal(point, stopping.target(point), radius, stopping.reach, stopping.careful)

    def _search(self, point: Point, step: Step) -> Found[Point]:
        leash = self._stopping.leash(point, step, self._control.radius)
        with self._timings.stage("line_search"):
            return search(self._objective, self._space, leash, point, step, self._options.paper)

    def _better_along_curvature(
        self, hessian: Operator, point: Point, step: Step, found: Found[Point]
    ) -> tuple[Step, Found[Point]]:
        """The Newton step, unless one along the lowest eigenvector lowers f more."""
        if found.point is None or found.failure or step.is_scaled:
            return step, found
        with self._timings.stage("eigen"):
            gain = point.f - found.point.f
            rival = self._curvature.rival(hessian, point, step.spectrum, gain, self._stopping.reach)
        if rival and (other := self._search(point, rival)).point and other.point.f < found.point.f:
            return rival, other
        return step, found

    def _may_look_ahead(self, step: Step, found: Found[Point]) -> bool:
        modified = step.shift or step.bend or self._options.precise or self._stopping.careful
        return not (modified or found.failure) and self._control.is_plain(step, self._stopping.reach)

    def _learn(self, point: Point, step: Step, found: Found[Point]) -> None:
        if found.point is None or step.bend:
            self._rule.reset()
        else:
            self._rule.learn(found.alpha)
        self._control.learn(step, found, self._stopping.reach)
        if found.point is not None:
            self._forcing.update(step, found.alpha, found.point)
            self._sources.learn(found.alpha, found.point.gnorm / (point.gnorm or math.inf))

    def _move(self, point: Point, step: Step, found: Found[Point]) -> None:
        if step.bend:
            self._curvature.followed()
            step = replace(step, shift=self._rule.shift(step.spectrum, 0.0))
        if found.point is not None:
            self._point, distance = found.point, found.alpha * step.size
            if not self._options.precise:
                distance = self._space.max_abs(found.point.x - point.x)
            self._forcing.moved(found.point)
            self._stopping.moved(point, found.point, distance)
            self._reporter.iteration(
                found.point, step, found.alpha, self._solver.name, self._sources.products
            )
        self._stopping.check_progress(self._point, step, found)

    def result(self, stop: Stop) -> Result:
        point, best, (lowest, highest) = self._point, self._objective.best, self._stepper.extremes()
        cut_short = stop.status in (Status.TIME_LIMIT, Status.INTERRUPTED)
        if cut_short and best is not None and best.f < point.f:
            point = best
        elif stop.status in (Status.PRECISION_EXHAUSTED, Status.LINE_SEARCH_FAILED):
            point = self._stopping.best
        return Result(
            message=_UNTESTED
            if stop.status is Status.CONVERGED and not self._sources.has_true
            else stop.message,
            success=stop.status is Status.CONVERGED,
            status=stop.status,
            fun=point.f,
            x=point.x,
            jac=point.g,
            nit=len(self._reporter.history),
            nfev=self._objective.nfev,
            njev=self._objective.njev,
            nhev=self._sources.nhev,
            nhessp=self._sources.products,
            **self._solver.counts(),
            lambda_min=lowest,
            lambda_max=highest,
            linear_solver=self._solver.name,
            timings={**self._timings.seconds, "total": time.perf_counter() - self._space.started},
            history=self._reporter.history,
        )

    def close(self) -> None:
        self._solver.close()
