"""`linear_solver="auto"` on a sparse matrix: the solver predicted to be cheapest, at every step.

Plain CG needs no set-up and goes first. The solver switches to multigrid or a factorisation once CG has shown
that it would cost more, with the further Newton steps that its rough solves cause. CG returns whenever a
shift has made the system easy.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from .._base.operator import Operator
from .._base.types import EPS, Vector
from .amg import AmgSolver
from .cg import SLACK, ConjugateGradients, iteration_limit, probe
from .cholmod import best_factoriser, is_narrow
from .costs import Costs
from .fill import Fill, envelope
from .iterative import CgSolver, jacobi
from .modes import MOST, NEARLY, NearNullspace
from .system import Dispatcher, LinearSolver, Solution, SolveTolerances, System

# What an exact solve saves.
_SAVING = 3.0  # One exact step, with the L-BFGS steps that its factor serves, does the work of this many.
_PATIENCE = 4  # Rough steps make a run long, so an exact one is credited with one for every so many taken.
_CALM = 3  # Accuracy pays once this many systems in a row have needed no shift and met no radius.
_AHEAD, _AHEAD_UNEVEN = 2, 20  # This many steps are expected at the start.
_UNEVEN = 1e3  # A diagonal that varies more marks a hard problem, on which a small residual means little.
_FACES = 5  # A step within bounds has this many. Each needs its own factor, while CG starts from the last.
_TINY, _TINY_ITERATIONS = 1000, 100  # Up to this size, Python's overhead prices CG at that many iterations.

# What CG has yet to cost.
_REVIEW = 1.3  # Its work grows by this factor between forecasts.
# This many solves of √cond iterations are expected. The condition of a shifted system will not last.
_SOLVES_LEFT, _SOLVES_LEFT_SHIFTED = 5, 2
_START_UP = 3  # Any solve takes this many iterations or V-cycles.
_OVERRUN = 3  # After a forecast has failed, later ones are raised by this factor.
_NARROW_TEST = 0.2  # Where a factor is cheap, the final test spends this share of a hierarchy's cost on CG.
_SAFETY = 2  # A switch must win by this factor, as its cost is better known than its benefit.

# What multigrid may cost.
_CYCLES_PER_DIGIT, _CYCLES_PER_DIGIT_AT_WORST = 1.5, 10
_RETRY = 4  # Its allowance grows by this factor, for as long as a factorisation would cost more.
_POSITIVE = 0.25  # In diffusion, the positive couplings sum to less than this share of the diagonal.
# On a vector field with modes, CG gives way after this many iterations, as its count grows with the mesh.
_BEFORE_MODES = 20
_CYCLES_WITH_MODES = 25  # A Newton step on such a field takes about this many V-cycles.


class SparseAutoSolver(Dispatcher):
    def __init__(self, near_nullspace: NearNullspace) -> None:
        self._cg, self._amg = CgSolver(), AmgSolver(near_nullspace)
        self.current = self._cg
        self._near_nullspace, self._has_sought_modes = near_nullspace, False
        self._strong: LinearSolver | None = None  # multigrid or a factorisation, once one has been chosen
        self._strong_cost = 0.0  # of its last solve
        self._fill: Fill | None = None
        self._narrow: bool | None = None
        self._may_coarsen = self._may_factorise = True
        self._cg_excess = 0.0  # what CG has cost beyond a strong solver's likely price
        self._optimism = 1.0  # by how much CG has overrun its forecasts
        self._rough_steps, self._rough_cost, self._calm = 0, 0.0, _CALM

    def solve(self, system: System, b: Vector, wanted: SolveTolerances) -> Solution:
        costs = system.costs
        self._calm = 0 if system.shift else self._calm + 1
        if self._strong is None and system.space.n <= _TINY:
            self._switch_to_factor(system, costs, _TINY_ITERATIONS * costs.iteration)
        if self._strong is None and wanted.radius < math.inf:  # else CG is exact too
            self._switch_for_accuracy(system, costs)
        for attempt in (self._try_cg, self._try_amg, self._try_factor):
            if solution := attempt(system, costs, b, wanted):
                return solution
        self.current = self._cg
        return self._cg.solve(system, b, wanted)

    def certify(self, system: System, effort: int) -> Solution | None:
        costs, self.current = system.costs, self._cg
        if self._strong is None:
            budget = costs.hierarchy * (_NARROW_TEST if self._is_narrow(system) else _SAFETY)
            solution, finished = probe(system, jacobi(system), min(effort, int(budget / costs.iteration)))
            if finished:
                return solution
            self._switch(system, costs, max(effort * costs.iteration, _SAFETY * costs.hierarchy))
        self.current = self._strong or self._cg
        try:
            return self.current.certify(system, effort)
        except MemoryError:
            self._give_up_factor()
            return self._cg.certify(system, effort)

    # The three ways to solve. Each returns None to pass the system on.

    def _try_cg(self, system: System, costs: Costs, b: Vector, wanted: SolveTolerances) -> Solution | None:
        if self._strong:
            if self._strong is not self._amg and (self._calm >= _CALM or self._strong_cost < costs.step):
                return None
            affordable = self._strong_cost / costs.iteration
            foretold = math.sqrt(system.condition) * math.log(2 / wanted.tol) / 2
            if _START_UP + self._optimism * foretold > affordable:
                return None
        self.current = self._cg
        cg = ConjugateGradients(system, b, wanted, jacobi(system, abs(b) / wanted.radius))
        if self._strong:
            if cg.run(affordable):
                return cg.solution()
            self._optimism *= _OVERRUN
            return None
        limit = iteration_limit(system.space.n)
        while not cg.run(min(limit, _REVIEW * cg.iterations + SLACK)) and cg.iterations < limit:
            if cg.iterations >= _BEFORE_MODES and self._switch_to_modes(system, costs):
                return None
            low, high = cg.ritz_values()
            # What CG has cost is the best guess at what is left, unless its Ritz values foretell more.
            foretold = (_SOLVES_LEFT_SHIFTED if system.shift else _SOLVES_LEFT) * math.sqrt(
                high / max(low, EPS * high)
            )
            outlook = max(foretold, cg.iterations + self._cg_excess / costs.iteration) * costs.iteration
            if self._switch(system, costs, outlook):
                return None
        self._cg_excess += max(cg.iterations * costs.iteration - _START_UP * costs.cycle, 0)
        solution = cg.solution()
        if solution.cut:
            self._calm = 0
        else:
            self._rough_steps += 1
            self._rough_cost += cg.iterations * costs.iteration
        return solution

    def _try_amg(self, system: System, costs: Costs, b: Vector, wanted: SolveTolerances) -> Solution | None:
        digits = -math.log10(wanted.tol)
        limit = 2 * SLACK + _CYCLES_PER_DIGIT_AT_WORST * digits
        while self._strong is self._amg:
            self.current, before = self._amg, system.tally.cost
            solution = self._amg.solve(system, b, wanted, limit if self._may_factorise else math.inf)
            spent = system.tally.cost - before
            self._strong_cost = costs.cycle * (1 + _CYCLES_PER_DIGIT * digits)
            if solution.finished or not self._may_factorise:
                return solution
            if self._switch_to_factor(system, costs, _RETRY * spent):
                self._amg.close()
            elif limit >= iteration_limit(b.size):
                return solution
            limit *= _RETRY
        return None

    def _try_factor(
        self, system: System, costs: Costs, b: Vector, wanted: SolveTolerances
    ) -> Solution | None:
        if self._strong is None or self._fill is None:
            return None
        self.current, self._strong_cost = self._strong, costs.factor(self._fill, self._direct.slowness)
        try:
            return self._strong.solve(system, b, wanted)
        except MemoryError:
            self._give_up_factor()
            return None

    # Switching to a strong solver, if it costs less than the `outlook` without it.

    def _switch(self, system: System, costs: Costs, outlook: float) -> bool:
        if outlook < costs.analysis(narrow=True):
            return False
        if self._may_coarsen and not self._is_narrow(system):
            if outlook < _SAFETY * costs.hierarchy:
                return False
            if self._near_nullspace.given is not None or _is_like_diffusion(system.hessian.matrix):
                self._strong = self._amg
                return True
            self._may_coarsen = False
        return self._switch_to_factor(system, costs, outlook)

    def _switch_to_modes(self, system: System, costs: Costs) -> bool:
        """Multigrid on modes that are given, or else found, unless a factor is cheaper on this mesh."""
        if self._has_sought_modes or system.space.n <= _TINY:
            return False
        self._has_sought_modes, hint = True, self._near_nullspace
        if hint.modes(system.hessian, system.x) is None:
            return False
        price = costs.hierarchy + _CYCLES_WITH_MODES * costs.cycle
        may_factorise = hint.given is None or self._is_narrow(system)
        if not (
            may_factorise
            and _is_factor_cheap(system, hint.width, price)
            and self._switch_to_factor(system, costs, math.inf)
        ):
            self._strong = self._amg
        return True

    def _switch_for_accuracy(self, system: System, costs: Costs) -> None:
        """A factor, if it costs less than the rough steps that it would save."""
        steps, diagonal = self._rough_steps, system.hessian.diagonal
        ahead = _AHEAD_UNEVEN if 0 < _UNEVEN * diagonal.min() < diagonal.max() else _AHEAD
        per_step = costs.step + self._rough_cost / max(steps, 1)
        worth = max(_SAVING, (steps + ahead) / _PATIENCE) * per_step - costs.step
        faces = _FACES if system.space.has_limits and not self._is_narrow(system) else 1
        self._switch_to_factor(system, costs, (steps + ahead) * per_step / faces, worth / faces)

    def _switch_to_factor(
        self, system: System, costs: Costs, outlook: float, worth: float | None = None
    ) -> bool:
        """The analysis must be repaid by the `outlook`, and one factorisation by what it is `worth`."""
        narrow = self._is_narrow(system)
        if not self._may_factorise or outlook < costs.analysis(narrow) * (1 if narrow else _SAFETY):
            return False
        if self._fill is None:
            self._direct = best_factoriser()

        def is_cheap(fill: Fill) -> bool:
            return costs.factor(fill, self._direct.slowness) <= (worth or outlook / _SAFETY)

        try:
            self._fill = self._direct.predict(replace(system, shift=0.0), is_cheap)
        except MemoryError:
            self._may_factorise = False
            return False
        if not is_cheap(self._fill):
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


def _is_factor_cheap(system: System, width: int, price: float) -> bool:
    """The graph of the nodes is analysed, which takes a small part of the time of the whole matrix."""
    graph, direct = system.hessian.matrix[::width, ::width], best_factoriser()

    def is_cheap(fill: Fill) -> bool:
        return (
            system.costs.factor(Fill(width**2 * fill.entries, width**3 * fill.flops), direct.slowness)
            <= price
        )

    try:
        return is_cheap(
            direct.predict(replace(system, hessian=Operator(graph.dot, graph), shift=0.0), is_cheap)
        )
    except MemoryError:
        return False


def _is_like_diffusion(matrix: sparse.csr_array) -> bool:
    """Whether most coupled rows sum to nearly zero, by negative couplings, as classical multigrid assumes.

    Elasticity's rows sum to zero too, but much of its coupling is positive.
    """
    diagonal = matrix.diagonal()
    if matrix.data.sum(where=matrix.data > 0) > (1 + _POSITIVE) * diagonal.sum():
        return False
    sums = matrix @ np.ones(diagonal.size)
    return bool(np.sum(np.abs(sums) < NEARLY * diagonal) > MOST * np.sum(sums != diagonal))
