"""The main loop: iterations until a test or a limit ends them, and then the result."""

import time
from dataclasses import replace
from typing import NoReturn

from .._base.box import Box
from .._base.status import Status, Stop
from .._problem.objective import Point
from .ending import Ending, Outcome
from .evidence import Trial, Verdict
from .linesearch import Found
from .newton import Newton
from .result import Result, activity
from .stages import Stages
from .step import Step
from .task import Task

_UNTESTED = ". Curvature was not tested, as only a stand-in for H was given."
_TESTED = ", and no significant negative curvature was found."
_CUT_SHORT = " That search was cut short, as H is ill-conditioned: a preconditioner would let it finish."
_BAD_STAND_IN = " The stand-in for H has negative curvature, but must be positive semidefinite."
_INDEFINITE = 1e-6  # of its norm, which rounding does not explain


class Run:
    def __init__(self, task: Task) -> None:
        self._task, self._stages = task, (stages := Stages(task))
        self._sources, self._options = task.sources, task.options
        self._progress, self._stopping = stages.progress, stages.stopping
        self._newton, self._ending = Newton(task, stages), Ending(task, stages)

    def iterate(self) -> NoReturn:
        """Run until a stage raises Stop."""
        self._task.reporter.start(self._newton.point)
        while True:
            if reason := self._stopping.met_gtol(self._newton.point):
                self._leave_or_converge(self._newton.point, reason)
            else:
                self._descend(self._newton.point)

    def _descend(self, point: Point) -> None:
        """One iteration. The default test comes in wherever the point may be the last."""
        newton, stopping = self._newton, self._stopping
        is_due = stopping.is_due(point)
        if is_due and self._examine(point):
            return
        stopping.check_limits()
        hessian, step = newton.propose()
        if not is_due and stopping.looks_final(point, step):
            if self._examine(point, step if newton.is_exact(step) else None):
                return
            step = replace(step, again=None)  # the test has used the solver since
        stopping.check_ftol()
        newton.take(hessian, step)

    def _leave_or_converge(self, point: Point, reason: str) -> None:
        """Where the gradient has passed: stop, unless the true Hessian shows a way down."""
        outcome: Outcome = Verdict(reason)
        if self._sources.has_true:
            outcome = self._ending.confirm(self._newton.hessian(point, true=True), point, reason)
        if not self._follow(point, outcome):
            raise Stop(
                Status.LINE_SEARCH_FAILED,
                "The Hessian shows negative curvature along which the objective does not fall.",
            )

    def _examine(self, point: Point, step: Step | None = None) -> bool:
        """The default test. It stops the run, or returns whether it has moved the point."""
        goal = replace(self._newton.goal(point), radius=self._stages.control.radius)
        outcome = self._ending.examine(self._newton.hessian(point, true=True), point, step, goal)
        if isinstance(outcome, Verdict) and self._options.gtol is not None:
            outcome = replace(outcome, is_near=False)
        moved = self._follow(point, outcome)
        self._stopping.examined(moved)
        self._progress.check_failure(moved)
        return moved

    def _follow(self, point: Point, outcome: Outcome) -> bool:
        """Stop at a verdict. Otherwise take the step that the test has found, if any, and say whether."""
        if isinstance(outcome, Verdict):
            self._conclude(point, outcome)
        if outcome is None or (isinstance(outcome, Trial) and self._options.precise):
            return False
        self._stopping.check_limits()
        if isinstance(outcome, Trial):
            self._stopping.check_ftol()
            self._stopping.aim(point, outcome.step)
            self._newton.advance(point, outcome.step, Found(1.0, outcome.end))
            self._stopping.hurry(point, outcome.step)
            return True
        found = self._newton.search(point, outcome.escape)
        if found.point is not None:
            self._stopping.escaped()
            self._newton.advance(point, outcome.escape, found)
        elif outcome.verdict:
            self._conclude(point, outcome.verdict)
        return found.point is not None

    def _conclude(self, point: Point, verdict: Verdict) -> NoReturn:
        if not verdict.is_near:
            raise Stop(Status.PRECISION_EXHAUSTED, f"Here {verdict.reason}.")
        if (last := verdict.last) and not self._options.precise:
            if self._progress.nit or self._progress.is_visible(point, last.end):
                self._stopping.check_limits()
                self._newton.finish(point, last.step, last.end)
            elif last.end.f <= point.f:
                self._newton.point = last.end  # the start has passed, and only its last digits change
        tested = _TESTED + _CUT_SHORT * self._stages.curvature.was_cut_short
        raise Stop(Status.CONVERGED, verdict.reason + (tested if self._sources.has_true else _UNTESTED))

    def result(self, stop: Stop, box: Box | None) -> Result:
        task, solver, point = self._task, self._stages.solver, self._newton.point
        best, (lowest, highest) = task.objective.best, self._stages.stepper.extremes()
        message = stop.message
        cut_short = stop.status in (Status.TIME_LIMIT, Status.INTERRUPTED)
        if cut_short and best is not None and best.f < point.f:
            point = best
        elif stop.status in (Status.PRECISION_EXHAUSTED, Status.LINE_SEARCH_FAILED):
            point = self._progress.best
            if not self._sources.has_true and lowest < -_INDEFINITE * max(-lowest, highest):
                message += _BAD_STAND_IN
        return Result(
            message=message,
            success=stop.status is Status.CONVERGED,
            status=stop.status,
            fun=point.f,
            x=point.x,
            jac=point.returned,
            **(activity(box, point) if box else {}),
            nit=len(task.reporter.history),
            nfev=task.objective.nfev,
            njev=task.objective.njev,
            nhev=self._sources.nhev,
            nhessp=self._sources.products,
            **solver.counts(),
            lambda_min=lowest,
            lambda_max=highest,
            linear_solver=solver.name,
            timings={**task.timings.seconds, "total": time.perf_counter() - task.space.started},
            history=task.reporter.history,
        )

    def close(self) -> None:
        self._stages.solver.close()
