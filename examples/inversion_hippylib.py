"""A hIPPYlib model as the arguments of `minimize`, and an inversion to try it on. See docs/fenics.md.

mpirun -n 2 .venv-mpi/bin/python -m mpi4py examples/inversion_hippylib.py 32
"""

import logging
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import dolfin
import hippylib
import numpy as np
from hippylib import ADJOINT, PARAMETER, STATE
from mpi4py import MPI
from scipy.sparse.linalg import LinearOperator

from sparse_mnewton import minimize


class Reduced:
    """A model's cost as a function of this rank's part of its parameter. No solve is repeated at a point."""

    def __init__(self, model: hippylib.Model) -> None:
        self.model, self.x = model, model.generate_vector()
        self.comm = self.x[PARAMETER].mpi_comm()
        self._at: np.ndarray | None = None
        self._has_adjoint = False
        self._hessians: dict[bool, hippylib.ReducedHessian] = {}  # the one kind that the model is set for

    def arguments(self) -> dict[str, Any]:
        prior, shape = self.model.prior, (self.x[PARAMETER].local_size(),) * 2
        precision, covariance = (
            LinearOperator(shape, partial(self._apply, action), dtype=float)
            for action in (prior.R.mult, lambda b, out: prior.Rsolver.solve(out, b))
        )
        return {
            "fun": self.fun,
            "x0": prior.mean.get_local(),
            "jac": self.jac,
            "hessp": partial(self.hessp, gauss_newton=False),
            "hessp_approx": partial(self.hessp, gauss_newton=True),
            "metric": precision,
            "metric_inverse": covariance,
            "comm": self.comm,
        }

    def fun(self, m: np.ndarray) -> float:
        try:
            self.solve(m)
        except hippylib.ModelConvergenceError:
            return np.inf
        return self.model.cost(self.x)[0]

    def jac(self, m: np.ndarray) -> np.ndarray:
        self.solve(m, adjoint=True)
        g = self.model.generate_vector(PARAMETER)
        self.model.evalGradientParameter(self.x, g)
        return g.get_local()

    def hessp(self, m: np.ndarray, v: np.ndarray, gauss_newton: bool) -> np.ndarray:
        self.solve(m, adjoint=True)
        if gauss_newton not in self._hessians:
            self.model.setPointForHessianEvaluations(self.x, gauss_newton_approx=gauss_newton)
            self._hessians = {gauss_newton: hippylib.ReducedHessian(self.model)}
        return self._apply(self._hessians[gauss_newton].mult, v)

    def solve(self, m: np.ndarray, adjoint: bool = False) -> None:
        """Bring `x`, hIPPYlib's [state, parameter, adjoint], to m."""
        # The solves are collective, so all ranks must agree on whether m has moved.
        if self.comm.allreduce(self._at is None or not np.array_equal(m, self._at), op=MPI.LOR):
            self._at, self._has_adjoint, self._hessians = None, False, {}
            fill(self.x[PARAMETER], m)
            self.model.solveFwd(self.x[STATE], self.x)
            self._at = m.copy()
        if adjoint and not self._has_adjoint:
            self.model.solveAdj(self.x[ADJOINT], self.x)
            self._has_adjoint = True

    def _apply(self, action: Callable[[Any, Any], object], v: np.ndarray) -> np.ndarray:
        out = self.model.generate_vector(PARAMETER)
        action(fill(self.model.generate_vector(PARAMETER), v), out)
        return out.get_local()


def fill(vector: dolfin.Vector, values: np.ndarray) -> dolfin.Vector:
    vector.set_local(values.ravel())
    vector.apply("insert")
    return vector


def conductivity_model(cells: int, seed: int = 0) -> hippylib.Model:
    """Find m in −div(exp(m) grad u) = 1, with u = 0 on the unit square's edge, from 64 noisy values of u."""
    dolfin.set_log_active(False)
    for compiler in ("FFC", "UFL"):
        logging.getLogger(compiler).setLevel(logging.ERROR)
    rng = np.random.default_rng(seed)
    V = dolfin.FunctionSpace(dolfin.UnitSquareMesh(cells, cells), "Lagrange", 1)

    dx = dolfin.dx(degree=2)  # or each derivative gets a quadrature of its own, and they disagree

    def residual(u: Any, m: Any, p: Any) -> Any:
        return (dolfin.exp(m) * dolfin.dot(dolfin.grad(u), dolfin.grad(p)) - p) * dx

    cold = dolfin.DirichletBC(V, 0.0, lambda _, on_edge: on_edge)
    pde = hippylib.PDEVariationalProblem([V, V, V], residual, cold, cold, is_fwd_linear=True)
    sensors = rng.uniform(0.2, 0.8, (64, 2))  # hIPPYlib's gradient is wrong for one in a cell at a fixed edge
    # Unsorted, the data's get_local() and set_local() would go by different orders on several ranks.
    observe = hippylib.assemblePointwiseObservation(V, sensors, prune_and_sort=True)
    misfit = hippylib.DiscreteStateObservation(observe)
    model = hippylib.Model(pde, hippylib.BiLaplacianPrior(V, gamma=0.1, delta=0.8, robin_bc=True), misfit)

    # The true m is six bumps.
    x = model.generate_vector()
    points = V.tabulate_dof_coordinates()[: x[PARAMETER].local_size()]
    squares = np.sum((points[:, None] - rng.uniform(0, 1, (6, 2))) ** 2, axis=2)
    fill(x[PARAMETER], np.exp(-squares / 0.05) @ rng.normal(0, 1.5, 6))
    pde.solveFwd(x[STATE], x)
    misfit.B.mult(x[STATE], misfit.d)
    deviation = 0.01 * misfit.d.norm("linf")
    noise = rng.normal(0, deviation, 64)[slice(*misfit.d.local_range())]
    fill(misfit.d, misfit.d.get_local() + noise)
    misfit.noise_variance = deviation**2
    return model


def abort_all_ranks(*error: Any) -> None:
    """Otherwise an exception on one rank leaves PETSc waiting for the others for ever."""
    sys.__excepthook__(*error)
    MPI.COMM_WORLD.Abort(1)


if __name__ == "__main__":
    sys.excepthook = abort_all_ranks
    reduced = Reduced(conductivity_model(int(sys.argv[1]) if sys.argv[1:] else 32))
    result = minimize(**reduced.arguments(), verbose=True)
    reduced.solve(result.x, adjoint=True)  # reduced.x is now the MAP point, for hIPPYlib's posterior
