"""From a Hessian to a search direction: eigenvalues → γ → solve, repeated if the estimate proves wrong."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ._direction import make_solver
from ._direction.system import DirectSolver, Indefinite, LinearSolver, Solution, System
from ._eigen.stage import EigenStage, Spectrum, P
from ._gamma import AdaptiveRule, Outcome, PaperRule
from ._objective import Point
from ._operator import Operator
from ._options import Options
from ._space import Space
from ._status import Status, Stop
from ._timing import Timings
from ._types import EPS, Vector

_SIGNIFICANT = 1e-13  # negative curvature below this share of ‖H‖ is rounding
_ATTEMPTS = 40


@dataclass(frozen=True)
class Step:
    direction: Vector
    slope: float  # gᵀd
    length: float  # ‖d‖
    shift: float
    spectrum: Spectrum
    residual: float = 0.0  # of the linear solve, relative
    bend: float = 0.0  # dᵀHd, for a step that follows negative curvature alone


class Stepper:
    def __init__(self, space: Space, options: Options, timings: Timings) -> None:
        self._space, self._options, self._timings = space, options, timings
        self._eigen = EigenStage(space, options.precise)
        rule = PaperRule if options.rule == "paper" else AdaptiveRule
        self._rule = rule(options.min_eigenvalue, options.max_condition)
        self._solver: LinearSolver | None = None
        self._last: Step | None = None
        self.spectrum: Spectrum | None = None

    @property
    def solver_name(self) -> str | None:
        return self._solver.name if self._solver else None

    def close(self) -> None:
        if self._solver:
            self._solver.close()

    def newton(self, H: Operator, point: Point, tol: float, reach: float) -> Step:
        """The modified Newton step, solved to the relative residual `tol`. `reach` is the size of x."""
        space = self._space
        spectrum = self._estimate(H)
        scale = space.max_abs(point.g) / reach if space.metric is None else point.gnorm / reach
        step = self._solve(H, point.x, -point.g, spectrum, tol, scale)
        d = step.direction
        mode = step.spectrum.mode
        if self._options.rule == "paper":
            stretch = self._rule.stretch(step.shift)
            return replace(
                step, direction=stretch * d, slope=stretch * step.slope, length=stretch * step.length
            )
        if mode is not None and mode.value < -_SIGNIFICANT * step.spectrum.norm and P("NC", 0.3):
            along, vg = space.dots((space.mass(mode.vector), d), (mode.vector, point.g))
            wanted = P("NC", 0.3) * min(step.length, -step.slope / step.length / -mode.value * P("NCX", 10))
            if abs(along) < wanted:
                extra = -math.copysign(wanted, vg) - along
                d = d + extra * mode.vector
                if step.slope + extra * vg < 0:
                    return replace(step, direction=d, slope=step.slope + extra * vg, length=space.norm(d))
        return step

    def escape(self, H: Operator, point: Point, reach: float, effort: int) -> Step | None:
        """At a stationary point: a step along negative curvature, or None if there is none to be found."""
        space, spectrum = self._space, self._estimate(H)
        with self._timings.stage("eigen"):
            if spectrum.mode is None:
                spectrum = self._eigen.conclude(H, spectrum, (spectrum.lowest, spectrum.lowest), False)
            tolerance = max(_SIGNIFICANT, 10 * H.noise) * spectrum.norm
            if spectrum.norm == 0:
                self.spectrum = spectrum
                return None
            if not _bends(spectrum, tolerance):
                assert self._solver is not None
                try:
                    system = System(space, H, tolerance, point.x)
                    solution = self._solver.certify(system, effort)
                except Indefinite as proof:
                    spectrum = self._find_mode(H, point, spectrum, proof, tolerance)
                else:
                    if solution is None:
                        spectrum = self._eigen.sharpen(H, spectrum, self._solver.inverse, 2)
                    elif solution.spectrum and not spectrum.exact:
                        lowest, highest = solution.spectrum
                        spectrum = replace(
                            spectrum,
                            lowest=min(lowest, spectrum.lowest),
                            highest=max(highest, spectrum.highest),
                        )
                    self.spectrum = spectrum
                    return None
            self.spectrum = spectrum = self._eigen.conclude(H, spectrum, None, True)
            if not _bends(spectrum, tolerance / 2):
                return None
            assert spectrum.mode is not None
            # A little noise breaks every symmetry that could lead to the next saddle.
            noise = space.random()
            size = 0.1 * math.sqrt(-spectrum.mode.value / spectrum.norm) / space.norm(noise)
            d = spectrum.mode.vector + size * noise
            bend = space.dot(d, H(d))
            if bend >= 0:
                d, bend = spectrum.mode.vector, spectrum.mode.value
        slope = space.dot(d, point.g)
        factor = (-reach if slope > 0 else reach) / space.max_abs(d)
        d = factor * d
        shift = self._rule.shift(spectrum, 0.0)
        return Step(d, factor * slope, space.norm(d), shift, spectrum, bend=factor * factor * bend)

    def accepted(self, step: Step, alpha: float) -> None:
        self._last = step
        if not step.bend:
            curvature = -step.slope / step.length / step.length
            self._rule.learn(Outcome(alpha, step.shift, curvature, alpha * step.length))

    def rejected(self) -> None:
        self._rule.reset()

    def _estimate(self, H: Operator) -> Spectrum:
        options = self._options
        if self._solver is None:
            self._solver = make_solver(
                options.linear_solver,
                H,
                self._space,
                options.precond,
                options.near_nullspace,
                options.petsc_prefix,
            )
        with self._timings.stage("eigen"):
            self._solver.prepare(H, self._space)
            hint = self._last.direction if self._last else None
            return self._eigen.estimate(H, hint, self._solver.inverse)

    def _find_mode(
        self, H: Operator, point: Point, spectrum: Spectrum, proof: Indefinite, tolerance: float
    ) -> Spectrum:
        """The vector behind a failed test for definiteness."""
        assert self._solver is not None
        spectrum = self._eigen.correct(H, spectrum, proof.vector, None)
        if not _bends(spectrum, tolerance / 2):
            spectrum = replace(spectrum, lowest=-tolerance)
            spectrum = self._solve(H, point.x, self._space.random(), spectrum, 1e-6, 0.0).spectrum
        return self._eigen.sharpen(H, spectrum, self._solver.inverse, 30)

    def _solve(self, H: Operator, x: Vector, b: Vector, spectrum: Spectrum, tol: float, scale: float) -> Step:
        space, solver, least = self._space, self._solver, 0.0
        assert solver is not None
        for attempt in range(_ATTEMPTS):
            shift = max(self._rule.shift(spectrum, scale), least)
            floor = max(spectrum.lowest + shift, EPS * spectrum.norm) or 1.0
            system = System(space, H, shift, x, max((spectrum.highest + shift) / floor, 1.0))
            try:
                with self._timings.stage("direction"):
                    solution = solver.solve(system, b, tol)
                    d = solution.vector
                    descent, squared = space.dots((b, d), (d, space.mass(d)))
                if not (0 < descent < math.inf and 0 < squared < math.inf):
                    if descent == 0 or squared == 0:
                        raise Stop(Status.PRECISION_EXHAUSTED)
                    raise Indefinite(d if math.isfinite(descent + squared) else None)
            except Indefinite as proof:
                with self._timings.stage("eigen"):
                    if attempt < 2 or proof.vector is not None:
                        spectrum = self._eigen.correct(H, spectrum, proof.vector, None)
                spectrum, least = self._after_failure(spectrum, shift, attempt, scale)
                continue
            with self._timings.stage("eigen"):
                if least and solver.inverse:
                    spectrum = self._eigen.sharpen(H, spectrum, solver.inverse, 3)
                quotient = descent / squared - shift
                seen = solution.spectrum or (quotient, quotient)
                seen = min(seen[0], quotient), seen[1]
                self.spectrum = self._eigen.conclude(H, spectrum, seen, solution.lanczos)
            return Step(d, -descent, math.sqrt(squared), shift, self.spectrum, solution.residual)
        raise Stop(Status.LINE_SEARCH_FAILED, "No shift made the Hessian positive definite.")

    def _after_failure(
        self, spectrum: Spectrum, shift: float, attempt: int, scale: float
    ) -> tuple[Spectrum, float]:
        """λmin ≤ −shift is now known. If no vector shows as much, the next shift has to be a guess."""
        if spectrum.lowest < -shift and (attempt < 2 or not self._options.precise) and not spectrum.exact:
            return spectrum, 0.0 if attempt < 2 else 2 * shift
        gap = max(shift + min(spectrum.lowest, 0.0), EPS * spectrum.norm) or scale or 1.0
        if spectrum.exact or self._options.precise:
            return spectrum, shift + 3 * gap * 2**attempt
        guess = self._last.shift / 2 if self._last else 0.0
        least = max(4 * shift * 2 ** max(attempt - 2, 0), guess, 1e-3 * abs(spectrum.lowest), gap)
        return replace(spectrum, lowest=min(spectrum.lowest, -shift)), least


def _bends(spectrum: Spectrum, tolerance: float) -> bool:
    return spectrum.mode is not None and spectrum.mode.value < -tolerance
