"""H⁻¹ among the unknowns that are off their bounds, once H has proved to have an inverse.

The least eigenvalue λ of the scaled H is judged by two thresholds: the rounding of H, and the larger doubt
that comes from the gradient that is left at x. Below minus the doubt, x is a saddle. From there up to the
rounding, H is singular. From there up to the doubt, it is so if λ collapses after a Newton step.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._base.derived import metric_on_face
from .._base.mpi import using
from .._base.operator import Operator
from .._base.space import running
from .._base.status import Stop
from .._base.types import SMALL, TIGHT, LinearMap, Vector
from .._direction.auto import DENSE_FROM_PRODUCTS
from .._direction.cg import iteration_limit, solved
from .._direction.stage import direct_solver
from .._direction.system import Indefinite, SolveTolerances, System
from .._method.lbfgs import Lbfgs
from .._method.problem import Problem
from .._method.stopping.saddles import WEAK, explained_curvature
from .._method.stopping.verdict import curvature_at
from .._method.workspace import Workspace
from .gaussians import Factored, Gaussian, OperatorPrior
from .low_rank import LowRank, low_rank

_COLLAPSE = 0.25  # The curvature along a gauge shrinks with the gradient, so a Newton step leaves less.
_MARGIN = 10  # Negative curvature within this multiple of the rounding may be that of a singular H.
_UNSOLVED = 1e-6  # A solve has failed if it leaves this relative residual, beside the noise of its products.
_NAMED = 5  # An error names this many unknowns.
_SADDLE = (
    "The Hessian has negative curvature at x, so x is a saddle or otherwise no minimiser. "
    "Run minimize from x first."
)
_GAUGE = (
    "If that is a free gauge, such as a translation, a rotation or a scale, fix as many unknowns as it has "
    "degrees of freedom, by equal bounds or by `fixed` in from_terms. Otherwise regularise f."
)


class Inverse:
    """It outlasts the call that made it, and works only while it is `in_use`."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._workspace = problem, Workspace(problem)
        self._source = problem.true if problem.has_true else problem.approximate or problem.true
        self._source.hold_only_proved_rows()
        self.factored: Factored | None = None
        self.low_rank: LowRank | None = None
        self._near_inverse: LinearMap | None = None  # With it, CG takes only a few iterations.
        with self._guarded():
            point, memory = (
                problem.start,
                Lbfgs(problem.space, self._workspace.costs.point, problem.parameters),
            )
            curvature = curvature_at(self._workspace, point, self._source, memory)
            if (box := problem.space.box) is not None:
                curvature = curvature.on_face(self._source.may_move & ~box.touches(point.x))
            self._workspace.ask_for_inverse(point.x, 0.0)
        self._curvature, self.H = curvature, curvature.H
        self.space = problem.space.euclidean().on_face(self.H.free)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        problem = self._problem
        with using(problem.space, keeps_objects=True), running(problem.space):
            self._workspace.linear.open(problem.solver, problem.space)
            with self._guarded():
                self._workspace.linear.solver_for(self.H)
                yield

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Stop as stop:
            raise ValueError(f"The Hessian at x could not be inverted. {stop.message}") from None
        finally:
            self._workspace.linear.close(keeps_solvers=True)

    # Setting up.

    def prepare(self, rank: int | None) -> None:
        """Factorise H, build the low-rank posterior or else test H by CG. Refuse a saddle or a singular H."""
        problem, name = self._problem, self._problem.solver.name
        if rank is not None and problem.space.metric is None:
            raise ValueError(
                "rank needs the prior's precision as metric. For whitened unknowns, pass the identity."
            )
        if not self.space.free_count:
            return
        if problem.space.metric and (rank is not None or self.H.matrix is None):
            self._build_low_rank(rank)
        elif _has_entries(self.H) and name not in ("cg", "amg"):
            try:
                self.factorise()
            except MemoryError:  # Under "auto", solves can still be iterative.
                if name != "auto":
                    raise
        if not (self.factored or self.low_rank):
            self._certify()

    @property
    def may_factorise(self) -> bool:
        return _has_entries(self.H) or self._is_small

    @property
    def _is_small(self) -> bool:
        return self.space.n <= DENSE_FROM_PRODUCTS and not self.space.comm.distributed

    def factorise(self) -> Factored:
        if self.factored is None:
            try:
                self.factored = self._factored(self.H, self._problem.solver.name)
            except Indefinite:
                raise self._refusal() from None
            self._check_weakest(self.factored.times(self._curvature.space.mass(self._response())))
        return self.factored

    def _factored(self, A: Operator, solver: str) -> Factored:
        system = System(self.space, A, 0.0, self._problem.start.x)
        return Factored(direct_solver(A, solver).factorise(system), self.space)

    def _build_low_rank(self, rank: int | None) -> None:
        space, metric = self._curvature.space, self._problem.space.metric
        assert metric is not None
        R, prior = metric_on_face(space), None
        if _has_entries(R) or self._is_small:
            with suppress(MemoryError):
                prior = self._factored(R, "auto")

        def solve(b: Vector) -> Vector:
            """The inverse of the whole prior is only a preconditioner for that of its free part."""
            if space.free is None:
                return metric.solve(b)
            system, limit = System(self.space, R, 0.0, b), iteration_limit(space.n)
            return solved(system, space.confine(b), SolveTolerances(TIGHT), metric.solve, limit).vector

        found = low_rank(self._product, space.mass, prior or OperatorPrior(solve, self.space), rank)
        if found and (least := min([found.level, *found.values])) <= WEAK * abs(found.level):
            self._certify()  # This tells a saddle from a singular H, and either from an ill-conditioned one.
            if least <= 0:
                raise ValueError(_SADDLE)
        if found:
            self.low_rank, self._near_inverse = found, found.times

    def _product(self, v: Vector) -> Vector:
        if not self.space.max_abs(image := self.H(v)) < math.inf:
            raise ValueError("The Hessian at x is not finite (NaN or infinity).")
        return image

    # The proof that H is positive definite.

    @cached_property
    def _rounding(self) -> float:
        return self.H.resolution * (self._curvature.norm or 1.0)

    @property
    def _doubt(self) -> float:
        """Beside a curve of minimisers, the gradient that is left gives curvature of up to this size."""
        explained = explained_curvature(self._curvature.space, self._problem.start)
        return max(_MARGIN * self._rounding, min(explained, WEAK * self._curvature.norm))

    def _certify(self) -> None:
        curvature, limit = self._curvature, iteration_limit(self.space.n)
        try:
            found = curvature.certify(-self._rounding, limit, measures=True, needs_inverse=True)
        except Indefinite:
            raise self._refusal() from None
        if found.evidence == "incomplete":
            raise self._unsolved()
        if found.evidence == "proved":  # PETSc has factorised, and need not do so for each solve.
            self._near_inverse = curvature.inverse
        if found.inverse_norm * self._doubt > 1:
            self._check_weakest(self._response())

    def _response(self) -> Vector:
        """The solution for a random vector leans towards the direction of least curvature."""
        roots = self._curvature.space.roots
        return self.solve(self.space.random() * (1.0 if roots is None else roots))

    def _check_weakest(self, v: Vector) -> None:
        """Refuse H if its curvature along v is only rounding, or would vanish at the exact minimiser."""
        space, problem = self._curvature.space, self._problem
        v = v / space.max_abs(v)
        curvature = space.dot(v, self.H(v))
        quotient = curvature / space.dot(v, space.mass(v))
        if not quotient > self._rounding:
            raise self._singular(v)
        if quotient < self._doubt:
            x, f = problem.objective.value_along(problem.start, -self.solve(problem.start.projected))
            if math.isfinite(f):
                there = problem.hessian(self._source, replace(problem.objective.point(x, f), held=None), x)
                if abs(space.dot(v, there(v))) < _COLLAPSE * curvature:
                    raise self._singular(v)

    def _refusal(self) -> ValueError:
        """H is not positive definite. It is singular if a slight shift makes it so."""
        curvature = self._curvature
        try:
            curvature.certify(self._doubt, iteration_limit(self.space.n))
            roots = curvature.space.roots  # In the scaled space, every unknown gets an equal share.
            v = self.space.random() / (1.0 if roots is None else roots)
            for _ in range(2):
                v = curvature.solve(curvature.space.mass(v), self._doubt, SolveTolerances(_UNSOLVED)).vector
        except Indefinite:
            return ValueError(_SADDLE)
        return self._singular(v)

    def _singular(self, v: Vector) -> ValueError:
        moving = np.flatnonzero(abs(v) >= self.space.max_abs(v) / _MARGIN)
        named = ", ".join(map(str, moving[:_NAMED])) + f" and {moving.size - _NAMED} more" * (
            moving.size > _NAMED
        )
        where = "" if self.space.comm.distributed else f" that moves the unknowns {named}"
        crude = " Differences of the gradient resolve only a small range of curvatures, so try hess or hessp."
        return ValueError(
            f"The Hessian is singular at x: f is flat along a direction{where}. "
            f"{_GAUGE}{crude * (not self._source.is_given)}"
        )

    def _unsolved(self) -> ValueError:
        return ValueError(
            "CG could not solve with the Hessian at x, which is singular or ill-conditioned. Pass precond, "
            f"or a sparse matrix as hess. f may also be flat along some direction. {_GAUGE}"
        )

    # Solving.

    def solve(self, b: Vector) -> Vector:
        """H⁻¹b, to the accuracy of the products."""
        space, wanted, curvature = self.space, SolveTolerances(TIGHT), self._curvature
        if not space.max_abs(b := space.confine(b)):
            return np.zeros(b.size)
        is_tiny = space.n <= SMALL and self._is_small and not self.low_rank
        if self.factored or is_tiny or isinstance(self.H.matrix, np.ndarray):
            return self.factorise().times(b)
        try:
            if near := self._near_inverse:
                system = System(curvature.space, self.H, 0.0, self._problem.start.x)
                solution = solved(system, b, wanted, near, iteration_limit(space.n))
            else:
                solution = curvature.solve(b, 0.0, wanted)
        except Indefinite:
            raise self._refusal() from None
        if not solution.residual <= _UNSOLVED + _MARGIN * self.H.noise:
            raise self._unsolved()
        return solution.vector

    def solve_once(self, b: Vector) -> Vector:
        """The same without `prepare`, at the answer of a run. Only the solution is checked."""
        if self.space.max_abs(v := self.solve(b)):
            self._check_weakest(v)
        return v

    def gaussian(self) -> Gaussian | None:
        """What gives variances without further products with H, if anything can."""
        return self.low_rank or (self.factorise() if self.may_factorise else None)


def _has_entries(A: Operator) -> bool:
    return sparse.issparse(A.matrix) or isinstance(A.matrix, np.ndarray)
