"""`linear_solver="amg"`: CG preconditioned by a V-cycle on pyamg's hierarchy. No other module imports it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._process import quiet
from .._types import LinearMap, Vector
from .cg import BadPreconditioner, ConjugateGradients, iteration_limit, probe
from .reuse import SETUP_ITERATIONS, Reuse
from .system import Goal, LinearSolver, Solution, System

_COARSEST = 200


@dataclass(frozen=True)
class _Level:
    A: sparse.csr_array
    P: sparse.csr_array
    R: sparse.csr_array


class Hierarchy:
    """Coarse levels built for one matrix, which also serve its successors."""

    def __init__(self, A: sparse.csr_array, near_nullspace: Vector | None) -> None:
        import pyamg

        self._relax = pyamg.amg_core.gauss_seidel
        A = _compact(A).copy()  # pyamg writes on what it is given
        options: dict[str, Any] = {"max_coarse": _COARSEST, "presmoother": None, "postsmoother": None}
        with quiet(UserWarning):
            if near_nullspace is None:
                levels = pyamg.ruge_stuben_solver(A, interpolation="direct", **options).levels
            else:
                smooth = ("jacobi", {"weighting": "local"})  # the default draws from np.random
                levels = pyamg.smoothed_aggregation_solver(
                    A, near_nullspace.copy(), smooth=smooth, improve_candidates=None, **options
                ).levels
        self._levels = [_Level(*map(_compact, (each.A, each.P, each.R))) for each in levels[:-1]]
        self._bottom = _compact(levels[-1].A)
        # pyamg takes an indefinite matrix without a word. With positive diagonals, and the last level's
        # eigenvalues made positive, the cycle is positive definite all the same, and CG finds the rest.
        for each in levels[1:]:
            if not (each.A.diagonal() >= 0).all():
                raise BadPreconditioner
        self._bottom_inverse = None  # a matrix that would not coarsen is only smoothed
        if self._levels and self._bottom.shape[0] <= 3 * _COARSEST:
            dense = self._bottom.toarray()
            if np.isfinite(dense).all():
                values, vectors = np.linalg.eigh(dense)
                sizes = np.maximum(np.abs(values), 1e-14 * np.abs(values).max())
                self._bottom_inverse = (vectors / sizes) @ vectors.T

    def cycle_for(self, A: sparse.csr_array) -> LinearMap:
        """A V-cycle that smooths with A itself. It is symmetric: forward sweeps down, backward ones up."""
        A = _compact(A)
        if self._levels:
            self._levels[0] = _Level(A, self._levels[0].P, self._levels[0].R)
        else:
            self._bottom = A
        return self._cycle

    def _cycle(self, b: Vector, depth: int = 0) -> Vector:
        level = self._levels[depth] if depth < len(self._levels) else None
        if level is None and self._bottom_inverse is not None:
            return self._bottom_inverse @ b
        A, x = level.A if level else self._bottom, np.zeros(b.size)
        self._relax(A.indptr, A.indices, A.data, x, b, 0, b.size, 1)
        if level:
            x += level.P @ self._cycle(level.R @ (b - A @ x), depth + 1)
        self._relax(A.indptr, A.indices, A.data, x, b, b.size - 1, -1, -1)
        return x


def _compact(matrix: Any) -> sparse.csr_array:
    matrix = matrix.tocsr()
    indices, indptr = (each.astype(np.int32, copy=False) for each in (matrix.indices, matrix.indptr))
    return sparse.csr_array((np.require(matrix.data, requirements="W"), indices, indptr), matrix.shape)


class AmgSolver(LinearSolver):
    name = "amg"

    def __init__(self, near_nullspace: Vector | None = None) -> None:
        self._near_nullspace = near_nullspace
        self.work = 0.0  # in iterations, over the whole run
        self.close()

    def close(self) -> None:
        self._hierarchy: Hierarchy | None = None
        self._reuse, self.inverse = Reuse(), None

    def _cycle(self, system: System) -> LinearMap:
        A = system.assembled()
        if self._hierarchy is None:
            system.space.poll()
            self.work += SETUP_ITERATIONS
            self._hierarchy = Hierarchy(A, self._near_nullspace)
        self.inverse = self._hierarchy.cycle_for(A)
        return self.inverse

    def solve(self, system: System, b: Vector, goal: Goal, maxiter: float = math.inf) -> Solution:
        system.require_positive_diagonal()
        maxiter = min(maxiter, iteration_limit(system.space.n))
        if self._reuse.is_worthwhile:
            cg = self._run(system, b, goal, min(maxiter, self._reuse.allowance(goal.tol)))
            if cg and cg.finished:
                self._reuse.served(cg.iterations, goal.tol)
                return cg.solution()
        self.close()
        if cg := self._run(system, b, goal, maxiter):
            self._reuse.built(cg.iterations, goal.tol)
        else:
            cg = ConjugateGradients(system, b, goal)
            cg.run(maxiter)
        return cg.solution()

    def _run(self, system: System, b: Vector, goal: Goal, maxiter: float) -> ConjugateGradients | None:
        try:
            cg = ConjugateGradients(system, b, goal, self._cycle(system))
            cg.run(maxiter)
        except BadPreconditioner:
            self.close()
            return None
        self.work += cg.iterations
        return cg

    def certify(self, system: System, effort: int) -> Solution:
        system.require_positive_diagonal()
        try:
            return probe(system, self._cycle(system), effort)[0]
        except BadPreconditioner:
            self.close()
            return probe(system, None, effort)[0]
