"""The second-order test behind `success`: a search for negative curvature at a stationary point."""

import math
from dataclasses import dataclass, replace

from ..._base.operator import Operator
from ..._base.space import Space
from ..._direction.system import Indefinite, System
from ..._eigen.stage import Spectrum
from ..state import State
from ..step import Solve, Step
from ..steps.negative_curvature import step_along
from ..steps.solver import NewtonSolver
from ..task import Task
from .dominance import dominant_vector

_EXPLAINED = 1e-8  # Negative curvature beyond this fraction of ‖H‖ always counts.
_GRADIENT_MARGIN = 10  # Weaker curvature must exceed what the gradient explains by this factor.
_WEAK = 1e-6  # A flat valley can show negative curvature of up to this fraction of ‖H‖.
_WEAK_ESCAPES = 5  # This many steps along such curvature would have left any saddle.
# The test may take 300 + 10√n products, because CG on a plane mesh needs a multiple of √n.
_EFFORT, _EFFORT_PER_ROOT = 300, 10
_SYMMETRY_BREAKING = 0.1  # This bounds the noise in an escape, so that the curvature along it stays negative.
# A Rayleigh quotient is only an upper bound, so it need reach only this fraction of the tolerance.
_CONFIRMED = 0.5
# The result's λmin gets this many iterations with the factor, but only one in a large problem.
_REPORT, _LARGE = 4, 2000
_AT_SHIFT = 0.1  # Where ‖(H + μI)⁻¹‖ exceeds this fraction of 1 / μ, H itself may be singular.
_SHIFT_GROWTH = 100  # The shift grows by this factor until the matrix can be factorised.
_WITH_INVERSE = 30  # With the inverse at such a shift, this many iterations find the lowest mode.


@dataclass(frozen=True)
class Curvature:
    step: Step | None = None  # This follows the negative curvature, if any was found.
    # This estimates ‖H⁻¹‖. It is infinite where H may be singular, and may be 0 if it was not asked for.
    inverse_norm: float = 0.0

    @property
    def is_weak(self) -> bool:
        return self.step is not None and _is_weak(self.step.spectrum)


