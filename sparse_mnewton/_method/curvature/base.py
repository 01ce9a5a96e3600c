"""What all forms of the Hessian share."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ..._base.derived import plus_diagonal, restricted
from ..._base.operator import Operator
from ..._base.status import Evidence
from ..._base.types import EPS, SMALL, LinearMap, Mask, Vector
from ..._direction.system import Solution, SolveTolerances, System
from ..._eigen.geodesic import Pair
from ..._problem.scaling import within_range
from ..lbfgs import Lbfgs
from ..workspace import Workspace

CLEAR_OF_SHIFT = 10  # Unless λmin exceeds this multiple of a certificate's shift, H may be singular.


@dataclass(frozen=True)
class Certificate:
    """A search has shown no negative curvature."""

    evidence: Evidence
    inverse_norm: float = math.inf  # This estimates ‖H⁻¹‖, if that was asked for and H is not singular.


class Curvature(ABC):
    """H, with the space in which it is shifted. That space's metric D is I, the user's M, or a scaling.

    Eigenvalues are those of the pencil (H, D). Those of H itself go to the workspace, for the result.
    """

    has_cheap_products: bool  # They need no call of the user's functions, so some may be spent on a chance.

    def __init__(self, workspace: Workspace, H: Operator, x: Vector, memory: Lbfgs) -> None:
        self._workspace, self._problem, self._memory, self._x = workspace, workspace.problem, memory, x
        self.H, self.space = H, self._problem.space.on_face(H.free)
        self._solver = workspace.linear.solver_for(H)
        self.mode: Pair | None = None  # This is the direction of least curvature that is known.
        self.is_for_test = False
        self._highest = math.nan
        self._is_equilibrated = False
        self._is_solved = False  # The solver's factor or hierarchy, if it has one, is of this Hessian.

    def __call__(self, v: Vector) -> Vector:
        return self.H(v)

    def on_face(self, free: Mask, added: Vector | None = None, keeps_scaling: bool = True) -> "Curvature":
        """The same Hessian among other unknowns, with a diagonal `added`."""
        whole = self.H.whole or self.H
        H = restricted(whole, free, self.space) if self.space.comm.any(not free.all()) else whole
        for diagonal in (self.H.added, added):
            H = H if diagonal is None else plus_diagonal(H, diagonal)
        other = type(self)(self._workspace, H, self._x, self._memory)
        other.is_for_test = self.is_for_test
        if keeps_scaling:
            other.space, other._highest, other._is_equilibrated = (
                self.space.on_face(H.free),
                self._highest,
                True,
            )
        return other

    # The scaling and the eigenvalues.

    def equilibrate(self, least: Vector | float = 0.0, thorough: bool = False) -> None:
        """Let D even out H's rows if they differ, with the `least` diagonal. Only the first call counts."""
        if self._is_equilibrated or self.space.has_user_metric:
            return
        self._is_equilibrated = True
        with self._problem.timings.stage("eigen"):
            weights = self._scaling(thorough)
        if weights is not None:
            self.space = self.space.weighted(within_range(np.maximum(weights, least), self.space))
            self.mode, self._highest = None, math.nan

    @property
    def is_scaled(self) -> bool:
        return self.space.metric is not None and not self.space.has_user_metric

    @property
    def norm(self) -> float:
        """A rough lower bound on ‖H‖."""
        if math.isnan(self._highest):
            with self._problem.timings.stage("eigen"):
                self._highest = self._largest_quotient()
        return max(self._highest, abs(self.mode.value) if self.mode else 0.0)

    def lowest(
        self,
        iterations: int | None = None,
        start: Vector | None = None,
        noise: float = 0.0,
        rtol: float = 0.0,
        uses_factor: bool = True,
    ) -> Pair:
        """The least Rayleigh quotient after so many more iterations of the geodesic CG, or after a few.

        It starts from the last eigenvector by default, with that much noise, and a factor preconditions it.
        """
        p, eigen, inverse = (
            self._problem.parameters,
            self._workspace.eigen,
            self.inverse if uses_factor else None,
        )
        if iterations is None:
            iterations = p.look if eigen.is_warm or start is not None else p.first_look
        # Past the products' own error, the recurrences would drift to values that H does not have.
        atol = self.H.resolution * self.norm if iterations > SMALL and not inverse else 0.0
        with self._problem.timings.stage("eigen"):
            return self._kept(eigen.lowest(self.H, self.space, iterations, start, noise, inverse, rtol, atol))

    def lowest_by_fallback(self, witness: Vector | None, converges: bool) -> Pair:
        """The same by LOBPCG, from the vector that has proved the geodesic CG wrong if there is one."""
        with self._problem.timings.stage("eigen"):
            return self._kept(
                self._workspace.eigen.fall_back(self.H, self.space, witness, self.norm, converges)
            )

    def note(self, v: Vector, quotient: float) -> None:
        """Record the Rayleigh quotient of H itself along v, given that of the pencil."""
        if self.is_scaled:
            vDv, vv = self.space.dots((v, self.space.mass(v)), (v, v))
            quotient *= vDv / (vv or math.nan)
        if self.H.added is None:
            self._workspace.note(quotient)

    def report_lowest(self) -> None:
        """Improve the result's λmin with a factor of this Hessian. In a large problem, one solve must do."""
        self._is_solved = True
        self.lowest(1 if self.space.n > SMALL * CLEAR_OF_SHIFT else self._problem.parameters.look)

    def _kept(self, pair: Pair) -> Pair:
        if self.mode is None or pair.value <= self.mode.value:
            self.mode = pair
            self.note(pair.vector, pair.value)
        return self.mode

    def _largest_quotient(self) -> float:
        pair = self._workspace.eigen.highest(self.H, self.space)
        self.note(pair.vector, pair.value)
        return abs(pair.value)

    @property
    def inverse(self) -> LinearMap | None:
        """A factor or hierarchy of this Hessian. It knows nothing of the face, and may leak out of it."""
        inverse, confine = self._solver.inverse if self._is_solved else None, self.space.confine
        return inverse and (lambda b: confine(inverse(confine(b))))

    # Solving and certifying.

    def solve(self, b: Vector, shift: float, wanted: SolveTolerances) -> Solution:
        """Solve (H + shift·D) d = b on the face, or raise Indefinite."""
        problem, self._is_solved, before = self._problem, False, self._problem.products
        with problem.timings.stage("direction"):
            solution = self._solve(self.space.confine(b), shift, wanted)
        self._learn_from(solution)
        self._workspace.was_hard = solution.cut or problem.products - before > problem.parameters.hard
        return (
            solution if self.H.free is None else replace(solution, vector=self.space.confine(solution.vector))
        )

    def certify(
        self, shift: float, effort: int, measures: bool = False, needs_inverse: bool = False
    ) -> Certificate:
        """Raise Indefinite unless H + shift·D appears positive definite, within that many products.

        If it `measures`, it estimates ‖H⁻¹‖. If it `needs_inverse`, it takes no short cut past the solver.
        """
        space, self._is_solved = self.space, False
        with self._problem.timings.stage("eigen"):
            solution = self._certify(shift, effort)
            response = None
            if solution is None:
                self.report_lowest()
                if measures and (inverse := self.inverse):
                    response = inverse(space.random() * (1.0 if space.roots is None else space.roots))
            else:
                self._learn_from(solution)
                response = solution.vector if solution.finished else None
        evidence = self._proof if solution is None else "likely" if solution.finished else "incomplete"
        if response is None or not measures:
            return Certificate(evidence)
        # The solution for a standard normal vector is about as long as the inverse's Frobenius norm.
        if space.has_user_metric:
            return Certificate(evidence, math.sqrt(space.dot(response, response)))
        norm = space.norm(response)
        return Certificate(evidence, norm if CLEAR_OF_SHIFT * norm * shift < 1 else math.inf)

    @property
    def _proof(self) -> Evidence:
        """What a proof about this matrix is worth. Differences give only an estimate of H."""
        return "likely" if self.H.noise > EPS else "proved"

    def _learn_from(self, solution: Solution) -> None:
        self._is_solved = True
        if solution.spectrum and self.H.added is None:
            self._highest = float(np.fmax(self._highest, abs(solution.spectrum[1])))
            if not self.is_scaled:
                self._workspace.note(*solution.spectrum)

    def _system(self, shift: float) -> System:
        workspace, low = self._workspace, self.mode.value + shift if self.mode else 0.0
        condition = (self.norm + shift) / low if shift and low > 0 else math.inf
        return System(self.space, self.H, shift, self._x, condition, workspace.linear.tally, workspace.costs)

    # What depends on the form.

    def _solve(self, b: Vector, shift: float, wanted: SolveTolerances) -> Solution:
        return self._solver.solve(self._system(shift), b, wanted)

    def _certify(self, shift: float, effort: int) -> Solution | None:
        return self._solver.certify(self._system(shift), effort)

    def has_negative_diagonal(self) -> bool:
        """Whether it is plain, at no cost, that a shift is needed."""
        return False

    def bound_on_lowest(self) -> float:
        """The least Rayleigh quotient that is known, which bounds λmin from above."""
        return (self.mode or self.lowest()).value

    def concave_unknowns(self, candidates: Mask, effort: int) -> Mask:
        """One of the candidates with a negative diagonal entry, if that many products can find one."""
        whole, comm, found = self.H.whole or self.H, self.space.comm, np.zeros_like(candidates)
        indices = np.flatnonzero(candidates)
        if whole.matrix is not None:  # The least entry is the only one to try.
            indices = indices[np.argsort(whole.diagonal[indices])[:1]]
        # The ranks try one unknown each at a time.
        for k in range(min(int(comm.max(indices.size)), effort)):
            self.space.clock.poll()
            unit = np.zeros(candidates.size)
            unit[indices[k : k + 1]] = 1
            if self.space.anywhere(found := unit * whole(unit) < 0):
                break
        return found

    def allow_for_rounding(self) -> bool:
        """Let later factorisations allow for a singular H. Return whether that changes anything."""
        return False

    def fit_differences(self) -> None:  # noqa: B027
        """Fit the steps of any differences to H's rows, which a metric otherwise leaves unmeasured."""

    @abstractmethod
    def for_step(self, damping: float, g: Vector, radius: float) -> "Curvature":
        """The curvature that a step should use. The diagonal |g| / radius would hold it to that radius."""

    @abstractmethod
    def solve_with_barrier(self, free: Mask, barrier: Vector, b: Vector) -> Vector:
        """Solve on that face with a diagonal added, which may be far larger than H."""

    @abstractmethod
    def rough_diagonal(self) -> Vector:
        """Positive weights that resemble the diagonal of H, off the face too."""

    @abstractmethod
    def _scaling(self, thorough: bool) -> Vector | None:
        """D, or None for I. The stopping test needs a `thorough` look, which overlooks no small row."""
