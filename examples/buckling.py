"""Buckling of a neo-Hookean beam whose clamped ends are pushed together.

The start is the straight, uniformly compressed beam: an exact equilibrium, where a method that
looks only at the gradient stops at once. It is a saddle, and the minimiser is the buckled beam.

    python examples/buckling.py [number of unknowns] [picture]
"""

import sys
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from skfem import Basis, BilinearForm, ElementQuad2, ElementVector, LinearForm, MeshQuad
from skfem.helpers import ddot, det, dot, grad, inv, mul, trace, transpose

import sparse_mnewton

LENGTH, THICKNESS, COMPRESSION = 20.0, 1.0, 0.03
MU, LAMBDA = 1.0, 1.0  # the energy density is ½μ(|F|² − 2) − μ ln J + ½λ ln² J, with J = det F


@LinearForm
def force(v: Any, w: Any) -> np.ndarray:
    return MU * ddot(w.F, grad(v)) + (LAMBDA * w.log_J - MU) * trace(mul(w.F_inv, grad(v)))


@BilinearForm
def tangent(u: Any, v: Any, w: Any) -> np.ndarray:
    A, B = mul(w.F_inv, grad(u)), mul(w.F_inv, grad(v))
    geometric = (MU - LAMBDA * w.log_J) * ddot(transpose(A), B)
    return MU * ddot(grad(u), grad(v)) + geometric + LAMBDA * trace(A) * trace(B)


class Beam:
    """The unknowns are the displacements of the nodes between the clamps, x and y in turn."""

    def __init__(self, mesh: MeshQuad) -> None:
        self.basis = basis = Basis(mesh, ElementVector(ElementQuad2()), intorder=4)
        x, y = basis.doflocs
        along = np.arange(basis.N) % 2 == 0
        self.free = free = np.flatnonzero((x > 1e-9) & (x < LENGTH - 1e-9))

        # The straight beam thickens by the factor that leaves its sides free of stress.
        swell = brentq(lambda b: MU * (b**2 - 1) + LAMBDA * np.log((1 - COMPRESSION) * b), 1, 2, xtol=1e-16)
        self.straight = np.where(along, -COMPRESSION * x, (swell - 1) * y)
        self.x0 = self.straight[free]
        self.rigid_modes = np.column_stack([along, ~along, np.where(along, -y, x)])[free]
        self.metric = BilinearForm(lambda u, v, w: dot(u, v)).assemble(basis)[free][:, free]

    def displacement(self, x: np.ndarray) -> np.ndarray:
        u = self.straight.copy()
        u[self.free] = x
        return u

    def deformation(self, x: np.ndarray) -> np.ndarray:
        return np.eye(2)[:, :, None, None] + grad(self.basis.interpolate(self.displacement(x)))

    def fun(self, x: np.ndarray) -> float:
        F = self.deformation(x)
        if det(F).min() <= 0:
            return np.inf  # an element is inside out
        log_J = np.log(det(F))
        return float(np.sum((MU * (ddot(F, F) - 2) / 2 - MU * log_J + LAMBDA * log_J**2 / 2) * self.basis.dx))

    def jac(self, x: np.ndarray) -> np.ndarray:
        return self._assemble(force, x)[self.free]

    def hess(self, x: np.ndarray) -> sparse.csr_matrix:
        return self._assemble(tangent, x)[self.free][:, self.free]

    def _assemble(self, form: LinearForm | BilinearForm, x: np.ndarray) -> Any:
        F = self.deformation(x)
        return form.assemble(self.basis, F=F, F_inv=inv(F), log_J=np.log(det(F)))


def build(n: int) -> Beam:
    """The beam in square elements, with about n unknowns."""
    slenderness = round(LENGTH / THICKNESS)
    layers = max(1, round(np.sqrt(n / (8 * slenderness))))
    x, y = np.linspace(0, LENGTH, slenderness * layers + 1), THICKNESS * np.linspace(-0.5, 0.5, layers + 1)
    return Beam(MeshQuad.init_tensor(x, y))


def draw(beam: Beam, x: np.ndarray, path: str) -> None:
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure

    mesh, figure = beam.basis.mesh, Figure(figsize=(10, 3.6), layout="constrained")
    panels = figure.subplots(2, sharex=True, sharey=True)
    for axes, name, z in zip(panels, ("start, a saddle", "minimiser"), (beam.x0, x), strict=True):
        nodes = mesh.p + beam.displacement(z)[beam.basis.nodal_dofs]
        strain = np.hypot(*beam.deformation(z)[:, 0]).mean(axis=1) - 1
        cells = PolyCollection(nodes.T[mesh.t.T], array=strain, cmap="RdBu_r", clim=(-0.06, 0.06))
        axes.add_collection(cells)
        axes.autoscale()
        axes.set(title=f"{name}: energy {beam.fun(z):.5f}", aspect="equal")
    figure.colorbar(cells, ax=panels, label="strain along the beam")
    figure.savefig(path, dpi=90)


def main(n: int | str = 10_000, picture: str = "buckling.png") -> None:
    beam = build(int(float(n)))
    result = sparse_mnewton.minimize(
        beam.fun, beam.x0, jac=beam.jac, hess=beam.hess, metric=beam.metric,
        linear_solver="amg", near_nullspace=beam.rigid_modes,
    )  # fmt: skip
    print(result.message)
    print(f"{result.x.size} unknowns, {result.nit} iterations, deflection {abs(result.x[1::2]).max():.3f}")
    draw(beam, result.x, picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
