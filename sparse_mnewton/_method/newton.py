"""Algorithm 3.2 of the paper: the main loop."""

import math
import time
from dataclasses import replace
from typing import NoReturn

from .._base.box import Box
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
from .ending import Ending, Outcome
from .evidence import Evidence, Trial, Verdict
from .forcing import Forcing
from .gamma import AdaptiveRule, PaperRule, Rule
from .linesearch import Found
from .lookahead import LookAhead
from .noise import value_noise
from .options import Options
from .origin import Origin
from .report import Reporter
from .result import Result, activity
from .search import search
from .secant import secant_steps
from .sources import Sources
from .step import Step
from .stepper import Stepper
from .stopping import Stopping

_UNTESTED = ". Curvature was not tested, as only a stand-in for H was given."
_TESTED = ", and no significant negative curvature was found."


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
            space, self._eigen, self._solver, rivals=not (frugal or options.paper or space.has_limits)
        )
        self._control = StepControl(space, start, may_damp=not options.precise)
        self._look_ahead = LookAhead(objective, space)
        self._forcing = Forcing(space, start, exact=options.paper)
        self._stopping = Stopping(space, options, start)
        evidence = Evidence(objective, self._stepper, start, takes_steps=not options.precise)
        self._ending = Ending(
            sources, space, self._stepper, self._curvature, evidence, self._stopping, timings
        )
        self._origin, self._start, self._point = Origin(objective, space, start), start, start

    def iterate(self) -> NoReturn:
        """Run until a stage raises Stop."""
        self._reporter.start(self._point)
        while True:
            if reason := self._stopping.met_gtol(self._point):
                self._leave_or_converge(self._point, reason)
            else:
                self._descend(self._point)

    def _descend(self, point: Point) -> None:
        """One iteration: Hessian → eigenvalues → γ → direction → line search → further steps."""
        is_due = self._stopping.is_due(point)
        if is_due and self._examine(point):
            return
        self._stopping.check_limits()
        if point is self._start:
            self._stepper.find_units(self._hessian(point), point)
        hessian, step = self._direction(point)
        self._stopping.aim(point, step)
        if self._stopping.looks_final(point, step) and not is_due:
            is_plain = step.is_proof and self._control.is_plain(step, self._stopping.reach)
            if self._examine(point, step if is_plain and self._sources.last_is_final else None):
                return
            step = replace(step, again=None)  # the test has used the solver since
        self._stopping.check_ftol()
        step, found = self._better_along_curvature(hessian, point, step, self._search(point, step))
        del hessian  # before a look ahead makes the next
        if self._may_look_ahead(step, found):
            step, found = self._look_ahead.better(point, step, found, self._goal(point), self._step_ahead)
        self._advance(point, step, found)

    def _advance(self, point: Point, step: Step, found: Found[Point]) -> None:
        """Learn from the step that was `found`, take the further steps, and move."""
        first_trial = self._control.first_trial(step)
        self._learn(point, step, found)
        if found.point is not None and not (found.failure or self._options.precise):
            end = self._further(
                point, step, found.point, found.alpha / first_trial, self._stopping.target(point)
            )
            found = replace(found, point=end)
        self._move(point, step, found)
        if self._stopping.has_stalled(self._point, step, found) and not self._stopping.met_gtol(self._point):
            d = first_trial * step.direction
            noise = 0.0 if self._stopping.careful else value_noise(self._objective, point, d)
            self._stopping.stalled(found.failure, noise)

    def _further(self, point: Point, step: Step, end: Point, kept: float, target: float) -> Point:
        with self._timings.stage("direction"):
            end = secant_steps(
                self._objective, self._space, point, step, end, kept,
                self._goal(end), self._control.radius, target, self._stopping.noise(end),
            )  # fmt: skip
        return self._origin.instead_of(end, self._stopping.noise(end)) if self._options.gtol is None else end

    def _leave_or_converge(self, point: Point, reason: str) -> None:
        """Where the gradient has passed: stop, unless the true Hessian shows a way down."""
        outcome: Outcome = Verdict(reason)
        if self._sources.has_true:
            outcome = self._ending.confirm(self._hessian(point, true=True), point, reason)
        if not self._follow(point, outcome):
            raise Stop(
                Status.LINE_SEARCH_FAILED,
                "The Hessian shows negative curvature along which the objective does not fall.",
            )

    def _examine(self, point: Point, step: Step | None = None) -> bool:
        """The default test. It stops the run, or returns whether it has moved the point."""
        goal = replace(self._goal(point), radius=self._control.radius)
        outcome = self._ending.examine(self._hessian(point, true=True), point, step, goal)
        if isinstance(outcome, Verdict) and self._options.gtol is not None:
            outcome = replace(outcome, is_near=False)
        moved = self._follow(point, outcome)
        self._stopping.examined(moved)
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
            self._advance(point, outcome.step, Found(1.0, outcome.end))
            self._stopping.hurry(point, outcome.step)
            return True
        found = self._search(point, outcome.escape)
        if found.point is not None:
            self._stopping.escaped()
            self._advance(point, outcome.escape, found)
        elif outcome.verdict:
            self._conclude(point, outcome.verdict)
        return found.point is not None

    def _conclude(self, point: Point, verdict: Verdict) -> NoReturn:
        if not verdict.is_near:
            raise Stop(Status.PRECISION_EXHAUSTED, f"Here {verdict.reason}.")
        if (last := verdict.last) and not self._options.precise:
            if self._reporter.history or self._stopping.is_visible(point, last.end):
                self._stopping.check_limits()
                self._stopping.aim(point, last.step, polish=True)  # with a factor, the last digits are cheap
                target = self._stopping.target(point) if last.step.is_proof else math.inf
                self._move(
                    point, last.step, Found(1.0, self._further(point, last.step, last.end, 1.0, target))
                )
            elif last.end.f <= point.f:
                self._point = last.end  # the start has passed, and only its last digits change
        raise Stop(Status.CONVERGED, verdict.reason + (_TESTED if self._sources.has_true else _UNTESTED))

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
            H = self._sources.at(point, true)
        self._space.face.free = H.free
        return H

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
            self._point = found.point
            self._forcing.moved(found.point)
            self._stopping.moved(point, found.point, step, found.alpha)
            self._reporter.iteration(
                found.point, step, found.alpha, self._solver.name, self._sources.products
            )

    def result(self, stop: Stop, box: Box | None) -> Result:
        point, best, (lowest, highest) = self._point, self._objective.best, self._stepper.extremes()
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
            jac=point.returned,
            **(activity(box, point) if box else {}),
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
