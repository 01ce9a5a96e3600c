"""From a Hessian to the modified Newton step: eigenvalues → γ → solve, repeated if the estimate was wrong."""

import math
from contextlib import ExitStack
from dataclasses import replace

from scipy import sparse

from ._direction import make_solver
from ._direction.system import Goal, Indefinite, LinearSolver, Solution, System
from ._eigen.stage import EigenStage, Spectrum
from ._gamma import AdaptiveRule, PaperRule
from ._objective import Point
from ._operator import Operator
from ._options import Options
from ._process import single_blas_thread
from ._space import Space
from ._status import Status, Stop
from ._step import Step
from ._timing import Timings
from ._types import EPS, Vector

_ATTEMPTS = 40
_THREADED_BLAS = 5000  # unknowns, from which OpenBLAS may start its threads for vector work


class Stepper:
    def __init__(self, space: Space, options: Options, timings: Timings) -> None:
        self._space, self._options, self._timings = space, options, timings
        self.eigen = EigenStage(space, options.precise, options.precond is not None or bool(space.metric))
        rule = PaperRule if options.rule == "paper" else AdaptiveRule
        self.rule = rule(options.min_eigenvalue, options.max_condition)
        self.solver: LinearSolver | None = None
        self._last: Step | None = None
        self._resources = ExitStack()

    def close(self) -> None:
        self._resources.close()

    def estimate(self, H: Operator) -> Spectrum:
        """The eigen stage. It comes first for every Hessian, and the first Hessian decides the solver."""
        if self.solver is None:
            self.solver = make_solver(self._options, H, self._space)
            self._resources.callback(self.solver.close)
            matrices = (H.matrix, self._space.metric.matrix if self._space.metric else None)
            if any(map(sparse.issparse, matrices)) and self._space.n >= _THREADED_BLAS:
                self._resources.enter_context(single_blas_thread)
        with self._timings.stage("hessian"):
            self.solver.prepare(H, self._space)
        with self._timings.stage("eigen"):
            return self.eigen.estimate(H, self._last.direction if self._last else None, self.solver.inverse)

    def newton(self, H: Operator, point: Point, goal: Goal) -> Step:
        self._last = step = self._solve(H, point, self.estimate(H), goal)
        stretch = self.rule.stretch(step.shift)
        if stretch == 1:
            return step
        return replace(
            step, direction=stretch * step.direction, slope=stretch * step.slope, size=stretch * step.size
        )

    def _solve(self, H: Operator, point: Point, spectrum: Spectrum, goal: Goal) -> Step:
        """Solve (H + μM) d = −g with a shift μ that has not been proved too small."""
        space, solver, b, least = self._space, self.solver, -point.g, 0.0
        assert solver is not None
        # The curvature at which a gradient step would be as long as x. It stands in for a zero Hessian.
        flat = space.max_abs(space.riesz(b)) / goal.reach if spectrum.norm == 0 else 0.0
        witnessed = False
        for attempt in range(_ATTEMPTS):
            shift = max(self.rule.shift(spectrum, flat), least)
            floor = max(spectrum.lowest + shift, EPS * spectrum.norm) or 1.0
            system = System(space, H, shift, point.x, max((spectrum.highest + shift) / floor, 1.0))
            try:
                with self._timings.stage("direction"):
                    solution = solver.solve(system, b, goal)
                    descent, squared = self._descent(solution, b)
            except Indefinite as proof:
                with self._timings.stage("eigen"):
                    if attempt == 0 or proof.vector is not None:
                        spectrum = self.eigen.correct(H, spectrum, proof.vector)
                witnessed = spectrum.lowest < -shift
                spectrum, least = self._after_failure(spectrum, shift, attempt)
                if goal.radius == math.inf and self._options.rule != "paper":
                    goal = replace(goal, radius=goal.reach)
                continue
            with self._timings.stage("eigen"):
                if least and solver.inverse and not witnessed:
                    spectrum = self.eigen.sharpen(H, spectrum, solver.inverse, 2)
                curvature = descent / squared
                seen = solution.spectrum or (curvature - shift, curvature - shift)
                if not solution.cut:
                    seen = min(seen[0], curvature - shift), seen[1]
                spectrum = self.eigen.conclude(H, spectrum, seen, solution.lanczos)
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
