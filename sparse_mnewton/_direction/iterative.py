"""`linear_solver="cg"`: CG with the system's preconditioner, the metric, the diagonal or none."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._base.inputs import WRAP, as_map, is_petsc
from .._base.space import Space
from .._base.types import EPS, LinearMap, Vector
from .cg import SLACK, BadPreconditioner, ConjugateGradients, iteration_limit, probe, probe_with_foreign
from .system import LinearSolver, Solution, SolveTolerances, System

_ROUGH = 1e-4  # Differences with a larger error are not worth a long solve, even for a final step.
_UNEVEN = 10  # a diagonal that varies less does not repay the work of scaling by it
_PATIENCE = 50  # iterations that no good preconditioner needs


class UserPreconditioner:
    """The argument `precond`: a fixed operator, or a function of x and the shift that makes one."""

    def __init__(self, precond: Any, space: Space) -> None:
        self._precond, self._space = precond, space
        self.is_factory = callable(precond) and not (hasattr(precond, "shape") or is_petsc(precond))
        self._fixed: LinearMap | None = None

    def at(self, x: Vector, shift: float) -> LinearMap:
        if not self.is_factory:
            self._fixed = self._fixed or as_map(self._precond, self._space, "precond")
            return self._fixed
        try:
            made = self._precond(x.copy(), shift)
        except TypeError as error:
            if error.__traceback__ and error.__traceback__.tb_next:  # from inside the user's function
                raise
            raise TypeError(f"precond is a function, but not one of (x, shift). {WRAP}") from error
        return as_map(made, self._space, "precond")


class CgSolver(LinearSolver):
    name = "cg"

    def __init__(self, precond: UserPreconditioner | None = None) -> None:
        self.precond, self._patience, self._prefers_diagonal = precond, _PATIENCE, False

    def solve(
        self, system: System, b: Vector, wanted: SolveTolerances, maxiter: float = math.inf
    ) -> Solution:
        limit = min(iteration_limit(system.space.n), maxiter)
        if system.hessian.noise > _ROUGH or (system.hessian.noise > EPS and wanted.radius < math.inf):
            # Differences across a kink never converge, and noisy ones resolve no condition above 1 / noise.
            limit = min(limit, 2 * (system.space.n + SLACK), int(SLACK / math.sqrt(system.hessian.noise)))

        def run(precondition: LinearMap | None, is_users: bool) -> Solution:
            cg = ConjugateGradients(system, b, wanted, precondition)
            if (
                is_users
                and not cg.run(min(self._patience, limit))
                and (other := self._by_diagonal(system, b, wanted))
            ):
                return other
            cg.run(limit)
            return cg.solution()

        return self._preconditioned(system, run, abs(b) / wanted.radius)

    def _by_diagonal(self, system: System, b: Vector, wanted: SolveTolerances) -> Solution | None:
        """A preconditioner may miss a scaling that the diagonal shows. Where it is slow, that gets a try."""
        if not (inverse := _inverse_diagonal(system)):
            return None
        cg = ConjugateGradients(system, b, wanted, inverse)
        self._prefers_diagonal, self._patience = cg.run(self._patience), 4 * self._patience
        return cg.solution() if self._prefers_diagonal else None

    def certify(self, system: System, effort: int) -> Solution:
        def run(precondition: LinearMap | None, is_users: bool) -> Solution:
            if not (is_users and precondition and self.precond):
                return probe(system, precondition, effort)[0]
            return probe_with_foreign(system, precondition, effort, self.precond.is_factory)

        return self._preconditioned(system, run, 0.0)

    def _preconditioned(
        self, system: System, run: Callable[[LinearMap | None, bool], Solution], least: Vector | float
    ) -> Solution:
        """Run with the first preconditioner that does not break down. Only the user's own is an error."""
        try:
            if first := system.precondition or (self._prefers_diagonal and _inverse_diagonal(system)):
                return run(first, False)
        except BadPreconditioner:
            pass
        try:
            if self.precond is None:
                return run(jacobi(system, least), False)
            return run(self.precond.at(system.x, system.shift), True)
        except BadPreconditioner:
            if self.precond is None:
                return run(None, False)
        if self.precond.is_factory:  # the inverse of an indefinite system is not the user's fault
            probe(system, None, iteration_limit(system.space.n))
        raise ValueError(
            "precond is not positive definite: it is singular or indefinite, or gave non-finite values. "
            "It must be a symmetric positive definite approximation of the inverse Hessian."
        )


def _inverse_diagonal(system: System) -> LinearMap | None:
    if not system.has_entries or (diagonal := system.diagonal()).min() <= 0:
        return None
    return partial(np.multiply, 1 / diagonal)


def jacobi(system: System, least: Vector | float = 0.0) -> LinearMap | None:
    """Diagonal scaling, where it is safe and worth its cost. It slows CG on a shifted indefinite H.

    The `least` diagonal keeps an unknown whose curvature has vanished from racing ahead of the others.
    """
    if system.space.metric or not system.has_entries:
        return None
    diagonal = system.diagonal()
    if diagonal.min() <= max(system.shift, 0.0):
        return None
    diagonal = np.maximum(diagonal, least)
    if diagonal.max() < _UNEVEN * diagonal.min():
        return None
    return partial(np.multiply, 1 / diagonal)
