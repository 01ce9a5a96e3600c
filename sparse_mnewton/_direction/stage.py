"""The direction stage of a run. The first Hessian of each form decides its solver."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from scipy import sparse

from .._base.inputs import is_petsc
from .._base.operator import Operator
from .._base.process import single_blas_thread
from .._base.space import Space
from .._base.types import SMALL
from .amg import AmgSolver
from .auto import AutoSolver
from .cholmod import CholmodSolver, best_factoriser
from .dense import DenseSolver
from .iterative import CgSolver, UserPreconditioner
from .modes import NearNullspace
from .superlu import SuperLuSolver
from .system import DirectSolver, LinearSolver, Tally

_THREADED_BLAS = 5000  # unknowns, from which OpenBLAS may start its threads for vector work
_CHANGED = 0.2  # A pattern that gains or loses this share of its entries is another problem's.


@dataclass(frozen=True)
class SolverChoice:
    """The arguments of `minimize` that bear on the linear solver."""

    name: str
    precond: Any
    near_nullspace: NearNullspace
    petsc_prefix: str
    two_hessians: bool  # whether one may have entries although the other has none

    def prefers_dense(self, space: Space) -> bool:
        return space.n <= SMALL and self.name == "auto" and not space.comm.distributed


class DirectionStage:
    """The linear solvers of a run, with their analyses, factors and hierarchies."""

    def __init__(self) -> None:
        self._solvers: dict[str, LinearSolver] = {}  # by the form of the Hessian
        self._last: LinearSolver | None = None
        self._entries: dict[str, int] = {}  # of the Hessian that each solver was made for

    def open(self, choice: SolverChoice, space: Space) -> None:
        """Begin a run. Any solvers at hand are from the last run, which made the same choice."""
        self._choice, self._space, self.tally = choice, space, Tally()
        self.precond = None if choice.precond is None else UserPreconditioner(choice.precond, space)
        self._met: set[str] = set()  # the forms that this run has seen
        self._resources = ExitStack()
        for solver in self._solvers.values():
            if isinstance(solver, CgSolver):
                solver.precond = self.precond

    @property
    def name(self) -> str | None:
        """Of the solver that was used last."""
        return self._last.name if self._last else None

    @property
    def factored(self) -> LinearSolver | None:
        """The solver that holds a factor or a hierarchy, whose `inverse` approximates that of a Hessian."""
        return next((each for each in (self._last, *self._solvers.values()) if each and each.inverse), None)

    def solver_for(self, H: Operator) -> LinearSolver:
        """The solver sees H here before the eigen stage does, and may make a small one dense."""
        space = self._space
        form = "products" if H.matrix is None else "petsc" if is_petsc(H.matrix) else "entries"
        if form not in self._met:
            self._met.add(form)
            self._meet(form, H)
        self._last = self._solvers[form]
        self._last.prepare(H, space)
        return self._last

    def _meet(self, form: str, H: Operator) -> None:
        """The first Hessian of a form shows whether the last run's choices can still be good ones."""
        space, entries, known = self._space, H.entries, self._entries.get(form)
        if known is None or abs(entries - known) > _CHANGED * known:
            self._drop(
                *([form] if self._choice.two_hessians else self._solvers.keys() - (self._met - {form}))
            )
            self._solvers[form], self._entries[form] = (
                _make_solver(self._choice, self.precond, H, space),
                entries,
            )
        self.limit_threads(H)

    def limit_threads(self, H: Operator) -> None:
        """Until the run ends. Beside sparse work, the threads of the BLAS only get in the way."""
        space = self._space
        matrices = (H.matrix, space.metric.matrix if space.metric else None)
        if any(map(sparse.issparse, matrices)) and space.n >= _THREADED_BLAS:
            self._resources.enter_context(single_blas_thread)

    def _drop(self, *forms: str) -> None:
        for form in sorted(self._solvers.keys() & forms):
            del self._entries[form]
            self._solvers.pop(form).close()

    def close(self, keeps_solvers: bool = False) -> None:
        with self._resources:
            self.precond = None
            if not keeps_solvers:
                self._drop(*self._solvers)


def direct_solver(A: Operator, name: str) -> DirectSolver:
    """The solver of that name if it is direct, or else the best for this matrix."""
    if name == "dense" or not sparse.issparse(A.matrix):
        return DenseSolver()
    return SuperLuSolver() if name == "superlu" else best_factoriser()


def _make_solver(
    choice: SolverChoice, precond: UserPreconditioner | None, hessian: Operator, space: Space
) -> LinearSolver:
    name, near_nullspace = choice.name, choice.near_nullspace
    if name == "cg" or precond or (choice.two_hessians and hessian.matrix is None and name != "auto"):
        return CgSolver(precond)
    if is_petsc(hessian.matrix):
        from .petsc import KspSolver

        if space.metric and not is_petsc(space.metric.matrix):
            raise TypeError("hess returns a PETSc Mat, so metric must be an assembled PETSc Mat too.")
        return KspSolver(name, choice.petsc_prefix, near_nullspace.given)
    if name == "auto":
        return AutoSolver(near_nullspace)
    if space.comm.distributed:
        raise ValueError(
            f'With comm, linear_solver="{name}" needs hess to return a PETSc Mat that stores its entries, '
            'as AIJ does. Use "auto" or "cg".'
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
