"""When the stopping test runs, what its findings mean for the run, and the user's limits."""

import math
from dataclasses import dataclass

from ..._base.status import Status, Stop
from ..._base.types import ALL_BUT_ZERO, EPS, FLAT, TIGHT, Vector
from ..._direction.system import SolveTolerances
from ..._problem.objective import Point
from ..direction import DESCENT, Direction
from ..problem import Problem
from ..state import State
from ..workspace import Workspace
from .convergence import Finding, StoppingTest, curvature_clause
from .probes import Probes
from .stationarity import Stationary
from .tolerances import Tolerances, accuracy_for

_SAFETY = 0.1  # The target is this fraction of the gradient that would just pass, because step lengths vary.
_UNDERFLOW = 1e-150  # The square of a smaller gradient is about to underflow.
_RESTART = 1e6  # If the first step is within this multiple of the rounding of x, x0 may be an earlier answer.
_SHRUNK = 1e-4  # An x that has shrunk to this fraction of the start's size seldom stops short of zero.
_LONG = 1e-3  # A step above this fraction of the size of x is too long to be the error near a minimiser.
_SAME = 0.2  # Two steps count as the same if their lengths and slopes agree to this relative tolerance.
_ESCAPES = 5  # This many steps along doubtful negative curvature would have left any saddle.

_NO_FALL = "The Hessian shows negative curvature along which the objective does not fall."
_SETTLED = "The objective has settled to its last digits, but "


@dataclass(frozen=True)
class Plan:
    """What the run does next.

    With a direction alone it takes that step, and with a stop alone it ends. With both, it ends after the
    step if the step's `end` is known, and otherwise only if f does not fall along it.
    """

    direction: Direction | None = None
    stop: Stop | None = None
    end: Point | None = None
    target: float = 0.0  # After this step, the run is expected to end at this gradient norm.
    is_doubtful: bool = False  # The direction follows negative curvature that may be error.
    is_iteration: bool = (
        True  # It is false if the step only changes the last digits of a start that has passed.
    )


