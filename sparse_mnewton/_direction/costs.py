"""The one cost model, by which a run chooses its linear solver, renews its Hessian and sizes its memory.

Costs are counted, never timed, so that a run repeats exactly. Their unit is one entry of a plain CSR product,
which takes about a nanosecond. The constants were measured on stencils and bands of 1e4 to 1e6 unknowns.
The user's `costs` replace what is assumed here about the user's functions.
"""

from dataclasses import dataclass

from scipy import sparse

from .._base.meter import Meter
from .._base.operator import Operator
from .._base.space import Space
from .fill import Fill
from .reuse import SETUP_ITERATIONS

_SECOND = 1e9
_CALL = 3e4  # This is Python's share of one iteration of CG.
_OVERHEAD = 5 * _CALL  # This is its share of a multigrid cycle, a factorisation, or a step of the method.

# A value of f takes this many passes over x. A solve with a preconditioner or metric takes that many.
_VALUE_PASSES, _INVERSE_PASSES = 5, 100
_SIMULATION = 1e6  # Where the Hessian has no entries, a value is assumed to take this much longer.
# The cost of a value follows the entries in a row, up to this many. Longer rows come from a few terms that
# read many unknowns, and whose value is cheap.
_LONG_ROW = 100
_HESSIAN = 15  # Assembling and reading a matrix cost this much for each entry, beside several gradients.
# An iteration of CG learns as much as a step of L-BFGS. It must be this much cheaper, as it does not move x.
_CHEAP = 2

# For each entry of the matrix:
_CYCLE, _ORDERING, _NATURAL_ORDER = 8, 200, 25
_METRIC = 10  # This is a product and a solve with a metric.
# For each entry of the factor:
_FACTORISING, _SOLVING = 25, 4
_FLOPS = 40  # Dense blocks get through this many in the time of one entry.


@dataclass(frozen=True)
class Costs:
    size: int  # This is the number of unknowns, and so the cost of one pass over a vector.
    entries: int  # The Hessian has this many.
    point: float  # This is a value and a gradient, with any solve that the user's preconditioner adds.
    hessian: float  # This is a new matrix. Products cost nothing until they are taken.
    iteration: float  # This is one of CG, without multigrid.

    @classmethod
    def of(
        cls,
        H: Operator | None,
        space: Space,
        meter: Meter | None = None,
        has_precond: bool = False,
        from_differences: bool = False,
    ) -> "Costs":
        """The costs with a Hessian like H. None stands for products."""
        size, entries, meter = space.largest_size, H.entries if H else 0, meter or Meter(space.comm)
        value = _VALUE_PASSES * size + (_CALL + min(entries, _LONG_ROW * size) if entries else _SIMULATION)
        user = {name: _SECOND * seconds for name, seconds in meter.seconds(value / _SECOND).items()}
        point = user["fun"] + user["jac"]
        if not (H and entries):
            inverse = _INVERSE_PASSES * size * (has_precond or space.metric is not None)
            product = point if from_differences else user["hessp"]
            return cls(size, 0, point + inverse, 0.0, product + inverse + _VALUE_PASSES * size)
        hessian = user["hess"] + (0 if "hess" in meter.known() else _HESSIAN * entries)
        iteration = space.kernels.iteration_cost(H.matrix) if sparse.issparse(H.matrix) else entries + size
        if space.metric and sparse.issparse(space.metric.matrix):
            iteration += _METRIC * space.metric.matrix.nnz
        return cls(size, entries, point, max(hessian, _CALL), iteration + _CALL)

    @property
    def favours_products(self) -> bool:
        """Whether a matrix-free Hessian teaches so much more for its cost that no L-BFGS step pays."""
        return not self.hessian and _CHEAP * self.iteration < self.point

    @property
    def step(self) -> float:
        """A Newton step, apart from its solve."""
        return self.hessian + self.point + _OVERHEAD

    @property
    def cycle(self) -> float:
        """An iteration of CG with multigrid."""
        return self.iteration + _CYCLE * self.entries + _OVERHEAD

    @property
    def hierarchy(self) -> float:
        return SETUP_ITERATIONS * self.cycle

    def analysis(self, narrow: bool) -> float:
        return (_NATURAL_ORDER if narrow else _ORDERING) * self.entries + 4 * _OVERHEAD

    def factor(self, fill: Fill, slowness: float) -> float:
        return slowness * (_FACTORISING * (fill.entries + 2 * self.size) + fill.flops / _FLOPS) + _OVERHEAD

    def solve(self, fill: Fill) -> float:
        """With a factor."""
        return _SOLVING * (fill.entries + 2 * self.size) + _CALL

    def quasi_newton(self, pairs: int) -> float:
        """The vector work of a step with that many pairs. Each has two vectors, which are read twice."""
        return (4 * pairs + 4 * _VALUE_PASSES) * self.size + _OVERHEAD
