"""`linear_solver="cg"`: CG with the user's preconditioner, the metric, the diagonal or none."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._base.inputs import as_operator, is_petsc, user_map
from .._base.space import Space
from .._base.types import LinearMap, Vector
from .cg import BadPreconditioner, ConjugateGradients, iteration_limit, probe, probe_with_foreign
from .recycle import Recycler
from .system import Goal, Indefinite, LinearSolver, Solution, System


class CgSolver(LinearSolver):
    name = "cg"

    def __init__(self, precond: Any = None) -> None:
        self._precond = precond
        self._recycler: Recycler | None = None
        self._is_factory = callable(precond) and not (hasattr(precond, "shape") or is_petsc(precond))

    def _preconditioner(self, system: System, trusted: bool) -> LinearMap | None:
        if self._precond is None:
            if system.space.metric and system.hessian.matrix is None:
                self._recycler = self._recycler or Recycler(system.space)
                return self._recycler.start()
            return jacobi(system, trusted)
        if self._is_factory:
            self.inverse = _read(self._precond(system.x.copy(), system.shift), system.space)
        elif self.inverse is None:
            self.inverse = _read(self._precond, system.space)
        return self.inverse

    def solve(self, system: System, b: Vector, goal: Goal) -> Solution:
        def run(precondition: LinearMap | None) -> Solution:
            cg = ConjugateGradients(system, b, goal, precondition, self._recycler)
            cg.run(iteration_limit(system.space.n))
            if self._recycler:
                self._recycler.finish()
            return cg.solution()

        return self._preconditioned(system, run, goal.trusted)

    def certify(self, system: System, effort: int) -> Solution:
        def run(precondition: LinearMap | None) -> Solution:
            if precondition is None or self._precond is None:
                return probe(system, precondition, effort)[0]
            return probe_with_foreign(system, precondition, effort, self._is_factory)

        return self._preconditioned(system, run)

    def _preconditioned(
        self, system: System, run: Callable[[LinearMap | None], Solution], trusted: bool = True
    ) -> Solution:
        try:
            return run(self._preconditioner(system, trusted))
        except Indefinite:
            if self._is_factory:
                self.inverse = None
            raise
        except BadPreconditioner:
            self.inverse = None
        if self._precond is None:
            return run(None)
        if self._is_factory:  # the inverse of an indefinite system is not the user's fault
            probe(system, None, iteration_limit(system.space.n))
        raise ValueError(
            "precond is not positive definite, or gave non-finite values. "
            "It must be a symmetric positive definite approximation of the inverse Hessian."
        )


def jacobi(system: System, trusted: bool = True) -> LinearMap | None:
    """Diagonal scaling, where it is safe and worth its cost. It slows CG on a shifted indefinite H."""
    if system.space.metric or not system.has_entries:
        return None
    diagonal = system.diagonal()
    if not trusted:  # long steps in the unknowns of little curvature would soon leave the model
        diagonal = np.maximum(diagonal, np.median(diagonal[:: 1 + diagonal.size // 5000]))
    smallest = diagonal.min()
    if smallest <= system.shift or diagonal.max() < 10 * smallest:
        return None
    return partial(np.multiply, 1 / diagonal)


def _read(value: Any, space: Space) -> LinearMap:
    with space.together():
        if is_petsc(value):
            from .._base.petsc import mat_product

            apply = mat_product(value, space, "precond")
        else:
            operator = as_operator(value, space.shape, "precond")
            function = operator.matvec if isinstance(operator, LinearOperator) else operator.dot
            apply = user_map(function, space, "precond")
    return lambda r: apply(r).copy()
