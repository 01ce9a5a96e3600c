"""A Hessian that is known only by its products."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from ..._base.types import Mask, Vector
from ..._direction.system import Indefinite, Solution, SolveTolerances, System
from ..._problem.scaling import equilibrating_diagonal
from .base import Curvature

_INTERIOR = 1e-3  # This is CG's tolerance under a barrier, which only has to find the face.


class Products(Curvature):
    has_cheap_products = False

    def for_step(self, damping: float, g: Vector, radius: float) -> Curvature:
        """CG stops at the radius, and so needs no damping. But a scaling may be all that preconditions it."""
        workspace = self._workspace
        if not workspace.linear.precond and (workspace.was_hard or workspace.scaling is not None):
            self.equilibrate(abs(g) / radius)
        return self

    def solve_with_barrier(self, free: Mask, barrier: Vector, b: Vector) -> Vector:
        face = self.on_face(free, barrier)
        face.space = face.space.weighted(barrier + self.rough_diagonal())
        return face.solve(b, 0.0, SolveTolerances(_INTERIOR)).vector

    def rough_diagonal(self) -> Vector:
        roots = self.space.roots
        return (self.norm / 2 or 1.0) * (np.ones(self.space.size) if roots is None else roots * roots)

    def fit_differences(self) -> None:
        if self.H.rescale and self.space.has_user_metric:
            spread = self._problem.parameters.spread
            equilibrating_diagonal(self.H, self.space.euclidean(), None, spread, thorough=True)

    def _scaling(self, thorough: bool) -> Vector | None:
        """Measuring the rows takes products, so while they are even, the pauses between looks double."""
        workspace, spread = self._workspace, self._problem.parameters.spread
        if thorough:
            return equilibrating_diagonal(self.H, self.space, workspace.scaling, spread, thorough=True)
        workspace.looks += 1
        if workspace.scaling is not None or workspace.looks.bit_count() == 1:
            workspace.scaling = equilibrating_diagonal(self.H, self.space, workspace.scaling, spread)
        return workspace.scaling

    def _solve(self, b: Vector, shift: float, wanted: SolveTolerances) -> Solution:
        """The pairs describe H itself, so they are of no use once anything is added to it."""
        uses_pairs = not (shift or self.is_scaled) and self.H.added is None
        with self._learning():
            return self._solver.solve(self._preconditioned(shift, uses_pairs), b, wanted)

    def _certify(self, shift: float, effort: int) -> Solution | None:
        """Pairs on top of the user's preconditioner would escape the test that it is definite."""
        with self._learning():
            solution = self._solver.certify(
                self._preconditioned(shift, not self._workspace.linear.precond), effort
            )
            self._workspace.note(*self._memory.ritz_values())
            return solution

    def _learning(self) -> ExitStack:
        """A solve adds to the pairs. One that is stopped does not, as it may be resumed with the same."""

        def absorb(kind: type[BaseException] | None, *_: object) -> None:
            if kind in (None, Indefinite):
                self._memory.absorb(self._workspace.inverse)

        (stack := ExitStack()).push(absorb)
        return stack

    def _preconditioned(self, shift: float, uses_pairs: bool) -> System:
        """The factor of an approximate Hessian is the best preconditioner, and the L-BFGS matrix the next."""
        system = replace(self._system(shift), journal=self._workspace.journal)
        memory, inverse = self._memory, self._workspace.inverse
        if self._workspace.linear.factored:
            return replace(system, precondition=inverse)
        first = partial(memory.first, inverse=inverse, space=self.space) if memory.has_rescaled else None
        if not uses_pairs or memory.pairs.capacity < self._problem.parameters.ample_pairs:
            return replace(system, precondition=first)
        learned = partial(memory.solve, inverse=inverse, space=self.space)
        if self.is_scaled:  # The rows of H give a better first matrix than the pairs have learned.
            learned = partial(memory.pairs.solve, first=self.space.riesz)
        return replace(system, precondition=learned if len(memory.pairs) else first, record=memory.record)