class Schedule:
    """The test costs an accurate solve, so it runs only where the state's point may be the last."""

    def __init__(self, problem: Problem, workspace: Workspace, state: State) -> None:
        self._problem, self._workspace, self._state, self._point = problem, workspace, state, state.point
        self._space, self._gtol = problem.space, problem.options.gtol
        self._test = StoppingTest(problem, workspace, state.point, state.memory)
        self.has_tested = False

    def before_iteration(self) -> Plan | None:
        """None leaves the iteration to the method."""
        state, progress = self._state, self._state.progress
        if reason := self._small_gradient():
            if self._is_on_flat_tail():
                return Plan(stop=self._explained(Status.F_SETTLED, None))
            return self._outcome(
                self._test.confirm(Stationary(reason)), Stop(Status.LINE_SEARCH_FAILED, _NO_FALL)
            )
        if plan := self._to_origin():
            return self._limit() or plan
        is_near = self._gtol is None and (progress.is_recovering or self._point.gnorm <= state.target)
        return (self._examine(state.target) if is_near or progress.failure else None) or self._limit()

    def review(self, newton: Direction) -> Plan:
        """Pass a Newton step on, unless it is so short that the point may be the last."""
        problem, target = self._problem, self.target_after(newton)
        if self._gtol is None and not self.has_tested and self._looks_final(newton, target):
            is_exact = newton.proves_definite and self._workspace.last_source is problem.true
            if plan := self._examine(target, newton if is_exact and not self._is_overlong(newton) else None):
                return plan
        return Plan(newton, target=target)

    def target_after(self, direction: Direction) -> float:
        """The gradient norm at which a step like this one would be negligible."""
        if self._gtol is not None or direction.curvature:
            return self._gtol or 0.0
        tolerance = self._tolerances(self._point.x + direction.vector).step
        return _SAFETY * self._point.gnorm / (self._space.max_abs(direction.vector / tolerance) or math.inf)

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
        probes = Probes(self._problem.objective, self._space, point, tolerances := self._tolerances(point.x))
        return probes.way_down_among(point.projected != 0, tolerances.step, math.inf) is not None

    def _to_origin(self) -> Plan | None:
        """Around zero, x has no size against which a step could be small. A run that nears it tries it."""
        problem, point, options = self._problem, self._point, self._problem.options
        if self._gtol is not None or options.bounds_eigenvalues or not self._state.nit:
            return None
        if (
            not 0
            < (size := self._space.max_abs(point.x))
            < min(_SHRUNK * problem.start_size, options.max_step)
        ):
            return None
        x, f = problem.objective.value_along(point, -point.x)
        if (
            not -math.inf < f <= point.f + self._state.noise
            or (origin := problem.objective.point(x, f)).gnorm
        ):
            return None
        if self._space.dot(problem.objective.change(origin, EPS**0.5 * point.x), point.x) < 0:
            return None  # Zero is a maximum along x, and the minimiser is merely small.
        return Plan(Direction(DESCENT, -point.x, -self._space.dot(point.g, point.x), size), end=origin)

    def _looks_final(self, newton: Direction, target: float) -> bool:
        state, point = self._state, self._point
        if state.nit:
            return self._is_near(target)
        # A restart has no distance to go by, and where H is singular its step is noise of any length.
        if self._space.max_abs(newton.vector / self._tolerances(point.x).last_digits) <= _RESTART:
            return True
        is_rounding = point.gnorm <= FLAT * abs(self._workspace.extremes[1]) * self._problem.start_size
        return is_rounding or -newton.slope <= state.noise

    def _is_near(self, target: float) -> bool:
        """Whether the last step was small, or the last iteration of no use."""
        return _SAFETY * self._point.gnorm <= target or self._state.progress.idle > 0

    def _is_overlong(self, direction: Direction) -> bool:
        size = max(self._state.radius, self._problem.size_at(self._point))
        return direction.size > self._problem.parameters.overlong * size

    def _tolerances(self, x: Vector) -> Tolerances:
        return Tolerances(x, self._problem.start.x, self._space, accuracy_for(self._problem).step)

    # What follows from a test.

    def _examine(self, target: float, known: Direction | None = None) -> Plan | None:
        """A restart has no distance from its start to go by, so its step must be right to rounding."""
        problem, state, progress, self.has_tested = self._problem, self._state, self._state.progress, True
        radius = max(state.radius, _SAFETY * problem.size_at(self._point))
        wanted = SolveTolerances(accuracy_for(problem).residual if state.nit else TIGHT, radius)
        has_stalled, failure = progress.is_recovering or progress.noise > 0, progress.failure
        finding = self._test.examine(wanted, known, has_stalled, failure is not None, self._is_near(target))
        direction = finding.direction
        if finding.stationary or (direction and direction.curvature):
            return self._outcome(finding, Stop(failure) if failure else None)
        if failure or (direction and self._is_in_flat_valley(direction)):
            return Plan(stop=self._explained(failure or Status.PRECISION_EXHAUSTED, direction))
        if direction is None or problem.options.bounds_eigenvalues or self._is_overlong(direction):
            return None  # An ordinary iteration can shift or damp its step.
        # After a step whose gain f cannot show, no line search could do better than another test.
        target = self._point.gnorm if -direction.slope <= state.noise else self.target_after(direction)
        return self._limit() or Plan(direction, target=target)

    def _outcome(self, finding: Finding, at_worst: Stop | None) -> Plan | None:
        """Act on a finding. If its step must lower f and does not, the run ends with `at_worst`."""
        progress = self._state.progress
        verdict = self._verdict(finding, finding.stationary) if finding.stationary else Plan(stop=at_worst)
        is_doubtful = finding.search.is_weak or progress.failure is not None
        if finding.direction is None or (is_doubtful and progress.escapes >= _ESCAPES):
            return verdict if verdict.stop else None
        escape = Plan(finding.direction, verdict.stop, target=self._gtol or 0.0, is_doubtful=is_doubtful)
        return self._limit(heeds_ftol=False) or escape

    def _verdict(self, finding: Finding, stationary: Stationary) -> Plan:
        problem, state, point, end = self._problem, self._state, self._point, stationary.end
        if self._gtol is not None and point.gnorm > self._gtol:
            return Plan(stop=Stop(Status.PRECISION_EXHAUSTED, f"Here {stationary.reason}."))
        clause = curvature_clause(problem, finding.search.certificate.is_complete)
        stop = Stop(Status.CONVERGED, stationary.reason + clause)
        if end is None or problem.options.bounds_eigenvalues:
            return Plan(stop=stop)
        has_moved = self._space.max_abs(end.x - point.x) > FLAT * self._space.max_abs(point.x)
        is_iteration = state.nit > 0 or (has_moved and point.f - end.f > state.noise)
        limit = self._limit(heeds_ftol=False) if is_iteration else None
        return limit or Plan(stationary.step, stop, end, is_iteration=is_iteration)

    def _limit(self, heeds_ftol: bool = True) -> Plan | None:
        """Two iterations in a row must meet ftol, because one may gain little only since it was cut."""
        self._space.clock.poll()
        if heeds_ftol and self._state.progress.settled > 1:
            return Plan(stop=Stop(Status.F_SETTLED))
        return (
            Plan(stop=Stop(Status.ITERATION_LIMIT))
            if self._state.nit >= self._problem.options.maxiter
            else None
        )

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
