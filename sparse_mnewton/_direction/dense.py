"""`linear_solver="dense"`: LAPACK's Cholesky factorisation."""

import math

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._base.derived import metric_on_face, to_dense
from .._base.operator import Operator
from .._base.space import Space
from .._base.status import non_finite_hessian
from .cholesky import Factor, Triangle
from .fill import Fill
from .system import DirectSolver, Indefinite, System

_LARGEST = 5000  # unknowns, for a Hessian that is not dense already


class DenseSolver(DirectSolver):
    name = "dense"

    def prepare(self, hessian: Operator, space: Space) -> None:
        n = space.n
        if n > _LARGEST and not isinstance(hessian.matrix, np.ndarray):
            raise ValueError(
                f'linear_solver="dense" would make a {n} × {n} Hessian dense ({8e-9 * n * n:.1f} GB). '
                'Use linear_solver="auto".'
            )
        if hessian.matrix is None:
            to_dense(hessian, n)

    def _effort(self, system: System) -> tuple[float, float]:
        n = system.space.n
        return system.costs.factor(Fill(0.0, n**3 / 3), 1.0), n * n

    def factorise(self, system: System) -> Factor:
        n, metric = system.space.n, system.space.metric
        matrix = to_dense(system.hessian, n).copy()
        if not math.isfinite(matrix.sum()):
            raise non_finite_hessian()
        if metric is None:
            matrix.flat[:: n + 1] += system.shift
        elif system.shift:
            matrix += system.shift * to_dense(metric_on_face(system.space), n)
        factor, info = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
        if info:
            raise Indefinite()
        return Factor(
            lambda b: lapack.dpotrs(factor, b, lower=True)[0],
            lambda: Triangle(sparse.csc_array(np.tril(factor)), np.arange(n)),
        )
