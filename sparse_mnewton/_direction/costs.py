"""The cost model behind `linear_solver="auto"`.

Costs are counted, never timed, so that a run repeats exactly. Their unit is one entry of a plain CSR product,
and the constants are ratios measured on stencils and bands of 1e4 to 1e6 unknowns.
"""

from dataclasses import dataclass

from scipy import sparse

from .fill import Fill
from .reuse import SETUP_ITERATIONS
from .system import System

# The user's functions cannot be counted. These are typical costs, in products, as is that of a CG iteration.
GRADIENT, HESSIAN, ITERATION = 6.0, 20.0, 2.0

_CALL = 3e4  # Python's share of one iteration
_CYCLE_CALLS, _FACTOR_CALLS, _ANALYSIS_CALLS = 5, 5, 20
# For each entry of the matrix:
_CYCLE, _ORDERING, _NATURAL_ORDER = 8, 200, 25
_METRIC, _DIAGONAL_METRIC = 10, 2  # a product and a solve with it
# For each entry of the factor:
_FACTORISING, _SOLVING = 25, 4
_FLOPS = 40  # that dense blocks get through in the time of one entry


@dataclass(frozen=True)
class Costs:
    entries: int  # of the Hessian
    iteration: float  # of plain CG

    @classmethod
    def of(cls, system: System) -> "Costs":
        matrix, metric = system.hessian.matrix, system.space.metric
        matrix = matrix if sparse.issparse(matrix) else sparse.csr_array(matrix)
        iteration = system.space.kernels.iteration_cost(matrix) + _CALL
        if metric:
            iteration += metric.matrix.nnz * (_METRIC if metric.diagonal is None else _DIAGONAL_METRIC)
        return cls(matrix.nnz, iteration)

    @property
    def product(self) -> float:
        return self.entries + _CALL

    @property
    def step(self) -> float:
        """A Newton step, apart from its solve."""
        return (HESSIAN + GRADIENT) * self.product

    @property
    def cycle(self) -> float:
        """An iteration of CG with multigrid."""
        return self.iteration + _CYCLE * self.entries + _CYCLE_CALLS * _CALL

    @property
    def hierarchy(self) -> float:
        return SETUP_ITERATIONS * self.cycle

    def analysis(self, narrow: bool) -> float:
        return (_NATURAL_ORDER if narrow else _ORDERING) * self.entries + _ANALYSIS_CALLS * _CALL

    def factor(self, fill: Fill, slowness: float) -> float:
        return slowness * (_FACTORISING * fill.entries + fill.flops / _FLOPS) + _FACTOR_CALLS * _CALL

    def solve(self, fill: Fill) -> float:
        """With a factor."""
        return _SOLVING * fill.entries + _CALL