class CurvatureTest:
    def __init__(self, task: Task, solver: NewtonSolver) -> None:
        self._task, self._newton, self._eigen, self._solver = task, solver, solver.eigen, solver.linear
        self._weak_escapes = 0
        self.was_cut_short = False  # This says whether the last test ran out of products.

    def has_room(self, H: Operator) -> bool:
        """Whether any unknown is free."""
        return H.free is None or self._task.space.anywhere(H.free)

    def test(
        self, state: State, H: Operator, space: Space, measure: bool = False, least: float = 0.0
    ) -> Curvature:
        """Look for curvature below −`least`, in that space.

        The test may take as many products as the run has spent, or a number that grows with √n.
        """
        if not self.has_room(H):
            return Curvature()
        point, roots, spectrum = state.point, space.roots, self._newton.fresh_eigenvalues(H, space)
        # Near a curve of minimisers, the gradient that is left goes with negative curvature of its own order.
        left = point.gnorm if roots is None else space.length(point.projected / roots / roots)
        explained = min(_GRADIENT_MARGIN * left / state.typical_size, _EXPLAINED * spectrum.norm)
        tolerance = max(H.resolution * spectrum.norm, explained, least)
        inverse_norm, self.was_cut_short = math.inf, False
        with self._task.timings.stage("eigen"):
            if tolerance > 0 and not _is_below(spectrum, tolerance):
                effort = max(_EFFORT + _EFFORT_PER_ROOT * math.isqrt(space.n), self._task.model.products)
                spectrum, inverse_norm = self._certify(
                    System(space, H, tolerance, point.x), spectrum, effort, measure
                )
            self._eigen.keep(spectrum)
            if not _is_below(spectrum, _CONFIRMED * tolerance):
                return Curvature(None, inverse_norm)
            self._weak_escapes += _is_weak(spectrum)
            if _is_weak(spectrum) and self._weak_escapes > _WEAK_ESCAPES:
                return Curvature(None, math.inf)
            return Curvature(self._escape(state, H, space, spectrum))

    def report(self, H: Operator, spectrum: Spectrum) -> Spectrum:
        """The estimates for the result, improved with the factor that is at hand."""
        steps = 1 if self._task.space.n > _LARGE else _REPORT
        with self._task.timings.stage("eigen"):
            self._eigen.keep(spectrum := self._eigen.sharpen(H, spectrum, self._solver.inverse, steps))
        return spectrum

    def _escape(self, state: State, H: Operator, space: Space, spectrum: Spectrum) -> Step:
        """Step along the lowest mode, with a little noise to break any symmetry that leads to a saddle."""
        mode, roots = spectrum.mode, space.roots
        assert mode is not None
        noise = space.random() if roots is None else space.random() / roots
        d = mode.vector + noise * (
            _SYMMETRY_BREAKING * math.sqrt(-mode.value / spectrum.norm) / space.norm(noise)
        )
        if (dHd := space.dot(d, H(d))) >= 0:
            d, dHd = mode.vector, mode.value
        return replace(step_along(self._task.space, state, d, dHd, spectrum), solve=Solve(self._solver.name))

    def _certify(
        self, system: System, spectrum: Spectrum, effort: int, measure: bool
    ) -> tuple[Spectrum, float]:
        """The estimates after a test of definiteness, and ‖H⁻¹‖. If the test failed, their mode shows why."""
        H, solver, space = system.hessian, self._solver, system.space
        # To bound ‖H⁻¹‖, λmin must be clearly positive. Otherwise it need only reach the tolerance.
        needed, ample = (system.shift / _AT_SHIFT, _WEAK * spectrum.norm) if measure else (-system.shift,) * 2
        try:
            lowest, s = dominant_vector(system, solver, needed, ample, abs(system.x - self._task.start.x))
            if lowest >= needed:
                if s is not None:  # It resembles the lowest eigenvector.
                    spectrum = self._eigen.with_rayleigh_quotient(H, spectrum, s)
                elif solver.name not in ("cg", "amg"):
                    spectrum = self.report(H, spectrum)
                return spectrum, 1 / lowest if measure else 0.0
            solution = solver.certify(system, effort)
        except Indefinite as proof:
            return self._find_mode(system, spectrum, proof, effort), math.inf
        if solution is None:
            spectrum, inverse = self.report(H, spectrum), solver.inverse
            assert inverse is not None
            roots = 1.0 if space.roots is None else space.roots
            response = inverse(space.random() * roots) if measure else None
        else:
            self.was_cut_short = not solution.finished
            response = solution.vector if solution.finished else None
            if solution.spectrum and not spectrum.exact:
                lowest, highest = solution.spectrum
                spectrum = replace(
                    spectrum, lowest=min(lowest, spectrum.lowest), highest=max(highest, spectrum.highest)
                )
        if response is None:
            return spectrum, math.inf
        # The solution for a standard normal vector is about as long as the inverse's Frobenius norm.
        if space.has_user_metric:
            return spectrum, math.sqrt(space.dot(response, response))
        inverse_norm = space.norm(response)
        return spectrum, math.inf if inverse_norm * system.shift > _AT_SHIFT else inverse_norm

    def _find_mode(self, system: System, spectrum: Spectrum, proof: Indefinite, effort: int) -> Spectrum:
        """The vector behind a proof of indefiniteness, which a failed factorisation does not give."""
        H, solver, tolerance = system.hessian, self._solver, _CONFIRMED * system.shift
        spectrum = self._eigen.correct(H, spectrum, proof.vector)
        # The inverse at the first shift that works magnifies the mode, however badly H is conditioned.
        while not _is_below(spectrum, tolerance) and system.shift < _SHIFT_GROWTH * spectrum.norm:
            system = replace(system, shift=_SHIFT_GROWTH * system.shift)
            try:
                solver.certify(system, effort)
                break
            except Indefinite as further:
                if further.vector is not None:
                    spectrum = self._eigen.correct(H, spectrum, further.vector)
        spectrum = self._eigen.sharpen(H, spectrum, solver.inverse, _WITH_INVERSE)
        if _is_below(spectrum, tolerance):
            return spectrum
        return self._eigen.sharpen(H, spectrum, solver.inverse, effort)


def _is_weak(spectrum: Spectrum) -> bool:
    return spectrum.lowest >= -_WEAK * spectrum.norm


def _is_below(spectrum: Spectrum, tolerance: float) -> bool:
    return spectrum.mode is not None and spectrum.mode.value < -tolerance
