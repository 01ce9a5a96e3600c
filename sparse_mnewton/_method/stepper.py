"""From a Hessian to the modified Newton step: eigenvalues → γ → solve, repeated if the estimate was wrong."""

import math
from dataclasses import replace

from .._base.operator import Operator
from .._base.space import Space
from .._base.status import Status, Stop
from .._base.timing import Timings
from .._base.types import EPS, Vector
from .._direction.stage import DirectionStage
from .._direction.system import Goal, Indefinite, Solution, System
from .._eigen.stage import EigenStage, Spectrum
from .._problem.objective import Point
from .gamma import Rule
from .options import Options
from .step import Step

_ATTEMPTS = 40


class Stepper:
    def __init__(
        self,
        space: Space,
        eigen: EigenStage,
        rule: Rule,
        solver: DirectionStage,
        options: Options,
        timings: Timings,
    ) -> None:
        self._space, self._options, self._timings = space, options, timings
        self._eigen, self._rule, self._solver = eigen, rule, solver
        self._last: Step | None = None

    def estimate(self, H: Operator) -> Spectrum:
        """The eigen stage, which comes first for every Hessian."""
        with self._timings.stage("hessian"):
            self._solver.prepare(H)
        with self._timings.stage("eigen"):
            return self._eigen.estimate(H, self._last.direction if self._last else None, self._solver.inverse)

    def newton(self, H: Operator, point: Point, goal: Goal) -> Step:
        self._last = step = self._solve(H, point, self.estimate(H), goal)
        stretch = self._rule.stretch(step.shift)
        if stretch == 1:
            return step
        return replace(
            step, direction=stretch * step.direction, slope=stretch * step.slope, size=stretch * step.size
        )

    def _solve(self, H: Operator, point: Point, spectrum: Spectrum, goal: Goal) -> Step:
        """Solve (H + μM) d = −g with a shift μ that has not been proved too small."""
        space, solver, b, least = self._space, self._solver, -point.g, 0.0
        # The curvature at which a gradient step would be as long as x. It stands in for a zero Hessian.
        flat = space.max_abs(space.riesz(b)) / goal.reach if spectrum.norm == 0 else 0.0
        witnessed = False
        for attempt in range(_ATTEMPTS):
            shift = max(self._rule.shift(spectrum, flat), least)
            floor = max(spectrum.lowest + shift, EPS * spectrum.norm) or 1.0
            system = System(space, H, shift, point.x, max((spectrum.highest + shift) / floor, 1.0))
            try:
                with self._timings.stage("direction"):
                    solution = solver.solve(system, b, goal)
                    descent, squared = self._descent(solution, b)
            except Indefinite as proof:
                with self._timings.stage("eigen"):
                    if attempt == 0 or proof.vector is not None:
                        spectrum = self._eigen.correct(H, spectrum, proof.vector)
                witnessed = spectrum.lowest < -shift
                spectrum, least = self._after_failure(spectrum, shift, attempt)
                if goal.radius == math.inf and not self._options.paper:
                    goal = replace(goal, radius=goal.reach)
                continue
            with self._timings.stage("eigen"):
                if least and solver.inverse and not witnessed:
                    spectrum = self._eigen.sharpen(H, spectrum, solver.inverse, 2)
                curvature = descent / squared
                seen = solution.spectrum or (curvature - shift, curvature - shift)
                if not solution.cut:
                    seen = min(seen[0], curvature - shift), seen[1]
                spectrum = self._eigen.conclude(H, spectrum, seen, solution.lanczos)
            d, decrease = solution.vector, solution.decrease or descent / 2
            return Step(
                d, -descent, space.max_abs(d), shift, spectrum, curvature, solution.residual, decrease
            )
        raise Stop(Status.LINE_SEARCH_FAILED, "No shift made the Hessian positive definite.")

    def _descent(self, solution: Solution, b: Vector) -> tuple[float, float]:
        """bᵀd and dᵀMd, for a direction that descends."""
        d = solution.vector
        descent, squared = self._space.dots((b, d), (d, self._space.mass(d)))
        if descent == 0 or squared == 0:
            raise Stop(Status.PRECISION_EXHAUSTED)
        if not math.isfinite(descent + squared):
            raise Indefinite()
        if descent < 0:
            raise Indefinite(d)
        return descent, squared

    def _after_failure(self, spectrum: Spectrum, shift: float, attempt: int) -> tuple[Spectrum, float]:
        """The estimates and the least shift to try next, now that λmin ≤ −shift is known."""
        converged = spectrum.exact or self._options.precise
        if spectrum.lowest < -shift and (attempt < 2 or not converged):
            return spectrum, 0.0 if attempt < 2 else 2 * shift
        # No vector shows that much curvature, so the next shift has to be a guess.
        gap = max(shift + min(spectrum.lowest, 0.0), EPS * spectrum.norm) or 1.0
        if converged:
            return spectrum, shift + 3 * gap * 2**attempt
        guess = self._last.shift / 2 if self._last else 0.0
        least = max(4 * shift * 2 ** max(attempt - 2, 0), guess, 1e-3 * abs(spectrum.lowest), gap)
        return replace(spectrum, lowest=min(spectrum.lowest, -shift)), least
