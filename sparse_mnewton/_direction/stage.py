"""The direction stage of a run. Its first Hessian decides the solver."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from scipy import sparse

from .._base.inputs import is_petsc
from .._base.operator import Operator
from .._base.process import single_blas_thread
from .._base.space import Space
from .._base.types import SMALL, LinearMap, Vector
from .amg import AmgSolver
from .auto import AutoSolver
from .cholmod import CholmodSolver
from .dense import DenseSolver
from .iterative import CgSolver
from .superlu import SuperLuSolver
from .system import Goal, LinearSolver, Solution, System, Tally

_THREADED_BLAS = 5000  # unknowns, from which OpenBLAS may start its threads for vector work


@dataclass(frozen=True)
class SolverChoice:
    """The arguments of `minimize` that bear on the linear solver."""

    name: str
    precond: Any
    near_nullspace: Vector | None
    petsc_prefix: str

    def check_installed(self) -> None:
        if self.name == "cholmod":
            CholmodSolver()

    def prefers_dense(self, space: Space) -> bool:
        return space.n <= SMALL and self.name == "auto" and not space.distributed


class DirectionStage:
    def __init__(self, choice: SolverChoice, space: Space) -> None:
        self._choice, self._space, self._tally = choice, space, Tally()
        self._solver: LinearSolver | None = None
        self._resources = ExitStack()

    @property
    def name(self) -> str | None:
        """Of the solver that was used last."""
        return self._solver.name if self._solver else None

    @property
    def inverse(self) -> LinearMap | None:
        """Approximates that of the last system, where one is at hand."""
        return self._solver.inverse if self._solver else None

    def counts(self) -> dict[str, int]:
        return {"factorizations": self._tally.factorisations, "failed_factorizations": self._tally.failures}

    def prepare(self, H: Operator) -> None:
        """See each Hessian before the eigen stage does."""
        space = self._space
        if self._solver is None:
            self._solver = _make_solver(self._choice, H, space)
            self._resources.callback(self._solver.close)
            matrices = (H.matrix, space.metric.matrix if space.metric else None)
            if any(map(sparse.issparse, matrices)) and space.n >= _THREADED_BLAS:
                self._resources.enter_context(single_blas_thread)
        self._solver.prepare(H, space)

    def solve(self, system: System, b: Vector, goal: Goal) -> Solution:
        assert self._solver is not None
        return self._solver.solve(replace(system, tally=self._tally), b, goal)

    def certify(self, system: System, effort: int) -> Solution | None:
        assert self._solver is not None
        return self._solver.certify(replace(system, tally=self._tally), effort)

    def close(self) -> None:
        self._resources.close()


def _make_solver(choice: SolverChoice, hessian: Operator, space: Space) -> LinearSolver:
    name, near_nullspace = choice.name, choice.near_nullspace
    if name == "cg" or choice.precond is not None:
        return CgSolver(choice.precond)
    if is_petsc(hessian.matrix):
        from .petsc import KspSolver

        if space.metric and not is_petsc(space.metric.matrix):
            raise TypeError("hess returns a PETSc Mat, so metric must be an assembled PETSc Mat too.")
        return KspSolver(name, choice.petsc_prefix, near_nullspace)
    if name == "auto":
        return AutoSolver(near_nullspace)
    if space.distributed:
        raise ValueError(
            f'With comm, linear_solver="{name}" needs hess to return a PETSc Mat. Use "auto" or "cg".'
        )
    if name == "dense":
        return DenseSolver()
    if hessian.matrix is None or (space.metric and not hasattr(space.metric.matrix, "nnz")):
        raise ValueError(
            f'linear_solver="{name}" needs the entries of the Hessian, and of the metric if there is one. '
            'Return a sparse matrix from hess, give hess_sparsity, or use "auto" or "cg".'
        )
    if name == "amg":
        return AmgSolver(near_nullspace)
    return CholmodSolver() if name == "cholmod" else SuperLuSolver()
