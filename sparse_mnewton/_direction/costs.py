"""The cost model behind `linear_solver="auto"`.

Costs are counted, never timed, so that a run repeats exactly. Their unit is one entry of a plain CSR product,
and the constants are ratios measured on stencils and bands of 1e4 to 1e6 unknowns.
"""

from dataclasses import dataclass

from .fill import Fill
from .reuse import SETUP_ITERATIONS
from .system import System

_CALL = 3e4  # Python's share of one iteration


@dataclass(frozen=True)
class Costs:
    entries: int  # of the Hessian
    iteration: float  # of plain CG

    @classmethod
    def of(cls, system: System) -> "Costs":
        matrix = system.hessian.matrix
        metric = 10 * system.space.metric.matrix.nnz if system.space.metric else 0
        return cls(matrix.nnz, system.space.kernels.iteration_cost(matrix) + metric + _CALL)

    @property
    def cycle(self) -> float:
        """An iteration of CG with multigrid."""
        return self.iteration + 8 * self.entries + 5 * _CALL

    @property
    def hierarchy(self) -> float:
        return SETUP_ITERATIONS * self.cycle

    def analysis(self, narrow: bool) -> float:
        return (25 if narrow else 200) * self.entries + 20 * _CALL

    def factor(self, fill: Fill, slowness: float) -> float:
        return slowness * (25 * fill.entries + fill.flops / 40) + 5 * _CALL

    def old_factor(self, fill: Fill) -> float:
        """An iteration of CG with a factor as its preconditioner."""
        return self.iteration + 4 * fill.entries
