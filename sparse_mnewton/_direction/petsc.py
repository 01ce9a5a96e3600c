"""Hessians that are PETSc Mats, solved by a KSP."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._base.derived import metric_on_face
from .._base.petsc import diagonal_of, editable_copy, on_slices
from .._base.petsc_garbage import collect, owned
from .._base.space import Space
from .._base.status import non_finite_hessian
from .._base.types import DEPENDENT, LinearMap, Vector
from .cg import BadPreconditioner, iteration_limit, probe, probe_with_foreign
from .iterative import CgSolver
from .petsc_factor import check_factor, prepare_factor, proves_definite
from .reuse import Reuse
from .system import Indefinite, LinearSolver, Solution, SolveTolerances, System

_REASON, _NORM = PETSc.KSP.ConvergedReason, PETSc.KSP.NormType
_NO_MEMORY, _BAD_PIVOT = 55, (71, 81)  # PETSc's error codes
_FACTORS = ("cholesky", "lu")


def multigrid_cycle(mat: Any) -> LinearMap:
    pc = owned(PETSc.PC().create(mat.getComm()))
    pc.setType(_multigrid(with_modes=False))
    pc.setOperators(mat)
    pc.setUp()
    return on_slices(pc.apply, mat)


def _multigrid(with_modes: bool) -> str:
    return "hypre" if PETSc.Sys.hasExternalPackage("hypre") and not with_modes else "gamg"


class KspSolver(LinearSolver):
    """CG with multigrid, or Cholesky for the direct solvers' names. PETSc options override either."""

    def __init__(self, choice: str, prefix: str, near_nullspace: Vector | None) -> None:
        self._direct, self._prefix, self._modes = choice not in ("auto", "amg"), prefix, near_nullspace
        self._ksp: Any = None
        self._built_from: Any = None  # our copy of the matrix behind the preconditioner
        self._reuse = Reuse()
        self.name = "petsc"

    def close(self) -> None:
        self._ksp = self._built_from = self.inverse = None

    def expire(self) -> None:
        self._reuse.expire()

    def solve(self, system: System, b: Vector, wanted: SolveTolerances) -> Solution:
        A, tol = self._shifted(system), wanted.tol
        if self._reuse.is_worthwhile and not (self._is_factor() or self._is_blind()):
            collect(A)
            solution, iterations = self._run(system, A, b, tol, self._reuse.allowance(tol))
            if solution:
                self._reuse.served(iterations, tol)
                return solution
        self._build(system, A)
        solution, iterations = self._run(system, A, b, tol, math.inf)
        self._reuse.built(iterations, tol)
        if solution is None:  # the preconditioner broke down, and plain CG can tell why
            self._reuse, self.inverse = Reuse(), None
            return CgSolver().solve(system, b, wanted)
        return solution

    def certify(self, system: System, effort: int) -> Solution | None:
        if self.inverse is None or self._is_factor():
            self._build(system, self._shifted(system))
        if proves_definite(self._ksp.getPC()):
            return None
        assert self.inverse is not None
        try:
            return probe_with_foreign(system, self.inverse, effort, follows_hessian=True)
        except BadPreconditioner:
            self._reuse, self.inverse = Reuse(), None
            return probe(system, None, effort)[0]

    def _is_factor(self) -> bool:
        return self._ksp.getPC().getType() in _FACTORS or self._ksp.getType() == "preonly"

    def _is_blind(self) -> bool:
        """Whether the KSP measures no residual, and so cannot show that its preconditioner has aged."""
        return self._ksp.getNormType() == _NORM.NONE

    @contextmanager
    def _in_our_words(self) -> Iterator[None]:
        try:
            yield
        except PETSc.Error as error:
            if error.ierr in _BAD_PIVOT:
                raise Indefinite() from None
            cause = str(error).splitlines()[-1].partition("] ")[2] or f"error {error.ierr}"
            if error.ierr == _NO_MEMORY:
                raise MemoryError(
                    f"PETSc ran out of memory while solving with the Hessian: {cause}"
                ) from error
            raise ValueError(
                f"PETSc cannot solve with the Hessian as it was told to: {cause.rstrip('.')}. "
                f'Change or remove the options that start with -{self._prefix}, or use linear_solver="cg".'
            ) from error

    def _shifted(self, system: System) -> Any:
        H, metric = system.hessian.matrix, system.space.metric
        if system.shift == 0:
            return H
        A = editable_copy(H)
        if metric is None:
            A.shift(system.shift)
        else:
            A.axpy(system.shift, metric_on_face(system.space).matrix)
        return A

    def _create(self, A: Any) -> Any:
        ksp = owned(PETSc.KSP().create(A.getComm()))
        ksp.setOptionsPrefix(self._prefix)
        pc = ksp.getPC()
        ksp.setType("preonly" if self._direct else "cg")
        with_modes = self._modes is not None or bool(A.getNearNullSpace())
        pc.setType("cholesky" if self._direct else _multigrid(with_modes))
        ksp.setOperators(A, self._built_from)
        ksp.setFromOptions()
        options = PETSc.Options(self._prefix)
        factors = pc.getType() in _FACTORS and not options.hasName("pc_factor_mat_solver_type")
        if factors and PETSc.Sys.hasExternalPackage("mumps"):
            pc.setFactorSolverType("mumps")
        prepare_factor(pc)
        self._user_tolerance = options.hasName("ksp_rtol")
        self._user_limit = ksp.getTolerances()[3] if options.hasName("ksp_max_it") else math.inf
        self._user_norm = options.hasName("ksp_norm_type")
        if self._user_norm and self._user_limit == math.inf and ksp.getNormType() == _NORM.NONE:
            self._user_norm = False  # nothing else would end the solve
            ksp.setNormType(_NORM.DEFAULT)
        self.name = f"petsc:{ksp.getType()}+{pc.getType()}"
        return ksp

    def _build(self, system: System, A: Any) -> None:
        space = system.space
        space.clock.poll()
        self.close()
        collect(A)  # before the next factor or hierarchy is made
        self._reuse = Reuse()
        self._built_from = P = editable_copy(A)
        if not math.isfinite(P.norm(PETSc.NormType.FROBENIUS)):
            raise non_finite_hessian()
        bad = diagonal_of(P) <= 0
        if space.anywhere(bad):
            raise Indefinite(bad * space.random())
        P.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        if self._modes is not None:
            P.setNearNullSpace(_null_space(self._modes, P, space))
        with self._in_our_words():
            self._ksp = self._create(A)
        # PETSc does not tell what its preconditioner costs, so it is priced as multigrid.
        system.tally.cost += system.costs.hierarchy
        system.tally.hierarchies += 1
        self.inverse_cost = system.costs.cycle
        with system.tally.counting() if self._ksp.getPC().getType() in _FACTORS else nullcontext():
            self.inverse = self._set_up(P, space)

    def _set_up(self, P: Any, space: Space) -> LinearMap:
        pc = owned(self._ksp.getPC())
        inverse = on_slices(pc.apply, P)
        with self._in_our_words():
            self._ksp.setUp()
            if pc.getType() in _FACTORS:
                check_factor(pc, inverse, space)
        return inverse

    def _run(
        self, system: System, A: Any, b: Vector, tol: float, limit: float
    ) -> tuple[Solution | None, int]:
        ksp, space = self._ksp, system.space
        ksp.setOperators(A, self._built_from)
        most = min(self._user_limit, iteration_limit(space.n))  # past which the step is used as it stands
        ksp.setTolerances(rtol=None if self._user_tolerance else tol, atol=0.0, max_it=int(min(limit, most)))
        if ksp.getType() == "cg" and not self._user_norm:
            ksp.setNormType(_NORM.NATURAL if space.metric else _NORM.UNPRECONDITIONED)
        rtol, first, is_blind = ksp.getTolerances()[0], [1.0], self._is_blind()

        def test(_: Any, iteration: int, norm: float) -> int:
            if iteration == 0:
                first[0] = norm
            if not math.isfinite(norm):
                return int(_REASON.DIVERGED_NANORINF)
            if norm <= rtol * first[0] and not is_blind:
                return int(_REASON.CONVERGED_RTOL)
            return int(
                _REASON.DIVERGED_BREAKDOWN if space.comm.any(space.clock.is_late) else _REASON.ITERATING
            )

        if ksp.getType() != "preonly":
            ksp.setConvergenceTest(test)
        scale = space.max_abs(b)
        with self._in_our_words():
            d = on_slices(ksp.solve, A)(b / scale) * scale
        space.clock.poll()
        reason, iterations = ksp.getConvergedReason(), ksp.getIterationNumber()
        if reason == _REASON.DIVERGED_INDEFINITE_MAT:
            raise Indefinite()
        if not (reason > 0 or (reason == _REASON.DIVERGED_MAX_IT and most <= limit)):
            return None, iterations
        if not is_blind:
            residual = ksp.getResidualNorm() / (first[0] or 1.0)
        elif ksp.getPC().getType() in _FACTORS:
            residual = 0.0
        else:
            residual = space.max_abs(on_slices(A.mult, A)(d) - b) / scale
        system.tally.cost += iterations * self.inverse_cost
        return Solution(d, residual), iterations


def _null_space(modes: Vector, mat: Any, space: Space) -> Any:
    """PETSc wants the modes orthonormal."""
    gram = np.reshape(space.comm.sum(*(modes.T @ modes).ravel()), (modes.shape[1],) * 2)
    sizes, axes = np.linalg.eigh(gram)
    kept = sizes > DEPENDENT * sizes[-1]
    vectors = []
    for column in (modes @ (axes[:, kept] / np.sqrt(sizes[kept]))).T:
        vectors.append(mat.createVecRight())
        vectors[-1].array[:] = column
    return PETSc.NullSpace().create(vectors=vectors, comm=mat.getComm())
