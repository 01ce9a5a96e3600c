"""`linear_solver="amg"`: CG preconditioned by a V-cycle of algebraic multigrid."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._base.kernels.plain import Kernels, Update
from .._base.types import ROUNDING, LinearMap, Vector
from .cg import BadPreconditioner, ConjugateGradients, iteration_limit, probe
from .coarsening import COARSEST, coarse_levels
from .modes import NearNullspace
from .reuse import Reuse
from .system import LinearSolver, Solution, SolveTolerances, System

_EXACT = 1e-8  # a tolerance that asks for the true solution, where half its digits would not do
_BOTTOM = 3 * COARSEST  # unknowns, up to which a level that would coarsen no further is still inverted
_FAIR = 0.1  # the largest residual for which a step from an old hierarchy is kept
_MOST_ENTRIES = 2**31 - 1  # pyamg has 32-bit indices.


class Hierarchy:
    """Coarse levels built for one matrix, which also serve its successors."""

    def __init__(self, A: sparse.csr_array, modes: Vector | None, kernels: Kernels, width: int = 1) -> None:
        self._kernels = kernels
        self._transfers: list[tuple[Update, LinearMap]] = []
        self._smoothers: list[Any] = [None]
        self._corrections = [np.empty(0)]
        coarsest = A
        for P, coarsest in coarse_levels(_compact(A), modes, width):
            # An indefinite matrix coarsens without a word. With positive diagonals, and the last level's
            # eigenvalues made positive, the cycle is positive definite all the same, and CG finds the rest.
            if not (coarsest.diagonal() >= 0).all():
                raise BadPreconditioner
            P = _compact(P)
            self._transfers.append(kernels.transfers(P))
            self._smoothers.append(_gauss_seidel(_compact(coarsest), kernels, in_place=False))
            self._corrections.append(np.empty(P.shape[1]))
        self._bottom = None  # a matrix that would not coarsen is only smoothed
        if coarsest.shape[0] <= (_BOTTOM if self._transfers else COARSEST):
            dense = coarsest.toarray()
            if not np.isfinite(dense).all():
                raise BadPreconditioner
            values, vectors = np.linalg.eigh(dense)
            sizes = np.maximum(np.abs(values), ROUNDING * np.abs(values).max())
            self._bottom = (vectors / sizes) @ vectors.T

    def cycle_for(self, A: sparse.csr_array) -> LinearMap:
        """A symmetric V-cycle that smooths with A itself."""
        self._smoothers[0] = None  # its memory is free for the next
        self._smoothers[0] = _gauss_seidel(_compact(A), self._kernels, in_place=True)
        return self._cycle

    def _cycle(self, b: Vector, depth: int = 0) -> Vector:
        is_last = depth == len(self._transfers)
        if is_last and self._bottom is not None:
            return self._bottom @ b
        down, up = self._smoothers[depth]
        x = self._corrections[depth] if depth else np.empty(b.size)
        residual = down(x, b)
        if not is_last:
            prolong, restrict = self._transfers[depth]
            prolong(self._cycle(restrict(residual), depth + 1), x)
        up(x, b)
        return x


def _gauss_seidel(A: sparse.csr_array, kernels: Kernels, in_place: bool) -> Any:
    """Two sweeps `(x, b)` that write to x: forward from zero, returning the residual, and backward."""
    if fused := kernels.gauss_seidel(A, in_place):
        return fused
    from pyamg.amg_core import gauss_seidel

    def down(x: Vector, b: Vector) -> Vector:
        x[:] = 0
        gauss_seidel(A.indptr, A.indices, A.data, x, b, 0, b.size, 1)
        return b - A @ x

    return down, lambda x, b: gauss_seidel(A.indptr, A.indices, A.data, x, b, b.size - 1, -1, -1)


def _compact(matrix: Any) -> sparse.csr_array:
    matrix = matrix.tocsr()
    if matrix.nnz > _MOST_ENTRIES:  # CG then goes on without multigrid.
        raise BadPreconditioner
    indices, indptr = (each.astype(np.int32, copy=False) for each in (matrix.indices, matrix.indptr))
    return sparse.csr_array((np.require(matrix.data, requirements="W"), indices, indptr), matrix.shape)


class AmgSolver(LinearSolver):
    name = "amg"

    def __init__(self, near_nullspace: NearNullspace | None = None) -> None:
        self._near_nullspace = near_nullspace or NearNullspace()
        self.close()

    def close(self) -> None:
        self._hierarchy: Hierarchy | None = None
        self._reuse, self.inverse = Reuse(), None

    def expire(self) -> None:
        self._reuse.expire()

    def _cycle(self, system: System) -> LinearMap:
        A = system.assembled()
        if self._hierarchy is None:
            system.space.clock.poll()
            system.tally.cost += system.costs.hierarchy
            system.tally.hierarchies += 1
            modes = self._near_nullspace.modes(system.hessian, system.x)
            self._hierarchy = Hierarchy(A, modes, system.space.kernels, self._near_nullspace.width)
        self.inverse, self.inverse_cost = self._hierarchy.cycle_for(A), system.costs.cycle
        return self.inverse

    def solve(
        self, system: System, b: Vector, wanted: SolveTolerances, maxiter: float = math.inf
    ) -> Solution:
        system.require_positive_diagonal()
        maxiter = min(maxiter, iteration_limit(system.space.n))
        if self._reuse.is_worthwhile:
            cg = self._run(system, b, wanted, min(maxiter, self._reuse.allowance(wanted.tol)))
            if cg and cg.finished:
                self._reuse.served(cg.iterations, wanted.tol)
                return cg.solution()
            if cg and cg.residual <= min(math.sqrt(wanted.tol), _FAIR) and wanted.tol > _EXACT:
                self._reuse.expire()  # the step is too good to throw away, but the next gets a new hierarchy
                return replace(cg.solution(), finished=True)
        self.close()
        if cg := self._run(system, b, wanted, maxiter):
            self._reuse.built(cg.iterations, wanted.tol)
        else:
            cg = ConjugateGradients(system, b, wanted)
            cg.run(maxiter)
        return cg.solution()

    def _run(
        self, system: System, b: Vector, wanted: SolveTolerances, maxiter: float
    ) -> ConjugateGradients | None:
        try:
            cg = ConjugateGradients(system, b, wanted, self._cycle(system))
            cg.run(maxiter)
        except BadPreconditioner:
            self.close()
            return None
        system.tally.cost += cg.iterations * self.inverse_cost
        return cg

    def certify(self, system: System, effort: int) -> Solution:
        system.require_positive_diagonal()
        try:
            before, solution = system.hessian.count, probe(system, self._cycle(system), effort)[0]
        except BadPreconditioner:
            self.close()
            return probe(system, None, effort)[0]
        self._reuse.served(system.hessian.count - before, max(solution.residual, ROUNDING))
        return solution
