"""When the stopping test runs, what its findings mean for the run, and the user's limits."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from .._base.operator import Operator
from .._base.status import Evidence, Status, Stop, curvature_clause
from .._base.types import ALL_BUT_ZERO, EPS, FLAT
from .accuracy import RESTART, SAFETY, Accuracy
from .curvature import Curvature
from .direction import Direction
from .jumps import off_plateau, to_origin
from .line_search import Trial
from .problem import Problem
from .state import State
from .stopping.probes import Probes
from .stopping.saddles import search
from .stopping.sizes import NOISY, Sizes
from .stopping.stationarity import Demand, Stationarity, Stationary
from .stopping.verdict import Verdict, curvature_at, examine
from .workspace import Workspace

_UNDERFLOW = 1e-150  # The square of a smaller gradient is about to underflow.
_LONG = 1e-3  # A step above this fraction of the size of x is too long to be the error near a minimiser.
_SAME = 0.2  # Two steps count as the same if their lengths and slopes agree to this relative tolerance.

_NO_FALL = "The Hessian shows negative curvature along which the objective does not fall."
_CUT_OFF = (
    "{option} ran out during the stopping test, at a gradient of {gnorm:.1e}. A restart from result.x would "
    "begin that test again, and it takes about two accurate solves with the Hessian. Raise {option}, "
    "or do without the test: pass gtol and check_curvature=False."
)
_SETTLED = "The objective has settled to its last digits, but "

_Solved = tuple[Direction, Operator]  # This is an unshifted Newton step with its Hessian.


@dataclass(frozen=True)
class Plan:
    """What the run does next.

    With a direction alone it takes that step, and with a stop alone it ends. With both it ends after it.
    """

    direction: Direction | None = None
    stop: Stop | None = None
    trial: Trial | None = None  # This is where the step ends, if that is known already.
    target: float = 0.0  # After this step, the run is expected to end at this gradient norm.
    is_iteration: bool = True  # It is false if the step only polishes a point that has passed.


class Schedule:
    """The test costs an accurate solve, so it runs only where the state's point may be the last."""

    def __init__(self, problem: Problem, workspace: Workspace, state: State) -> None:
        self._problem, self._workspace, self._state, self._point = problem, workspace, state, state.point
        self._space, self._gtol = problem.space, problem.options.gtol
        self.accuracy = Accuracy(problem, state)
        self._follows = problem.has_true and problem.options.check_curvature
        self.has_tested = False

    def before_iteration(self) -> Plan | None:
        """None leaves the iteration to the method."""
        state, progress = self._state, self._state.progress
        if reason := self._small_gradient():
            if self._is_on_flat_tail():
                return Plan(stop=self._explained(Status.F_SETTLED, None))
            with self._testing():
                verdict = Verdict(Stationary(reason))
                if self._follows:
                    verdict = replace(verdict, search=search(self._problem, self._true(), self._point))
            return self._outcome(verdict)
        if self._gtol is None and state.nit and (jump := to_origin(self._problem, self._point, state.noise)):
            return self._limit() or Plan(jump[0], trial=jump[1])
        is_near = self._gtol is None and (progress.is_recovering or self._point.gnorm <= state.target)
        return (self._examine(state.target) if is_near or progress.failure else None) or self._limit()

    def review(self, newton: Direction, H: Operator) -> Plan:
        """Pass a Newton step on, unless it is so short that the point may be the last."""
        target = self.accuracy.target_after(newton)
        if self._gtol is None and not self.has_tested and self._looks_final(newton, target):
            is_plain = newton.is_complete and not (newton.shift or self._is_overlong(newton))
            if plan := self._examine(target, (newton, H) if is_plain else None):
                return plan
        return Plan(newton, target=target)

    # When to test.

    def _small_gradient(self) -> str | None:
        """Return the reason if the gradient alone shows that the point is stationary."""
        point, gnorm = self._point, self._point.gnorm
        if self._gtol and gnorm <= self._gtol:
            return f"the gradient, at {gnorm:.1e}, is within gtol"
        if gnorm and (gnorm > _UNDERFLOW or self._gtol is not None):
            return None
        # A tiny gradient says nothing if it was always tiny, and f is so too.
        size = self._space.max_abs(point.x)
        is_usual = gnorm > EPS * self._problem.start.gnorm and gnorm * size > EPS**2 * abs(point.f)
        return None if is_usual and size > ALL_BUT_ZERO else f"the gradient has vanished, to {gnorm:.0e}"

    def _is_on_flat_tail(self) -> bool:
        """Whether the gradient has all but underflowed because f fades away, and not at a minimiser."""
        point = self._point
        if self._gtol is not None or not point.gnorm or self._space.max_abs(point.x) <= ALL_BUT_ZERO:
            return False
        probes = Probes(self._problem.objective, point, sizes := Sizes(point.x, self._space))
        return probes.way_down_among(point.projected != 0, sizes.own, NOISY * sizes.own) is not None

    def _looks_final(self, newton: Direction, target: float) -> bool:
        state, point = self._state, self._point
        if self._is_near(target):
            return True
        if state.nit:
            return False
        # The start may be an earlier answer. Where H is singular, its step is noise of any length.
        if (
            self._space.max_abs(newton.vector / Sizes(point.x, self._space).own)
            <= RESTART * self.accuracy.xtol
        ):
            return True
        is_rounding = point.gnorm <= FLAT * abs(self._workspace.extremes[1]) * self._problem.start_size
        return is_rounding or -newton.slope <= state.noise

    def _is_near(self, target: float) -> bool:
        """Whether the last step was small, or the last iteration of no use."""
        return SAFETY * self._point.gnorm <= target or self._state.progress.idle > 0

    def _is_overlong(self, direction: Direction) -> bool:
        size = max(self._state.radius, self._problem.size_at(self._point))
        return direction.size > self._problem.parameters.overlong * size

    # The test, and what follows from it.

    @contextmanager
    def _testing(self) -> Iterator[None]:
        """A run that is cut off during the test says so, as a restart would have to repeat all of it."""
        self.has_tested = True
        try:
            yield
        except Stop as stop:
            if stop.status not in (Status.EVALUATION_LIMIT, Status.TIME_LIMIT):
                raise
            option = "max_time" if stop.status is Status.TIME_LIMIT else "max_evaluations"
            evidence: Evidence = "incomplete" if self._follows else "untested"
            message = _CUT_OFF.format(option=option, gnorm=self._point.gnorm)
            raise Stop(stop.status, message=message, curvature=evidence) from None

    def _true(self) -> Curvature:
        """The test learns pairs of its own, and leaves the run's as they are."""
        return curvature_at(self._workspace, self._point, self._problem.true, self._state.memory.copy())

    def _verdict(self, demand: Demand, known: _Solved | None) -> tuple[Verdict, Curvature]:
        """An approximate Hessian's steps converge slowly, so their length says little about the error.

        Where the user gave no other, differences of the gradient take its place, unless they are too crude.
        """
        problem, point, workspace = self._problem, self._point, self._workspace
        if problem.has_true:
            curvature = self._true()
            if demand.slack:
                curvature.fit_differences()
            most = 0.0 if curvature.is_scaled else demand.solve.tol  # A scaling changes the residual's norm.
            step = known[0] if known and known[1] is curvature.H and known[0].residual <= most else None
            return examine(problem, curvature, point, demand, step, self._follows), curvature
        if not (self._state.progress.failure or workspace.saw_negative_curvature):
            try:
                curvature = self._true()
                step = Stationarity(problem, curvature, point, demand).newton_step(demand.solve)
                if step and (step.is_complete or (self._space.has_limits and not demand.slack)):
                    return examine(problem, curvature, point, demand, step, follows=False), curvature
            except Stop as stop:
                if stop.status is not Status.NON_FINITE:
                    raise
        curvature = curvature_at(workspace, point, problem.first, self._state.memory.copy())
        return examine(problem, curvature, point, demand, follows=False), curvature

    def _examine(self, target: float, known: _Solved | None = None) -> Plan | None:
        problem, state, failure = self._problem, self._state, self._state.progress.failure
        with self._testing():
            verdict, curvature = self._verdict(self.accuracy.demand(target), known)
            if not (verdict.stationary or verdict.step) and self._follows and self._is_near(target):
                verdict = Verdict(search=search(problem, curvature, self._point))
        if verdict.stationary or verdict.search.trial.point:
            return self._outcome(verdict)
        step = verdict.step
        if failure or (step and self._is_in_flat_valley(step)):
            return Plan(stop=self._explained(failure or Status.PRECISION_EXHAUSTED, step))
        if step is None or problem.options.bounds_eigenvalues or self._is_overlong(step):
            return None  # An ordinary iteration can shift or damp its step.
        # After a step whose gain f cannot show, no line search could do better than another test.
        target = self._point.gnorm if -step.slope <= state.noise else self.accuracy.target_after(step)
        return self._limit() or Plan(step, target=target)

    def _outcome(self, verdict: Verdict) -> Plan:
        """Follow the way down that the test has found, or else end at its stationary point."""
        problem, state, point, found = self._problem, self._state, self._point, verdict.search
        if found.direction:
            end, failure = found.trial.point, state.progress.failure
            # A run that has failed goes on only if f shows a gain, or if the escapes are growing.
            is_longer = found.trial.alpha * found.direction.size > 2 * state.progress.last_size
            if end is None or (failure and not is_longer and end.f >= point.f - state.noise):
                return Plan(stop=Stop(failure) if failure else Stop(Status.LINE_SEARCH_FAILED, _NO_FALL))
            escape = Plan(found.direction, trial=found.trial, target=self._gtol or 0.0)
            return self._limit(heeds_ftol=False) or escape
        assert verdict.stationary is not None
        reason, end = verdict.stationary.reason, verdict.stationary.end
        if self._gtol is not None and point.gnorm > self._gtol:
            return Plan(stop=Stop(Status.PRECISION_EXHAUSTED, f"Here {reason}."))
        if self._gtol is None and (jump := off_plateau(problem, self._workspace, point)):
            return self._limit(heeds_ftol=False) or Plan(jump[0], trial=jump[1])
        why = "check_curvature is False" if problem.has_true else "only an approximate Hessian was given"
        stop = Stop(
            Status.CONVERGED, reason + curvature_clause(found.evidence, why), curvature=found.evidence
        )
        if end is None or problem.options.bounds_eigenvalues:
            return Plan(stop=stop)
        has_moved = self._space.max_abs(end.x - point.x) > FLAT * self._space.max_abs(point.x)
        is_iteration = state.nit > 0 or (has_moved and point.f - end.f > state.noise)
        limit = self._limit(heeds_ftol=False) if is_iteration else None
        return limit or Plan(verdict.stationary.step, stop, Trial(1.0, end), is_iteration=is_iteration)

    def _limit(self, heeds_ftol: bool = True) -> Plan | None:
        """Two iterations in a row must meet ftol, because one may gain little only since it was cut."""
        self._space.clock.poll()
        if heeds_ftol and self._state.progress.settled > 1:
            return Plan(stop=Stop(Status.F_SETTLED))
        is_spent = self._state.nit >= self._problem.options.maxiter
        return Plan(stop=Stop(Status.ITERATION_LIMIT)) if is_spent else None

    def _is_in_flat_valley(self, direction: Direction) -> bool:
        """Whether the test has found the same long step as before, for a gain that f cannot show."""
        return direction.size > _LONG * self._problem.size_at(self._point) and any(
            math.isclose(direction.size, step.size, rel_tol=_SAME)
            and math.isclose(direction.slope, step.slope, rel_tol=_SAME)
            for step in self._state.progress.flat
        )

    def _explained(self, failure: Status, step: Direction | None) -> Stop:
        """The end of a run whose last point did not pass. `step` is the one that the test has found there."""
        point = self._point
        advice = f"The gradient is {point.gnorm:.1e}; set gtol above that to accept such a point."
        if failure is Status.F_SETTLED:
            cause = "the Newton steps do not shrink: the minimiser seems to be at infinity."
            return Stop(
                failure, message=f"{_SETTLED}{cause} {advice} Bounds or a penalty would give a finite one."
            )
        is_flat = step is not None and max(-step.slope, self._state.progress.noise) <= FLAT * abs(point.f)
        if failure is Status.PRECISION_EXHAUSTED and step and is_flat:
            cause = f"a Newton step would still move x by {step.size:.1e}, in a valley too flat to follow."
            return Stop(failure, message=f"{_SETTLED}{cause} {advice}")
        return Stop(failure)
