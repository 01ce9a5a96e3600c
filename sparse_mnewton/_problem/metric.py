"""The user's `metric`, tested for being SPD and equipped with a solver."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._base.inputs import as_map, as_operator, is_petsc
from .._base.operator import Operator
from .._base.reader import OperatorReader
from .._base.space import Metric, Space
from .._base.status import Status, Stop
from .._base.types import LinearMap, Vector
from .._direction.amg import Hierarchy
from .._direction.cg import BadPreconditioner, ConjugateGradients, iteration_limit, probe
from .._direction.cholmod import best_factoriser
from .._direction.system import Indefinite, SolveTolerances, System

_TOO_SLOW = (
    "metric is too ill-conditioned for CG to solve with it in good time. "
    "Pass metric_inverse, or give metric as a sparse matrix, which can be factorised."
)
_TOLERANCE = 1e-12  # the stages take M⁻¹ for exact
_TESTED = 1e-4  # the norm to which CG must bring a standard normal residual, as in `probe`
_MASS_LIKE = 100  # iterations of CG. A metric that needs more is like a stiffness matrix, and gets multigrid.
_SINGULAR = 1e13  # the growth of a vector under the scaled inverse, which only a pivot of rounding size gives
_INVERSE_ERROR = 0.1  # allows a loose iterative solver, and catches M itself or a wrong factor
_FLOPS_PER_ENTRY = 2e4  # of M. A dearer factor loses to CG, which solves a mass matrix in a few dozen steps.


def read_metric(value: Any, space: Space, inverse: Any = None, last: Metric | None = None) -> Metric:
    """The `last` run's metric lends its factor, if it has the same entries."""
    with space.comm.together():
        if not is_petsc(value):
            value = as_operator(value, space.shape, "metric")
            if sparse.issparse(value) or isinstance(value, np.ndarray):
                value = sparse.csr_array(value, copy=True)
    try:
        M = OperatorReader(space, "metric").read(value)
        system, factor = System(space.euclidean(), M, 0.0, np.empty(0)), None
        if inverse is not None:
            solve = _given_inverse(M, as_map(inverse, space, "metric_inverse"), space)
        elif last and last.is_factorised and sparse.issparse(M.matrix) and not (M.matrix != last.matrix).nnz:
            return last
        else:
            solve = (factor := _direct_inverse(system)) or _iterative_inverse(system)
    except (Indefinite, BadPreconditioner, Stop) as error:
        if isinstance(error, Stop) and error.status is Status.TIME_LIMIT:
            raise ValueError(_TOO_SLOW) from None
        raise _not_spd() from None
    return Metric(lambda v: M(v).copy(), solve, M.matrix, is_factorised=factor is not None)


def _given_inverse(M: Operator, solve: LinearMap, space: Space) -> LinearMap:
    """The user's own, after one test that it undoes M."""
    v = space.random()
    Mv = M(v).copy()
    error = solve(Mv) - v
    size, miss = space.dots((v, Mv), (error, M(error)))
    if not 0 < size < math.inf:
        raise Indefinite()
    if not abs(miss) <= _INVERSE_ERROR**2 * size:
        raise ValueError(
            f"metric_inverse does not undo metric: M⁻¹Mv is off by {math.sqrt(abs(miss) / size):.1e} of v. "
            "It must apply M⁻¹. Pass a rough inverse as precond instead."
        )
    return solve


def _jacobi(system: System) -> LinearMap | None:
    if system.hessian.matrix is None:
        return None
    diagonal = system.hessian.diagonal
    if system.space.comm.any(not ((diagonal > 0) & (diagonal < math.inf)).all()):
        raise Indefinite()
    return partial(np.multiply, 1 / diagonal)


def _direct_inverse(system: System) -> LinearMap | None:
    if not sparse.issparse(matrix := system.hessian.matrix):
        return None
    if not np.isfinite(matrix.data).all():
        raise Indefinite()
    jacobi = _jacobi(system)
    return jacobi if matrix.nnz == system.space.n else _factor(system)


def _iterative_inverse(system: System) -> LinearMap:
    space, matrix, precondition = system.space, system.hessian.matrix, _jacobi(system)
    limit = iteration_limit(space.n)

    def run(cg: ConjugateGradients) -> bool:
        """In rounds, between which the clock is read."""
        while not cg.run(cg.iterations + _MASS_LIKE) and cg.iterations < limit:
            if space.comm.any(space.clock.is_late):
                raise Stop(Status.TIME_LIMIT, _TOO_SLOW)
        return cg.finished

    if not probe(system, precondition, _MASS_LIKE)[1]:
        if matrix is not None:
            precondition = _multigrid(system.hessian, space)
        cg = ConjugateGradients(
            system, space.random(), SolveTolerances(_TESTED / math.sqrt(space.n)), precondition
        )
        if not run(cg):
            low, high = cg.ritz_values()
            raise Indefinite() if _SINGULAR * low < high else ValueError(_TOO_SLOW)

    def solve(b: Vector) -> Vector:
        if not math.isfinite(space.max_abs(b)):
            return b.copy()
        try:
            run(cg := ConjugateGradients(system, b, SolveTolerances(_TOLERANCE), precondition))
        except (Indefinite, BadPreconditioner):
            raise _not_spd() from None
        return cg.x

    return solve


def _factor(system: System) -> LinearMap | None:
    direct = best_factoriser()
    try:
        if direct.slowness * direct.predict(system).flops > _FLOPS_PER_ENTRY * system.hessian.matrix.nnz:
            return None
        inverse = direct.factorise(system)
    except MemoryError:
        return None
    # A singular matrix can pass by rounding. Its inverse then blows a random vector up.
    root = np.sqrt(system.diagonal())
    if np.abs(root * inverse(root * system.space.random())).max() > _SINGULAR / math.sqrt(system.space.n):
        raise Indefinite()
    return inverse


def _multigrid(M: Operator, space: Space) -> LinearMap:
    if is_petsc(M.matrix):
        from .._direction.petsc import multigrid_cycle

        return multigrid_cycle(M.matrix)
    return Hierarchy(M.matrix, None, space.kernels).cycle_for(M.matrix)


def _not_spd() -> ValueError:
    return ValueError(
        "metric is not symmetric positive definite (SPD), or not finite. Give a mass matrix or the like, "
        "without the rows and columns of constrained unknowns."
    )
