"""The direction stage: back ends that solve (H + μM) d = −g."""

from .._inputs import is_petsc
from .._operator import Operator
from .._options import Options
from .._space import Space
from .._types import SMALL
from .amg import AmgSolver
from .auto import AutoSolver
from .cholmod import CholmodSolver
from .dense import DenseSolver
from .iterative import CgSolver
from .superlu import SuperLuSolver
from .system import LinearSolver


def make_solver(options: Options, hessian: Operator, space: Space) -> LinearSolver:
    """The solver for a run, given its first Hessian."""
    name, precond, near_nullspace = options.linear_solver, options.precond, options.near_nullspace
    if name == "cg" or precond is not None:
        return CgSolver(precond)
    if is_petsc(hessian.matrix):
        from .petsc import KspSolver

        if space.metric and not is_petsc(space.metric.matrix):
            raise TypeError("hess returns a PETSc Mat, so metric must be an assembled PETSc Mat too.")
        return KspSolver(name, options.petsc_prefix, near_nullspace)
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


def prefers_dense(options: Options, space: Space) -> bool:
    return space.n <= SMALL and options.linear_solver == "auto" and not space.distributed


def check_installed(linear_solver: str) -> None:
    if linear_solver == "cholmod":
        CholmodSolver()
