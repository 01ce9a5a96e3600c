"""The end of a run: the evidence that a point is stationary, and then the test of curvature."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.operator import Operator
from .._base.space import Space
from .._base.types import ROUNDING
from .._direction.system import Goal, System
from .._problem.objective import Point
from .corners import off_weak_bounds
from .curvature import Finding
from .evidence import Evidence, Trial, Verdict
from .stages import Stages
from .step import Step
from .task import Task

_CRUDE = 0.01  # a relative error in the products, beyond which no step is accurate
_VANISHING = 1e-10  # unless they are crude because H vanishes along with g, as at the minimiser of x⁴
_SURER = 0.1  # of the residual that would just have done


@dataclass(frozen=True)
class Saddle:
    escape: Step
    verdict: Verdict | None  # which stands if f does not fall along the escape


Outcome = Verdict | Trial | Saddle | None


class Ending:
    def __init__(self, task: Task, stages: Stages) -> None:
        self._sources, self._space, self._timings = task.sources, task.space, task.timings
        self._first_gradient, self._gtol = task.start.gnorm, task.options.gtol or 0.0
        self._stepper, self._curvature = stages.stepper, stages.curvature
        self._progress, self._stopping = stages.progress, stages.stopping
        self._evidence = Evidence(task.objective, stages.stepper, task.start, not task.options.precise)

    def confirm(self, H: Operator, point: Point, reason: str) -> Outcome:
        """At a point whose gradient has passed."""
        space = self._stepper.space_for_test(H)
        return self._outcome(H, space, point, self._test(H, space, point), Verdict(reason))

    def examine(self, H: Operator, point: Point, step: Step | None, goal: Goal) -> Outcome:
        """At a point that may be the last. `step` may be one from a factor of H."""
        space, progress = self._stepper.space_for_test(H), self._progress

        def evidence(step: Step | None) -> Verdict | Trial | None:
            return self._evidence.examine(
                H, space, point, step, goal, progress.noise(point), progress.is_idle
            )

        found = evidence(step)
        if isinstance(found, Trial):
            return found
        if found is None:  # no step was of use, as near a saddle
            escape = self._test(H, space, point).escape if self._stopping.is_near(point) else None
            return Saddle(escape, None) if escape else None
        if H.noise > _CRUDE and point.gnorm > _VANISHING * max(self._first_gradient, 1.0):
            return replace(found, is_near=False, reason="differences of the gradient are too crude to go by")
        if found.is_proof:
            spectrum = self._stepper.estimate(H, self._space)
            with self._timings.stage("eigen"):
                self._curvature.report(H, spectrum)
            return self._off_bounds(H, space, point, found)
        finding = self._test(H, space, point, measure=found.leeway < np.inf)
        while isinstance(found, Verdict) and not finding.escape and finding.compliance > found.leeway:
            self._evidence.tighten(_SURER * found.leeway / finding.compliance)
            found = found.last if found.last and finding.compliance == np.inf else evidence(None)
        return self._outcome(H, space, point, finding, found) if isinstance(found, Verdict) else found

    def _test(self, H: Operator, space: Space, point: Point, measure: bool = False) -> Finding:
        if not ((self._sources.has_true or measure) and self._has_room(H)):
            return Finding()
        system, spectrum = System(space, H, 0.0, point.x), self._stepper.estimate(H, space)
        with self._timings.stage("eigen"):
            finding = self._curvature.test(
                system, point, spectrum, self._progress.reach, self._sources.products, measure
            )
        return finding if self._sources.has_true else replace(finding, escape=None)

    def _outcome(
        self, H: Operator, space: Space, point: Point, finding: Finding, verdict: Verdict
    ) -> Outcome:
        escape = finding.escape
        may_be_error = escape and (H.noise > _CRUDE or self._curvature.may_be_error(escape, space))
        if space is not self._space and self._has_room(H):  # the history and the result speak of H itself
            spectrum = self._stepper.estimate(H, self._space)
            escape = escape and replace(escape, spectrum=spectrum)
        return (
            Saddle(escape, verdict if may_be_error else None)
            if escape
            else self._off_bounds(H, space, point, verdict)
        )

    def _off_bounds(self, H: Operator, space: Space, point: Point, verdict: Verdict) -> Outcome:
        if self._space.box is None or not self._sources.has_true:
            return verdict
        highest = self._stepper.extremes()[1]
        rounding = H.doubt * abs(highest) * self._progress.reach if np.isfinite(highest) else 0.0
        tolerance = max(self._gtol, point.gnorm, rounding, ROUNDING * self._space.max_abs(point.g))

        def test(wider: Operator) -> Step | None:
            return self._test(wider, self._stepper.space_for_test(wider), point).escape

        escape = off_weak_bounds(H, self._space, point, tolerance, test)
        return Saddle(escape, verdict) if escape else verdict

    def _has_room(self, H: Operator) -> bool:
        return H.free is None or self._space.any(bool(H.free.any()))
