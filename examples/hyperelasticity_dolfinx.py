"""A twisted neo-Hookean cube in DOLFINx, over MPI. docs/fenics.md explains it.

micromamba run -p ./.venv-fenicsx mpirun -n 2 python -m mpi4py examples/hyperelasticity_dolfinx.py 12
"""

import sys
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector, create_matrix, set_bc
from mpi4py import MPI
from petsc4py import PETSc

from sparse_mnewton import minimize

MU, LAMBDA, TWIST = 1.0, 1.5, np.pi / 3  # Lamé's constants, and the angle between the cube's two ends


def twisted(p: np.ndarray) -> np.ndarray:
    """The displacement that turns each slice about the cube's axis, in proportion to its height."""
    arm = p[0] - 0.5 + 1j * (p[1] - 0.5)
    move = arm * (np.exp(1j * TWIST * p[2]) - 1)
    return np.array([move.real, move.imag, 0 * p[2]])


class Cube:
    """Each NumPy array here holds the unknowns that this rank owns, without its ghosts."""

    def __init__(self, cells: int, comm: MPI.Intracomm) -> None:
        self.comm = comm
        V = fem.functionspace(mesh.create_unit_cube(comm, cells, cells, cells), ("Lagrange", 1, (3,)))
        self.u, start = fem.Function(V), fem.Function(V)
        start.interpolate(twisted)
        # The start meets the Dirichlet conditions, and the run keeps them.
        self.x0 = start.x.array[: 3 * V.dofmap.index_map.size_local].copy()
        ends = fem.locate_dofs_geometrical(V, lambda p: np.isclose(abs(p[2] - 0.5), 0.5))
        self.bcs = [fem.dirichletbc(start, ends)]

        F = ufl.Identity(3) + ufl.grad(self.u)
        log_J = ufl.ln(ufl.det(F))  # NaN in an inverted cell, from which the line search backs off
        energy = (MU / 2 * (ufl.inner(F, F) - 3) - MU * log_J + LAMBDA / 2 * log_J**2) * ufl.dx(degree=1)
        force = ufl.derivative(energy, self.u)
        self.energy, self.force = fem.form(energy), fem.form(force)
        self.stiffness = fem.form(ufl.derivative(force, self.u))
        self.g, self.H = assemble_vector(self.force), create_matrix(self.stiffness)

        points = V.tabulate_dof_coordinates()[: self.x0.size // 3]
        moves = [np.tile(axis, len(points)) for axis in np.eye(3)]
        turns = [np.cross(axis, points).ravel() for axis in np.eye(3)]
        self.rigid_modes = np.column_stack(moves + turns)

    def load(self, x: np.ndarray) -> None:
        self.u.x.array[: x.size] = x
        self.u.x.scatter_forward()  # owners to ghosts

    def fun(self, x: np.ndarray) -> float:
        self.load(x)
        return self.comm.allreduce(fem.assemble_scalar(self.energy))

    def jac(self, x: np.ndarray) -> np.ndarray:
        self.load(x)
        with self.g.localForm() as with_ghosts:
            with_ghosts.set(0)
        assemble_vector(self.g, self.force)
        self.g.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)  # ghosts to owners
        set_bc(self.g, self.bcs, None, 0.0)
        return self.g.array_r

    def hess(self, x: np.ndarray) -> PETSc.Mat:
        self.load(x)
        self.H.zeroEntries()
        assemble_matrix(self.H, self.stiffness, bcs=self.bcs)  # identity rows and columns where u is fixed
        self.H.assemble()
        return self.H


def abort_all_ranks(*error: Any) -> None:
    """Otherwise an exception on one rank leaves PETSc waiting for the others for ever."""
    sys.__excepthook__(*error)
    MPI.COMM_WORLD.Abort(1)


if __name__ == "__main__":
    sys.excepthook = abort_all_ranks
    cube = Cube(int(sys.argv[1]) if sys.argv[1:] else 8, MPI.COMM_WORLD)
    result = minimize(
        cube.fun,
        cube.x0,
        jac=cube.jac,
        hess=cube.hess,
        near_nullspace=cube.rigid_modes,
        comm=cube.comm,
        verbose=True,
    )
    cube.load(result.x)  # u held the last point tried, which need not be the result
    PETSc.Sys.Print(f"energy = {result.fun:.10f}, by {result.linear_solver}")
