"""A Hessian whose entries are known: a sparse or dense matrix, or a PETSc Mat."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..._base.derived import plus_diagonal
from ..._base.types import ROUNDING, TIGHT, LinearMap, Mask, Vector
from ..._direction.cg import BadPreconditioner, probe, solved
from ..._direction.system import Solution, SolveTolerances, System
from ..._problem.scaling import equilibrating_diagonal
from .base import CLEAR_OF_SHIFT, Certificate, Curvature
from .dominance import dominant_vector

_AMPLE = 1e-6  # A lower bound on λmin of this fraction of ‖H‖ is not worth improving.
_LEAST_ITERATIONS = 5  # CG seldom does with fewer, however good its preconditioner.
_PATIENCE = 2  # CG gives up once it has cost this many factorisations, as all its work is then lost.


class Entries(Curvature):
    has_cheap_products = True

    @cached_property
    def _diagonal_range(self) -> tuple[float, float]:
        """The least and the greatest entry on the face, which are Rayleigh quotients too."""
        H, comm = self.H, self.space.comm
        diagonal = H.diagonal if H.free is None else H.diagonal[H.free]
        least = -comm.max(-float(diagonal.min(initial=math.inf)))
        most = comm.max(float(diagonal.max(initial=-math.inf)))
        if not self.space.has_user_metric and H.added is None:
            self._workspace.note(least, most)
        return least, most

    def has_negative_diagonal(self) -> bool:
        return self._diagonal_range[0] < 0

    def bound_on_lowest(self) -> float:
        """A few iterations seldom find a concave unknown among many, but its diagonal entry shows it."""
        lowest, space = super().bound_on_lowest(), self.space
        if space.has_user_metric or not self.has_negative_diagonal():
            return lowest
        return min(
            lowest, -space.comm.max(-float(space.riesz(space.confine(self.H.diagonal)).min(initial=0)))
        )

    def allow_for_rounding(self) -> bool:
        workspace = self._workspace
        if workspace.is_singular or self.has_negative_diagonal() or self._problem.options.bounds_eigenvalues:
            return False
        workspace.is_singular = True
        return True

    def for_step(self, damping: float, g: Vector, radius: float) -> Curvature:
        if not damping:
            return self
        _ = (
            self._diagonal_range
        )  # This notes it for the history, which describes H and not the damped matrix.
        added = damping * (abs(g) / radius + self._problem.parameters.marquardt * abs(self.H.diagonal))
        return Entries(self._workspace, plus_diagonal(self.H, added), self._x, self._memory)

    def solve_with_barrier(self, free: Mask, barrier: Vector, b: Vector) -> Vector:
        return self.on_face(free, barrier).solve(b, 0.0, SolveTolerances(TIGHT)).vector

    def rough_diagonal(self) -> Vector:
        diagonal = abs((self.H.whole or self.H).diagonal)
        return np.where(diagonal > 0, diagonal, self.space.max_abs(diagonal) or 1.0)

    def certify(
        self, shift: float, effort: int, measures: bool = False, needs_inverse: bool = False
    ) -> Certificate:
        """Diagonal dominance is tried first. To bound ‖H⁻¹‖, it must show λmin to be clearly positive."""
        if needs_inverse:
            return super().certify(shift, effort, measures)
        needed, ample = (CLEAR_OF_SHIFT * shift, _AMPLE * self.norm) if measures else (-shift, -shift)
        with self._problem.timings.stage("eigen"):
            guess = abs(self._x - self._problem.start.x)
            bound, s = dominant_vector(self._system(shift), self._solver, needed, ample, guess)
        if bound < needed:
            return super().certify(shift, effort, measures)
        if s is not None:  # It resembles the lowest eigenvector.
            self.lowest(0, s)
        return Certificate(self._proof, 1 / bound if measures else math.inf)

    def _scaling(self, thorough: bool) -> Vector | None:
        """A step uses the sums of the rows, because full equilibration follows valleys badly."""
        p, (least, most) = self._problem.parameters, self._diagonal_range
        if thorough:
            is_even = most < p.spread * least
            return (
                None if is_even else equilibrating_diagonal(self.H, self.space, None, p.spread, thorough=True)
            )
        spread = p.spread_in_box if self.space.has_limits else p.spread
        return equilibrating_diagonal(self.H, self.space, None, spread, sweeps=1)

    def _largest_quotient(self) -> float:
        least, most = self._diagonal_range
        if self.is_scaled:
            least, most = 0.0, self.space.max_abs(self.space.riesz(self.H.diagonal))
        largest = 0.0 if self.space.has_user_metric else max(-least, most, 0.0)
        return largest or super()._largest_quotient()

    def _solve(self, b: Vector, shift: float, wanted: SolveTolerances) -> Solution:
        """A singular H gets a floor under its diagonal, just above the rounding errors of a factorisation."""
        system = self._system(shift)
        if self._workspace.is_singular:
            sizes = abs(self.H.diagonal)
            sizes[sizes == 0] = self.space.max_abs(sizes)
            floored = replace(
                plus_diagonal(self.H, ROUNDING * sizes), product=self.H
            )  # Products cannot tell.
            system = replace(system, hessian=floored)
        solution = self._by_kept_factor(system, partial(solved, system, b, wanted))
        return solution or self._solver.solve(system, b, wanted)

    def _certify(self, shift: float, effort: int) -> Solution | None:
        system = self._system(shift)
        solution = self._by_kept_factor(system, lambda inverse, limit: probe(system, inverse, limit)[0])
        return solution or super()._certify(shift, effort)

    def _by_kept_factor(self, system: System, cg: Callable[[LinearMap, int], Solution]) -> Solution | None:
        """In a sequence of runs, the test makes no factor while the last is a good preconditioner."""
        workspace, solver, before = self._workspace, self._solver, self.H.count
        if not (self.is_for_test and workspace.lasts and solver.inverse and solver.setup_cost):
            return None
        limit = int(_PATIENCE * solver.setup_cost / (solver.inverse_cost + system.costs.iteration))
        if workspace.spares_factor and limit > _LEAST_ITERATIONS:
            with suppress(BadPreconditioner):
                solution = cg(partial(self._memory.solve, inverse=solver.inverse, space=self.space), limit)
                system.tally.cost += (self.H.count - before) * solver.inverse_cost
                if solution.finished:
                    return solution
        workspace.spares_factor = False
        self._memory.forget(trusts_inverse=True)  # Its pairs would not fit the new factor.
        return None
