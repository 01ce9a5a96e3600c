"""`linear_solver="auto"`: the choice by the Hessian's form. For sparse matrices see `auto_sparse`."""

import numpy as np
from scipy import sparse

from .._base.derived import to_dense
from .._base.operator import Operator
from .._base.space import Space
from .._base.types import SMALL, Vector
from .auto_sparse import SparseAutoSolver
from .cg import SLACK
from .dense import DenseSolver
from .iterative import CgSolver
from .modes import NearNullspace
from .system import Dispatcher, LinearSolver, Solution, SolveTolerances, System

DENSE_FROM_PRODUCTS = 1000  # unknowns, up to which n products replace a CG that needs more
_NEARLY_DENSE, _FULL = 500, 0.1  # unknowns and share of entries, for which the factor is dense anyway


class AutoSolver(Dispatcher):
    def __init__(self, near_nullspace: NearNullspace) -> None:
        self._cg, self._dense, self._sparse = CgSolver(), DenseSolver(), SparseAutoSolver(near_nullspace)
        self._densifies = False
        self.current = self._cg

    def prepare(self, hessian: Operator, space: Space) -> None:
        if self._densifies:
            to_dense(hessian, space.n)

    def solve(self, system: System, b: Vector, wanted: SolveTolerances) -> Solution:
        if self._choose(system) is self._cg and _may_densify(system):
            if (solution := self._cg.solve(system, b, wanted, system.space.n + 2)).finished:
                return solution
            self.current, self._densifies = self._dense, True
        return self.current.solve(system, b, wanted)

    def certify(self, system: System, effort: int) -> Solution | None:
        if self._choose(system) is not self._cg or not _is_small(system):
            return self.current.certify(system, effort)
        solution = self._cg.certify(system, 2 * system.space.n + SLACK)
        if solution.finished:
            return solution
        self.current = self._dense  # n more products settle what CG could not
        return self._dense.certify(system, effort)

    def _choose(self, system: System) -> LinearSolver:
        matrix, n = system.hessian.matrix, system.space.n
        nearly_dense = sparse.issparse(matrix) and (
            n <= SMALL or (n <= _NEARLY_DENSE and matrix.nnz > _FULL * n * n)
        )
        if isinstance(matrix, np.ndarray) or nearly_dense:
            self.current = self._dense
        else:
            self.current = self._sparse if system.has_entries else self._cg
        return self.current


def _is_small(system: System) -> bool:
    return system.space.n <= DENSE_FROM_PRODUCTS and not system.space.comm.distributed


def _may_densify(system: System) -> bool:
    return _is_small(system) and not system.space.has_user_metric
