"""The direction stage: back ends that solve (H + μM) d = −g."""

from typing import Any

from .._inputs import is_petsc
from .._operator import Operator
from .._space import Space
from .._types import Vector
from .amg import AmgSolver
from .auto import AutoSolver
from .cholmod import CholmodSolver
from .dense import DenseSolver
from .iterative import CgSolver
from .superlu import SuperLuSolver
from .system import LinearSolver

NAMES = ("auto", "cholmod", "superlu", "dense", "cg", "amg")


def make_solver(
    name: str, hessian: Operator, space: Space, precond: Any, near_nullspace: Vector | None, prefix: str
) -> LinearSolver:
    """The solver for a run, given its first Hessian."""
    if name == "cg" or precond is not None:
        return CgSolver(precond)
    if is_petsc(hessian.matrix):
        from .petsc import KspSolver

        if space.metric and not is_petsc(space.metric.matrix):
            raise TypeError("hess returns a PETSc Mat, so metric must be an assembled PETSc Mat too.")
        return KspSolver(name, prefix, near_nullspace)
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
