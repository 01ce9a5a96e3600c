"""`linear_solver="auto"` on a sparse matrix: the solver predicted to be cheapest, at every step.

Plain CG needs no set-up and goes first. Multigrid or a factorisation is bought once CG has shown that it
would cost more, and CG returns whenever the eigen stage says that the system has become easy.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from .._base.types import SMALL, Vector
from .amg import AmgSolver
from .cg import ConjugateGradients, iteration_limit, probe
from .cholmod import best_factoriser, is_narrow
from .costs import Costs
from .fill import Fill, envelope
from .iterative import CgSolver, jacobi
from .system import Dispatcher, Goal, LinearSolver, Solution, System


class SparseAutoSolver(Dispatcher):
    def __init__(self, near_nullspace: Vector | None) -> None:
        self._cg, self._amg = CgSolver(), AmgSolver(near_nullspace)
        self.current = self._cg
        self._has_modes = near_nullspace is not None
        self._strong: LinearSolver | None = None  # what has been bought
        self._strong_cost = 0.0  # of its last solve
        self._fill: Fill | None = None
        self._narrow: bool | None = None
        self._may_coarsen = self._may_factorise = True
        self._cg_excess = 0.0  # what CG has cost beyond a strong solver's likely price
        self._optimism = 1.0  # by how much CG has overrun its forecasts
        self._reuse_pause = 0

    def solve(self, system: System, b: Vector, goal: Goal) -> Solution:
        costs = Costs.of(system)
        if self._strong is None and system.space.n <= 10 * SMALL:
            self._buy_factor(system, costs, 100 * costs.iteration)  # exact steps also save iterations
        for attempt in (self._try_cg, self._try_amg, self._try_factor):
            if solution := attempt(system, costs, b, goal):
                return solution
        self.current = self._cg
        return self._cg.solve(system, b, goal)

    def certify(self, system: System, effort: int) -> Solution | None:
        costs, self.current = Costs.of(system), self._cg
        if self._strong is None:
            limit = min(
                effort, int(costs.hierarchy / costs.iteration * (0.2 if self._is_narrow(system) else 2))
            )
            solution, finished = probe(system, jacobi(system), limit)
            if finished:
                return solution
            self._buy(system, costs, max(effort * costs.iteration, 2 * costs.hierarchy))
        self.current = self._strong or self._cg
        try:
            return self.current.certify(system, effort)
        except MemoryError:
            self._give_up_factor()
            return self._cg.certify(system, effort)

    # The three ways to solve. Each returns None to pass the system on.

    def _try_cg(self, system: System, costs: Costs, b: Vector, goal: Goal) -> Solution | None:
        if self._strong:
            if self._strong is not self._amg and system.shift == 0:
                return None
            affordable = self._strong_cost / costs.iteration
            if 3 + self._optimism * math.sqrt(system.condition) * math.log(2 / goal.tol) / 2 > affordable:
                return None
        self.current = self._cg
        cg, limit = (
            ConjugateGradients(system, b, goal, jacobi(system, goal.trusted)),
            iteration_limit(system.space.n),
        )
        if self._strong:
            if cg.run(affordable):
                return cg.solution()
            self._optimism *= 3
            return None
        while not cg.run(min(limit, 1.3 * cg.iterations + 10)) and cg.iterations < limit:
            low, high = cg.ritz_values()
            # What CG has cost is the best guess at what is left, unless its Ritz values foretell more.
            foretold = (2 if system.shift else 5) * math.sqrt(high / max(low, 1e-16 * high))
            outlook = max(foretold, cg.iterations + self._cg_excess / costs.iteration) * costs.iteration
            if self._buy(system, costs, outlook):
                return None
        self._cg_excess += max(cg.iterations * costs.iteration - 3 * costs.cycle, 0)
        return cg.solution()

    def _try_amg(self, system: System, costs: Costs, b: Vector, goal: Goal) -> Solution | None:
        limit = 20 - 10 * math.log10(goal.tol)
        while self._strong is self._amg:
            self.current, before = self._amg, self._amg.work
            solution = self._amg.solve(system, b, goal, limit if self._may_factorise else math.inf)
            spent = (self._amg.work - before) * costs.cycle
            self._strong_cost = costs.cycle * (1 - 1.5 * math.log10(goal.tol))
            if solution.finished or not self._may_factorise:
                return solution
            if self._buy_factor(system, costs, 4 * spent):
                self._amg.close()
            elif limit >= iteration_limit(b.size):
                return solution
            limit *= 4
        return None

    def _try_factor(self, system: System, costs: Costs, b: Vector, goal: Goal) -> Solution | None:
        """The old factor as a preconditioner where that is likely to be cheaper, or else a new one."""
        if self._strong is None or self._fill is None:
            return None
        self.current = direct = self._strong
        self._strong_cost = costs.factor(self._fill, self._direct.slowness)
        affordable = self._strong_cost / costs.old_factor(self._fill) / 2
        self._reuse_pause -= 1
        if direct.inverse and affordable >= 3 and self._reuse_pause < 0:
            cg = ConjugateGradients(system, b, replace(goal, tol=min(goal.tol, 0.1)), direct.inverse)
            if cg.run(affordable):
                return cg.solution()
            self._reuse_pause = 2
        try:
            return direct.solve(system, b, goal)
        except MemoryError:
            self._give_up_factor()
            return None

    # Buying a strong solver, if it costs less than the `outlook` without it.

    def _buy(self, system: System, costs: Costs, outlook: float) -> bool:
        if outlook < costs.analysis(narrow=True):
            return False
        if self._may_coarsen and not self._is_narrow(system):
            if outlook < 2 * costs.hierarchy:
                return False
            if self._has_modes or _is_like_diffusion(system.hessian.matrix):
                self._strong = self._amg
                return True
            self._may_coarsen = False
        return self._buy_factor(system, costs, outlook)

    def _buy_factor(self, system: System, costs: Costs, outlook: float) -> bool:
        narrow = self._is_narrow(system)
        if not self._may_factorise or outlook < costs.analysis(narrow) * (1 if narrow else 2):
            return False
        if self._fill is None:
            self._direct = best_factoriser()
            try:
                self._fill = self._direct.predict(system)
            except MemoryError:
                self._may_factorise = False
                return False
        if 2 * costs.factor(self._fill, self._direct.slowness) > outlook:
            return False
        self._strong, self._strong_cost = self._direct, 0.0
        return True

    def _give_up_factor(self) -> None:
        self._direct = best_factoriser()  # drops the old one's memory
        self._strong, self._fill, self.current, self._may_factorise = None, None, self._cg, False

    def _is_narrow(self, system: System) -> bool:
        if self._narrow is None:
            self._narrow = is_narrow(system.hessian.matrix, envelope(system.hessian.matrix))
        return self._narrow and self._may_factorise


def _is_like_diffusion(matrix: sparse.csr_array) -> bool:
    """Whether constants are nearly in the null space of most rows, as classical multigrid assumes."""
    diagonal = matrix.diagonal()
    return bool(np.mean(np.abs(matrix @ np.ones(diagonal.size)) < 0.25 * diagonal) > 0.7)
