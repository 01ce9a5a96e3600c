"""Negative curvature: the second-order test behind `success`, and steps along the lowest eigenvector."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from .._base.operator import Operator
from .._base.space import Space
from .._base.types import Vector
from .._direction.stage import DirectionStage
from .._direction.system import Indefinite, System
from .._eigen.stage import EigenStage, Spectrum
from .._problem.objective import Point
from .step import Step

_SIGNIFICANT = 1e-13  # negative curvature below this share of ‖H‖ is rounding
_EXPLAINED = 1e-8  # and above this share it always counts
_MARGIN = 10  # over an estimate of noise, or of the curvature that a gradient explains

# The test at a stationary point.
_EFFORT, _EFFORT_PER_ROOT = 300, 10  # products. CG on a mesh in the plane needs a multiple of √n.
_BREAKING = 0.1  # the noise in an escape, at most. Its share of ‖H‖ then leaves the curvature negative.
_REPORT, _LARGE = 4, 10_000  # iterations with the factor, for the result's λmin; one above that many unknowns
_LADDER = 100  # between the shifts that are tried, to find one that factorises
_WITH_INVERSE = 30  # iterations, which find the mode if that shift is within the ladder's step of it

# The rival step.
_CHANCES = 3  # steps. A mode is spread widely only while x is still near a uniform state.
_BUDGET_PER_ROOT = 5  # iterations for all of them, over √n: what the lowest mode of a mesh takes
_PROMISE_EXACT = 30  # times the Newton step's gain. With an exact λmin that step already leans on the vector.
_PROMISE_ROUGH = 0.3  # a rough vector has high peaks, and promises more once they are smoothed


class NegativeCurvature:
    def __init__(self, space: Space, eigen: EigenStage, solver: DirectionStage, rivals: bool) -> None:
        self._space, self._eigen, self._solver = space, eigen, solver
        self._rivals = rivals
        self._chances = _CHANCES  # to pay for an accurate eigenvector
        self._budget = _BUDGET_PER_ROOT * math.isqrt(space.n)  # and the iterations for all of them

    def escape(self, H: Operator, point: Point, spectrum: Spectrum, reach: float, spent: int) -> Step | None:
        """At a stationary point: a step along negative curvature, or None if the test finds none.

        The test may take as many products as the run has `spent`, or a number that grows with √n.
        """
        space = self._space
        spectrum = self._eigen.measured(H, spectrum)
        # Near a curve of minimisers, the gradient that is left goes with negative curvature of its own order.
        explained = min(_MARGIN * point.gnorm / reach, _EXPLAINED * spectrum.norm)
        tolerance = max(_rounding(H, spectrum), explained)
        if tolerance > 0 and not _bends(spectrum, tolerance):
            effort = max(_EFFORT + _EFFORT_PER_ROOT * math.isqrt(space.n), spent)
            spectrum = self._test(System(space, H, tolerance, point.x), spectrum, effort)
        self._eigen.keep(spectrum)
        if spectrum.mode is None or not _bends(spectrum, tolerance / 2):
            return None
        # A little noise breaks every symmetry that could lead straight to the next saddle.
        noise = space.random()
        d = spectrum.mode.vector + noise * (
            _BREAKING * math.sqrt(-spectrum.mode.value / spectrum.norm) / space.norm(noise)
        )
        bend = space.dot(d, H(d))
        if bend >= 0:
            d, bend = spectrum.mode.vector, spectrum.mode.value
        return self._along(d, bend, point, reach, spectrum)

    def rival(self, H: Operator, point: Point, spectrum: Spectrum, gain: float, reach: float) -> Step | None:
        """A long step along the lowest eigenvector, where that could beat the Newton step's `gain`.

        This is what the published rule is good at. It pays when the vector is spread over many unknowns, and
        then only if it is accurate, so the geodesic CG goes on for as long as the vector stays spread.
        """
        space, mode = self._space, spectrum.mode
        if mode is None or not self._rivals or not _bends(spectrum, _rounding(H, spectrum)):
            return None

        def hopeless(v: Vector, value: float) -> bool:
            promise = -value * (reach / space.max_abs(v)) ** 2 / 2
            return promise < (_PROMISE_EXACT if spectrum.exact else _PROMISE_ROUGH) * gain

        if not spectrum.exact:
            self._chances -= 1
            if self._chances < 0 or hopeless(mode.vector, mode.value):
                return None
            spectrum = self._eigen.pursue(H, spectrum, self._budget, hopeless)
            mode = spectrum.mode or mode
            self._budget = max(self._budget - mode.iterations, 0)
        if hopeless(mode.vector, mode.value):
            return None
        return self._along(mode.vector, mode.value, point, reach, spectrum)

    def followed(self) -> None:
        """A step along negative curvature was taken, which leaves no mode that is spread so widely."""
        self._chances = 0

    def _along(self, v: Vector, bend: float, point: Point, reach: float, spectrum: Spectrum) -> Step:
        slope = self._space.dot(v, point.g)
        t = (-reach if slope > 0 else reach) / self._space.max_abs(v)
        return Step(t * v, t * slope, reach, 0.0, spectrum, bend=t * t * bend)

    def _test(self, system: System, spectrum: Spectrum, effort: int) -> Spectrum:
        """The estimates after a test of definiteness. If it failed, their mode shows why."""
        H, solver = system.hessian, self._solver
        if solver.name in ("cg", "amg") and _is_dominant(system):
            return spectrum
        try:
            solution = solver.certify(system, effort)
        except Indefinite as proof:
            return self._find_mode(system, spectrum, proof, effort)
        if solution is None:
            return self._eigen.sharpen(H, spectrum, solver.inverse, 1 if self._space.n > _LARGE else _REPORT)
        if solution.spectrum is None or spectrum.exact:
            return spectrum
        lowest, highest = solution.spectrum
        return replace(spectrum, lowest=min(lowest, spectrum.lowest), highest=max(highest, spectrum.highest))

    def _find_mode(self, system: System, spectrum: Spectrum, proof: Indefinite, effort: int) -> Spectrum:
        """The vector behind a proof of indefiniteness, which a failed factorisation does not give."""
        H, solver, tolerance = system.hessian, self._solver, system.shift / 2
        spectrum = self._eigen.correct(H, spectrum, proof.vector)
        # The inverse at the first shift that works magnifies the mode, however badly H is conditioned.
        while not _bends(spectrum, tolerance) and system.shift < _LADDER * spectrum.norm:
            system = replace(system, shift=_LADDER * system.shift)
            try:
                solver.certify(system, effort)
                break
            except Indefinite as again:
                if again.vector is not None:
                    spectrum = self._eigen.correct(H, spectrum, again.vector)
        spectrum = self._eigen.sharpen(H, spectrum, solver.inverse, _WITH_INVERSE)
        return (
            spectrum
            if _bends(spectrum, tolerance)
            else self._eigen.sharpen(H, spectrum, solver.inverse, effort)
        )


def _rounding(H: Operator, spectrum: Spectrum) -> float:
    return max(_SIGNIFICANT, _MARGIN * H.noise) * spectrum.norm


def _bends(spectrum: Spectrum, tolerance: float) -> bool:
    return spectrum.mode is not None and spectrum.mode.value < -tolerance


def _is_dominant(system: System) -> bool:
    """Gershgorin's proof of definiteness, for the price of about one product."""
    matrix = system.hessian.matrix
    if not sparse.issparse(matrix) or system.space.metric:
        return False
    magnitudes = sparse.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    sums = magnitudes @ np.ones(matrix.shape[0])
    return bool((2 * system.hessian.diagonal + system.shift >= sums).all())
