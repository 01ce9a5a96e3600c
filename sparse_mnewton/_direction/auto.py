"""`linear_solver="auto"`: the solver that is predicted to be cheapest, reconsidered at every step.

Costs are counted, never timed, so that a run repeats exactly. Their unit is the work of one entry in a
sparse product. Plain CG needs no set-up and goes first. Multigrid or a factorisation is bought once CG has
shown that it would cost more, and CG returns whenever a large shift makes the system easy.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._operator import Operator
from .._space import Space
from .._types import SMALL, Vector
from .amg import AmgSolver
from .cg import BadPreconditioner, ConjugateGradients, iteration_limit, probe
from .cholmod import CholmodSolver, has_cholmod, is_narrow
from .dense import DenseSolver
from .fill import Fill, envelope
from .iterative import CgSolver, jacobi
from .memory import TooLarge
from .reuse import SETUP_ITERATIONS
from .sparse_direct import SparseDirectSolver
from .superlu import SuperLuSolver
from .system import DirectSolver, Goal, LinearSolver, Solution, System

_DENSE_FROM_PRODUCTS = 1000  # unknowns, up to which n products may replace a CG that needs more
_CALL = 2e4  # Python's share of one iteration
_CYCLE = 7.0  # a multigrid iteration, in plain ones
_ANALYSIS = 120.0  # ordering and counting, in plain iterations


class AutoSolver(LinearSolver):
    def __init__(self, near_nullspace: Vector | None) -> None:
        self._cg, self._dense, self._amg = CgSolver(), DenseSolver(), AmgSolver(near_nullspace)
        self._has_modes = near_nullspace is not None
        self._direct: SparseDirectSolver | None = None
        self._fill: Fill | None = None
        self._current: LinearSolver = self._cg
        self._strong: LinearSolver | None = None  # what replaces CG when CG is too slow
        self._strong_cost = math.inf  # of its last solve
        self._amg_open = self._direct_open = True
        self._narrow: bool | None = None
        self._cg_spent = 0.0
        self._optimism = 1.0  # by how much CG has overrun its forecasts
        self._reuse_pause = 0

    @property
    def name(self) -> str:  # type: ignore[override]
        return self._current.name

    @property
    def inverse(self) -> Any:  # type: ignore[override]
        return self._current.inverse

    def prepare(self, hessian: Operator, space: Space) -> None:
        if self._strong is self._dense:
            hessian.to_dense(space.n)

    def solve(self, system: System, b: Vector, goal: Goal) -> Solution:
        if self._wants_dense(system):
            return self._use(self._dense).solve(system, b, goal)
        if not system.has_entries:
            return self._solve_from_products(system, b, goal)
        self._look_at(system)
        if solution := self._try_cg(system, b, goal):
            return solution
        if self._strong is self._amg and (solution := self._try_amg(system, b, goal)):
            return solution
        if self._strong is not self._amg and (solution := self._try_factor(system, b, goal)):
            return solution
        return self._use(self._strong or self._cg).solve(system, b, goal)

    def certify(self, system: System, effort: int) -> Solution | None:
        if self._wants_dense(system):
            return self._use(self._dense).certify(system, effort)
        if system.has_entries:
            self._look_at(system)
            if self._strong is None:
                limit = min(effort, int(2 * _ANALYSIS)) if self._direct_open else effort
                solution, finished = self._probe(system, jacobi(system), limit)
                if finished or limit == effort:
                    return solution
                self._buy(system, math.inf)
        elif self._may_densify(system):
            solution, finished = self._probe(system, None, 2 * system.space.n + 10)
            return solution if finished else self._dense.certify(system, effort)
        if system.has_entries and isinstance(self._strong, DirectSolver):
            try:
                return self._use(self._strong).certify(system, effort)
            except TooLarge:
                self._give_up_factor()
        return self._use(self._strong if self._strong and system.has_entries else self._cg).certify(
            system, effort
        )

    def _use(self, solver: LinearSolver) -> LinearSolver:
        self._current = solver
        return solver

    def _probe(self, system: System, precondition: Any, limit: int) -> tuple[Solution | None, bool]:
        self._use(self._cg)
        try:
            return probe(system, precondition, limit)
        except BadPreconditioner:
            return None, False

    # Dense matrices and products.

    def _wants_dense(self, system: System) -> bool:
        matrix, n = system.hessian.matrix, system.space.n
        if sparse.issparse(matrix):
            return n <= SMALL or (n <= 5 * SMALL and matrix.nnz > n * n / 20)
        return isinstance(matrix, np.ndarray)

    def _may_densify(self, system: System) -> bool:
        return system.space.n <= _DENSE_FROM_PRODUCTS and not (system.space.distributed or system.space.metric)

    def _solve_from_products(self, system: System, b: Vector, goal: Goal) -> Solution:
        if not self._may_densify(system):
            return self._use(self._cg).solve(system, b, goal)
        self._use(self._cg)
        cg = ConjugateGradients(system, b, goal)
        if cg.run(system.space.n + 2):
            return cg.solution()
        self._strong = self._dense
        return self._use(self._dense).solve(system, b, goal)

    # Sparse matrices.

    def _look_at(self, system: System) -> None:
        """A narrow band needs no ordering, so its factor is known to be cheap from the start."""
        matrix = system.hessian.matrix
        self._iteration = matrix.nnz + 3.0 * matrix.shape[0] + _CALL
        if self._narrow is None:
            self._narrow = is_narrow(matrix, envelope(matrix))
            if self._narrow or matrix.shape[0] <= 10 * SMALL:
                self._amg_open = False

    def _try_cg(self, system: System, b: Vector, goal: Goal) -> Solution | None:
        """Plain CG, for as long as it looks cheaper than the alternative."""
        forecast = self._optimism * math.sqrt(system.condition) * math.log(2 / goal.tol) / 4
        if self._strong and not (system.shift > 0 and forecast * self._iteration < self._strong_cost):
            return None
        self._use(self._cg)
        cg, limit = ConjugateGradients(system, b, goal, jacobi(system)), iteration_limit(system.space.n)
        if self._strong:
            if cg.run(self._strong_cost / self._iteration + 2):
                return cg.solution()
            self._optimism *= 2
            return None
        while not cg.run(min(limit, 1.3 * cg.iterations + 10)) and cg.iterations < limit:
            low, high = cg.ritz_values()
            # What CG has cost is the best guess at what is left, unless its Ritz values foretell more.
            outlook = max(self._cg_spent + cg.iterations, 2 * math.sqrt(high / max(low, 1e-16 * high)))
            if self._buy(system, outlook * self._iteration):
                return None
        self._cg_spent += max(cg.iterations - 2 * _CYCLE, 0)
        return cg.solution()

    def _buy(self, system: System, outlook: float) -> bool:
        """Take up multigrid or a factorisation, if it costs less than `outlook`."""
        if self._amg_open:
            if outlook < SETUP_ITERATIONS * _CYCLE * self._iteration:
                return False
            if self._has_modes or _is_like_diffusion(system.hessian.matrix):
                self._strong = self._amg
                return True
            self._amg_open = False
        return self._buy_factor(system, outlook)

    def _buy_factor(self, system: System, outlook: float) -> bool:
        cheap = self._narrow or system.space.n <= 10 * SMALL
        if not self._direct_open or outlook < (30 if cheap else _ANALYSIS) * self._iteration:
            return False
        if self._fill is None:
            self._direct = CholmodSolver() if has_cholmod() else SuperLuSolver()
            try:
                self._fill = self._direct.predict(system)
            except MemoryError:
                self._give_up_factor()
                return False
        if 2 * self._factor_cost() > outlook:
            return False
        self._strong = self._direct
        return True

    def _give_up_factor(self) -> None:
        self._direct, self._direct_open = None, False
        self._strong, self._current = None, self._cg

    def _factor_cost(self) -> float:
        assert self._fill is not None and self._direct is not None
        return self._direct.slowness * (20 * self._fill.entries + self._fill.flops / 30) + 10 * _CALL

    def _try_amg(self, system: System, b: Vector, goal: Goal) -> Solution | None:
        self._use(self._amg)
        before, limit = self._amg.work, 20.0 + 10 * -math.log10(goal.tol)
        while True:
            solution = self._amg.solve(system, b, goal, limit if self._direct_open else math.inf)
            self._strong_cost = (self._amg.work - before) * _CYCLE * self._iteration
            if (
                solution.cut
                or solution.residual <= goal.tol
                or not self._direct_open
                or limit > iteration_limit(b.size)
            ):
                return solution
            if self._buy_factor(system, 4 * self._strong_cost):
                self._amg.close()
                self._amg_open = False
                return None
            self._strong, limit = self._amg, 4 * limit

    def _try_factor(self, system: System, b: Vector, goal: Goal) -> Solution | None:
        """The old factor as a preconditioner where that is likely to be cheaper, or else a new one."""
        direct = self._strong
        if not isinstance(direct, SparseDirectSolver) or self._fill is None:
            return None
        self._use(direct)
        self._strong_cost = self._factor_cost()
        affordable = self._strong_cost / (self._iteration + 3 * self._fill.entries) / 2
        self._reuse_pause -= 1
        if direct.inverse and affordable >= 3 and self._reuse_pause < 0:
            cg = ConjugateGradients(system, b, replace(goal, tol=min(goal.tol, 0.1)), direct.inverse)
            if cg.run(affordable):
                return cg.solution()
            self._reuse_pause = 1
        try:
            return direct.solve(system, b, goal)
        except MemoryError:
            self._give_up_factor()
            return None


def _is_like_diffusion(matrix: sparse.csr_array) -> bool:
    """Whether constants are nearly in the null space of most rows, as classical multigrid assumes."""
    diagonal = matrix.diagonal()
    return bool(np.mean(np.abs(matrix @ np.ones(diagonal.size)) < 0.25 * diagonal) > 0.7)
