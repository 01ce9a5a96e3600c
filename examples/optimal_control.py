"""Optimal control of a semilinear elliptic equation on the unit square.

    minimise ½‖u − target‖² + ½α‖m‖²   subject to   −Δu + u³ = m + source,  u = 0 on the boundary

The target and the source are manufactured, so that the optimal control is known.

    python examples/optimal_control.py [number of parameters] [picture]
"""

import sys

import numpy as np
from scipy import sparse
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models import laplace, mass

import sparse_mnewton

ALPHA = 1e-4


class OptimalControl(sparse_mnewton.ReducedProblem):
    """The control m has a value at every node, the state u at every interior node."""

    def __init__(self, mesh: MeshTri) -> None:
        basis = Basis(mesh, ElementTriP1())
        inner = mesh.interior_nodes()
        M = mass.assemble(basis)
        B, M_inner, K = M[inner], M[inner][:, inner], laplace.assemble(basis)[inner][:, inner]
        w = B @ np.ones(basis.N)  # weights of the nodal quadrature for u³

        # Choose u and m, then read the data off the state equation and its adjoint, with p = αm.
        x, y = np.pi * mesh.p
        best_u, best_m = 3 * np.sin(x) * np.sin(y), 100 * np.sin(2 * x) * np.sin(y)
        source = 2 * np.pi**2 * best_u + best_u**3 - best_m
        target = (best_u + (5 * np.pi**2 + 3 * best_u**2) * ALPHA * best_m)[inner]

        super().__init__(
            objective=lambda u, m: ((u - target) @ (M_inner @ (u - target)) + ALPHA * m @ (M @ m)) / 2,
            gradient=lambda u, m: (M_inner @ (u - target), ALPHA * (M @ m)),
            residual=lambda u, m: K @ u + w * u**3 - B @ (m + source),
            state_jacobian=lambda u, m: K + sparse.diags(3 * w * u**2),
            parameter_jacobian=-B,
            u0=np.zeros(inner.size),
            objective_hessian=(M_inner, None, ALPHA * M),
            residual_hessian=lambda u, m, p: (sparse.diags(6 * w * u * p), None, None),
        )
        self.mesh, self.metric, self.exact, self.x0 = mesh, M, best_m, np.zeros(basis.N)

    def error(self, m: np.ndarray) -> float:
        """The L² distance from the optimal control, relative to its norm."""
        e = m - self.exact
        return float(np.sqrt(e @ (self.metric @ e) / (self.exact @ (self.metric @ self.exact))))


def build(n: int) -> OptimalControl:
    """The problem on a uniform mesh with at least n parameters."""
    ticks = np.linspace(0, 1, int(np.ceil(np.sqrt(n))))
    return OptimalControl(MeshTri.init_tensor(ticks, ticks))


def draw(problem: OptimalControl, m: np.ndarray, path: str) -> None:
    from matplotlib.figure import Figure

    mesh, u = problem.mesh, np.zeros_like(m)
    u[mesh.interior_nodes()] = problem.state(m)
    fields = {"control m": m, "state u": u, "m − exact control": m - problem.exact}
    figure = Figure(figsize=(11, 3.1), layout="constrained")
    for axes, (title, field) in zip(figure.subplots(1, 3), fields.items(), strict=True):
        top = abs(field).max()
        colours = axes.tripcolor(*mesh.p, mesh.t.T, field, cmap="RdBu_r", vmin=-top, vmax=top)
        axes.set(title=title, aspect="equal", xlim=(0, 1), ylim=(0, 1))
        figure.colorbar(colours)
    figure.savefig(path, dpi=90)


def main(n: int | str = 100_000, picture: str = "optimal_control.png") -> None:
    problem = build(int(float(n)))
    result = sparse_mnewton.minimize(
        problem.fun,
        problem.x0,
        jac=problem.jac,
        hessp=problem.hessp,
        hessp_approx=problem.gauss_newton_hessp,
        metric=problem.metric,
    )
    print(result.message)
    print(f"{result.x.size} parameters, {result.nit} iterations, {result.nhessp} Hessian products")
    print(f"{problem.pde_solves} PDE solves, {problem.factorizations} factorisations")
    print(f"relative error of the control: {problem.error(result.x):.2e}")
    draw(problem, result.x, picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
