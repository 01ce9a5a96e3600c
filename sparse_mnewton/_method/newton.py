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
from .._eigen.stage import EigenStage
from .._problem.hessian import Hessians
from .._problem.objective import Objective, Point
from .curvature import NegativeCurvature
from .forcing import Forcing
from .gamma import AdaptiveRule, PaperRule, Rule
from .linesearch import Found
from .momentum import Momentum
from .options import Options
from .report import Reporter
from .result import Result
from .search import search
from .step import Step
from .stepper import Stepper
from .stopping import Stopping


class Run:
    """The stages of one minimisation, and the point that it has reached."""

    def __init__(
        self,
        start: Point,
        objective: Objective,
        hessians: Hessians,
        reporter: Reporter,
        space: Space,
        options: Options,
        solver: SolverChoice,
        timings: Timings,
    ) -> None:
        self._objective, self._hessians, self._reporter = objective, hessians, reporter
        self._space, self._timings, self._paper = space, timings, options.paper
        self._eigen = EigenStage(space, options.precise, solver.precond is not None or bool(space.metric))
        self._rule: Rule = (PaperRule if self._paper else AdaptiveRule)(
            options.min_eigenvalue, options.max_condition
        )
        self._solver = DirectionStage(solver, space)
        self._stepper = Stepper(space, self._eigen, self._rule, self._solver, options, timings)
        self._curvature, self._momentum = NegativeCurvature(space, self._eigen, self._solver), Momentum(space)
        self._stopping = Stopping(space, options, start)
        self._forcing = Forcing(space, start, exact=self._paper)
        self._point = start

    def iterate(self) -> NoReturn:
        """Run until a stage raises Stop."""
        self._reporter.start(self._point)
        while True:
            point = self._point
            if self._stopping.is_stationary(point):
                step = self._leave_or_converge(point)
                found = self._search(point, step)
            else:
                hessian, step = self._direction(point)
                if self._stopping.accepts_start(point, step):
                    continue
                step, found = self._better_along_curvature(hessian, point, step, self._search(point, step))
                del hessian  # before the next is made
            self._move(point, step, found)
            self._stopping.check_progress(self._point, step, found)

    def _direction(self, point: Point) -> tuple[Operator, Step]:
        """Hessian → eigenvalues → γ → direction."""
        stopping = self._stopping
        stopping.check_limits()
        with self._timings.stage("hessian"):
            hessian = self._hessians.at(point)
        goal = self._forcing.goal(point, stopping.target(point), stopping.reach, stopping.careful)
        step = self._stepper.newton(hessian, point, goal)
        return hessian, step if self._paper else self._momentum.applied(step, point)

    def _better_along_curvature(
        self, hessian: Operator, point: Point, step: Step, found: Found[Point]
    ) -> tuple[Step, Found[Point]]:
        """The Newton step, unless one along the lowest eigenvector lowers f more."""
        if self._paper or found.point is None or found.failure:
            return step, found
        with self._timings.stage("eigen"):
            gain = point.f - found.point.f
            rival = self._curvature.rival(hessian, point, step.spectrum, gain, self._stopping.reach)
        if rival and (other := self._search(point, rival)).point and other.point.f < found.point.f:
            return rival, other
        return step, found

    def _leave_or_converge(self, point: Point) -> Step:
        with self._timings.stage("hessian"):
            hessian = self._hessians.at(point)
        spectrum = self._stepper.estimate(hessian)
        with self._timings.stage("eigen"):
            step = self._curvature.escape(
                hessian, point, spectrum, self._stopping.reach, self._hessians.products
            )
        if step is None or self._stopping.is_negligible(step):
            raise Stop(Status.CONVERGED)
        self._stopping.check_limits()
        return step

    def _search(self, point: Point, step: Step) -> Found[Point]:
        with self._timings.stage("line_search"):
            return search(
                self._objective, self._space, self._stopping.leash(point, step), point, step, self._paper
            )

    def _move(self, point: Point, step: Step, found: Found[Point]) -> None:
        if step.bend:
            self._curvature.followed()
            step = replace(step, shift=self._rule.shift(step.spectrum, 0.0))
        if found.point is None or step.bend:
            self._rule.reset()
            self._momentum.forget()
        else:
            self._rule.learn(step, found.alpha)
        if found.point is not None:
            self._point = found.point
            self._forcing.update(step, found.alpha, point, found.point)
            self._stopping.moved(point, found.point, found.alpha * step.size)
            self._reporter.iteration(
                found.point, step, found.alpha, self._solver.name, self._hessians.products
            )

    def result(self, stop: Stop) -> Result:
        point, best, spectrum = self._point, self._objective.best, self._eigen.latest
        cut_short = stop.status in (Status.TIME_LIMIT, Status.INTERRUPTED)
        if cut_short and best is not None and best.f < point.f:
            point = best
        elif stop.status in (Status.PRECISION_EXHAUSTED, Status.LINE_SEARCH_FAILED):
            point = self._stopping.best
        return Result(
            message=stop.message,
            success=stop.status is Status.CONVERGED,
            status=stop.status,
            fun=point.f,
            x=point.x,
            jac=point.g,
            nit=len(self._reporter.history),
            nfev=self._objective.nfev,
            njev=self._objective.njev,
            nhev=self._hessians.nhev,
            nhessp=self._hessians.products,
            **self._solver.counts(),
            lambda_min=spectrum.lowest if spectrum else math.nan,
            lambda_max=spectrum.highest if spectrum else math.nan,
            linear_solver=self._solver.name,
            timings={**self._timings.seconds, "total": time.perf_counter() - self._space.started},
            history=self._reporter.history,
        )

    def close(self) -> None:
        self._solver.close()
