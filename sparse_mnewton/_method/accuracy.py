"""How far a run goes before it asks the stopping test, and how accurately it then solves.

The test judges a step against the size of x. An offset inflates that size, and a quadratic gives no sign of
it. So a run resolves each unknown against a length that may be smaller: its distance from the start, or the
length over which f changes by its own size, whichever is greater. The second keeps a good start cheap.
"""

import math

import numpy as np

from .._base.types import FLAT, Vector
from .._direction.system import SolveTolerances
from .direction import Direction
from .problem import Problem
from .state import State
from .stopping.sizes import Sizes
from .stopping.stationarity import Demand

SAFETY = 0.1  # The target is this fraction of the gradient that would just pass, because step lengths vary.
RESTART = 1e-2  # A first step within this fraction of xtol suggests that the start is an earlier answer.
# The last step is solved until its error is the fraction xtol of the resolution, but no less than this one.
_LEAST_SHARE = 1e-5
_STALLED = 100  # Once no step makes any progress, a slow one passes within this multiple of the resolution.
_BY_VALUE = 0.03  # A constant in f inflates the second length, so the test is held to this fraction of it.
_ORDINARY = 100  # An unknown near zero counts as at most this multiple of the start's size, or of one.
_WITHOUT_LAST_STEP = 1e-3  # This multiplies xtol under the published rule, which omits the step that passes.


class Accuracy:
    def __init__(self, problem: Problem, state: State) -> None:
        self._problem, self._state, self._point = problem, state, state.point
        self.xtol = problem.options.xtol
        if problem.options.bounds_eigenvalues:
            self.xtol *= _WITHOUT_LAST_STEP

    def target_after(self, direction: Direction) -> float:
        """The gradient norm at which a step like this one would be negligible."""
        space, gtol = self._problem.space, self._problem.options.gtol
        if gtol is not None or direction.curvature:
            return gtol or 0.0
        lengths = self._resolution(Sizes(self._point.x, space), direction, 1.0)
        return SAFETY * self._point.gnorm / (space.max_abs(direction.vector / lengths) or math.inf)

    def demand(self, target: float) -> Demand:
        """What to ask of the test, if a gradient norm of `target` is expected to pass."""
        problem, state, point, progress = self._problem, self._state, self._point, self._state.progress
        # A first step may be the whole way to a minimiser whose size an offset hides, so it may need more.
        final = max(problem.options.xtol, _LEAST_SHARE)
        least = final / SAFETY if state.nit else final * SAFETY
        tol = min(max(final * target / (SAFETY * point.gnorm), least), problem.parameters.rough)
        radius = max(state.radius, SAFETY * problem.size_at(point))
        slack = _STALLED if progress.is_recovering or progress.noise else 0.0
        if progress.flat and progress.noise <= FLAT * abs(point.f):
            slack *= SAFETY  # With no noise to blame, a slow step may be following a flat valley.
        longest = max(1 / _BY_VALUE, slack) if state.nit else math.inf
        return Demand(self.xtol, SolveTolerances(tol, radius), self._resolution, slack, longest)

    def _resolution(self, sizes: Sizes, step: Direction, by_value: float = _BY_VALUE) -> Vector:
        """The lengths to which the run resolves the unknowns, which are at most the test's tolerance."""
        end = sizes.x + step.vector
        lengths = abs(step.vector) * (by_value * math.sqrt(abs(self._point.f) / -step.slope))
        np.fmax(lengths, abs(end - self._problem.start.x), out=lengths)
        np.minimum(lengths, np.abs(end, out=end), out=lengths)
        # Beside an unknown that has gone very far, those of the start's size must not count as zero.
        np.maximum(end, _ORDINARY * max(self._problem.start_size, 1.0), out=end)
        np.minimum(sizes.raised(lengths), end, out=lengths)
        return np.maximum(self.xtol * lengths, sizes.last_digits, out=lengths)
