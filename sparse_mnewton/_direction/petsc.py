"""Hessians that are PETSc Mats, solved by a KSP."""

import math
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._base.petsc import diagonal_of, editable_copy, on_slices
from .._base.space import Space
from .._base.status import non_finite_hessian
from .._base.types import DEPENDENT, LinearMap, Vector
from .cg import BadPreconditioner, iteration_limit, probe, probe_with_foreign, solve_again
from .iterative import CgSolver
from .reuse import Reuse
from .system import Goal, Indefinite, LinearSolver, Solution, System

_REASON = PETSc.KSP.ConvergedReason
_FACTORS = ("cholesky", "lu")
_CYCLE_COST, _FACTOR_COST = 10.0, 200.0  # typical of a preconditioner and of a factorisation, in products


def multigrid_cycle(mat: Any) -> LinearMap:
    pc = PETSc.PC().create(mat.getComm())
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
        for each in (self._ksp, self._built_from):
            if each is not None:
                each.destroy()
        self._ksp = self._built_from = self.inverse = None

    def solve(self, system: System, b: Vector, goal: Goal) -> Solution:
        A, tol = self._shifted(system), goal.tol
        try:
            if self._reuse.is_worthwhile and not self._is_factor():
                solution, iterations = self._run(system, A, b, tol, self._reuse.allowance(tol))
                if solution:
                    self._reuse.served(iterations, tol)
                    return solution
            self._build(system, A)
            solution, iterations = self._run(system, A, b, tol, math.inf)
            self._reuse.built(iterations, tol)
        finally:
            if A is not system.hessian.matrix:
                A.destroy()
        if solution is None:  # the preconditioner broke down, and plain CG can tell why
            self._reuse, self.inverse = Reuse(), None
            return CgSolver().solve(system, b, goal)
        return solution

    def _repeatable(self, system: System, d: Vector, residual: float, iterations: int) -> Solution:
        """Further solves go by our own CG, because a shifted Mat is gone by then."""
        inverse = self.inverse
        assert inverse is not None
        if self._is_factor():
            return Solution(
                d, residual, again=lambda b, goal: inverse(b), setup=_FACTOR_COST, work=_CYCLE_COST
            )
        again = partial(solve_again, system, inverse, iterations)
        return Solution(d, residual, again=again, work=_CYCLE_COST * iterations)

    def certify(self, system: System, effort: int) -> Solution | None:
        if self.inverse is None or self._is_factor():
            A = self._shifted(system)
            try:
                self._build(system, A)
            finally:
                if A is not system.hessian.matrix:
                    A.destroy()
        if self._ksp.getPC().getType() == "cholesky":
            return None
        assert self.inverse is not None
        try:
            return probe_with_foreign(system, self.inverse, effort, follows_hessian=True)
        except BadPreconditioner:
            self._reuse, self.inverse = Reuse(), None
            return probe(system, None, effort)[0]

    def _is_factor(self) -> bool:
        return self._ksp.getPC().getType() in _FACTORS or self._ksp.getType() == "preonly"

    def _shifted(self, system: System) -> Any:
        H, metric = system.hessian.matrix, system.space.metric
        if system.shift == 0:
            return H
        A = editable_copy(H)
        if metric is None:
            A.shift(system.shift)
        else:
            A.axpy(system.shift, metric.matrix)
        return A

    def _create(self, A: Any) -> Any:
        ksp = PETSc.KSP().create(A.getComm())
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
        if pc.getType() == "cholesky" and pc.getFactorSolverType() == "mumps":
            pc.setFactorSetUpSolverType()
            pc.getFactorMatrix().setMumpsIcntl(13, 1)  # so that it counts the negative pivots at the root too
        self._user_tolerance = options.hasName("ksp_rtol")
        self._user_limit = ksp.getTolerances()[3] if options.hasName("ksp_max_it") else math.inf
        self._user_norm = options.hasName("ksp_norm_type")
        self.name = f"petsc:{ksp.getType()}+{pc.getType()}"
        return ksp

    def _build(self, system: System, A: Any) -> None:
        space = system.space
        space.poll()
        self.close()
        self._reuse = Reuse()
        self._built_from = P = A.copy()
        if not math.isfinite(P.norm(PETSc.NormType.FROBENIUS)):
            raise non_finite_hessian()
        bad = diagonal_of(P) <= 0
        if space.any(bool(bad.any())):
            raise Indefinite(bad * space.random())
        P.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        if self._modes is not None:
            P.setNearNullSpace(_null_space(self._modes, P, space))
        elif A.getNearNullSpace():
            P.setNearNullSpace(A.getNearNullSpace())
        self._ksp = self._create(A)
        with system.tally.counting() if self._ksp.getPC().getType() in _FACTORS else nullcontext():
            self.inverse = self._set_up(P, space)

    def _set_up(self, P: Any, space: Space) -> LinearMap:
        self._ksp.setUp()
        pc = self._ksp.getPC()
        inverse = on_slices(pc.apply, P)
        if pc.getType() == "cholesky":
            # PETSc's Cholesky is an LDLᵀ, which succeeds on an indefinite matrix, and fails without an error.
            factor, is_mumps = pc.getFactorMatrix(), pc.getFactorSolverType() == "mumps"
            if space.max_abs(inverse(np.ones(space.size))) == math.inf or space.any(
                (factor.getMumpsInfog(12) if is_mumps else factor.getInertia()[0]) > 0
            ):
                raise Indefinite()
        return inverse

    def _run(
        self, system: System, A: Any, b: Vector, tol: float, limit: float
    ) -> tuple[Solution | None, int]:
        ksp, space = self._ksp, system.space
        ksp.setOperators(A, self._built_from)
        maxiter = int(min(limit, self._user_limit, iteration_limit(space.n)))
        ksp.setTolerances(rtol=None if self._user_tolerance else tol, atol=0.0, max_it=maxiter)
        if ksp.getType() == "cg" and not self._user_norm:
            norms = PETSc.KSP.NormType
            ksp.setNormType(norms.NATURAL if space.metric else norms.UNPRECONDITIONED)
        rtol, first = ksp.getTolerances()[0], [1.0]

        def test(_: Any, iteration: int, norm: float) -> int:
            if iteration == 0:
                first[0] = norm
            if not math.isfinite(norm):
                return int(_REASON.DIVERGED_NANORINF)
            if norm <= rtol * first[0]:
                return int(_REASON.CONVERGED_RTOL)
            return int(_REASON.DIVERGED_BREAKDOWN if space.is_late() else _REASON.ITERATING)

        if ksp.getType() != "preonly":
            ksp.setConvergenceTest(test)
        scale = space.max_abs(b)
        d = on_slices(ksp.solve, A)(b / scale) * scale
        space.poll()
        reason, iterations = ksp.getConvergedReason(), ksp.getIterationNumber()
        if reason == _REASON.DIVERGED_INDEFINITE_MAT:
            raise Indefinite()
        if reason > 0 or (reason == _REASON.DIVERGED_MAX_IT and maxiter < limit):
            return self._repeatable(system, d, ksp.getResidualNorm() / first[0], iterations), iterations
        return None, iterations


def _null_space(modes: Vector, mat: Any, space: Space) -> Any:
    """PETSc wants the modes orthonormal."""
    gram = np.reshape(space.sum(*(modes.T @ modes).ravel()), (modes.shape[1],) * 2)
    sizes, axes = np.linalg.eigh(gram)
    kept = sizes > DEPENDENT * sizes[-1]
    vectors = []
    for column in (modes @ (axes[:, kept] / np.sqrt(sizes[kept]))).T:
        vectors.append(mat.createVecRight())
        vectors[-1].array[:] = column
    return PETSc.NullSpace().create(vectors=vectors, comm=mat.getComm())
