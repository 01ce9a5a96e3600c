"""3-D Bratu on a PETSc DMDA, over MPI.

mpirun -n 2 .venv-mpi/bin/python -m mpi4py examples/bratu_dmda.py -m 64 -mnewton_pc_type gamg
"""

import sys
from typing import Any

import numpy as np
import petsc4py
from mpi4py import MPI

from sparse_mnewton import minimize

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402


class Bratu:
    """The energy ∫ |∇u|²/2 − 5 exp(u) on the unit cube. Every array is this rank's part of the grid."""

    def __init__(self, m: int) -> None:
        self.grid = PETSc.DMDA().create([m, m, m], stencil_width=1, stencil_type="star")
        self.h = 1 / (m + 1)
        self.u, self.Ku = self.grid.createGlobalVec(), self.grid.createGlobalVec()
        self.K = self.grid.createMatrix()  # the DMDA stores its stencil, as zeros
        starts, columns, _ = self.K.getValuesCSR()
        self.K.setValuesCSR(starts, columns, np.full(columns.size, -self.h))
        self.K.assemble()
        self.K.shift(7 * self.h)
        self.H = self.K.copy()
        self.x0 = np.zeros(self.u.getLocalSize())

    def energy(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        self.u.array[:] = u
        self.K.mult(self.u, self.Ku)
        Ku, source = self.Ku.array_r, 5 * self.h**3 * np.exp(u)
        return MPI.COMM_WORLD.allreduce(np.sum(u * Ku / 2 - source)), Ku - source

    def hessian(self, u: np.ndarray) -> PETSc.Mat:
        self.u.array[:] = 6 * self.h - 5 * self.h**3 * np.exp(u)
        self.H.setDiagonal(self.u)
        return self.H


def abort_all_ranks(*error: Any) -> None:
    """Otherwise an exception on one rank leaves PETSc waiting for the others for ever."""
    sys.__excepthook__(*error)
    MPI.COMM_WORLD.Abort(1)


if __name__ == "__main__":
    sys.excepthook = abort_all_ranks
    bratu = Bratu(PETSc.Options().getInt("m", 32))
    result = minimize(bratu.energy, bratu.x0, jac=True, hess=bratu.hessian, comm=MPI.COMM_WORLD, verbose=True)
    peak = MPI.COMM_WORLD.allreduce(result.x.max(), op=MPI.MAX)
    PETSc.Sys.Print(f"f = {result.fun:.10f}, max u = {peak:.6f}, by {result.linear_solver}")
