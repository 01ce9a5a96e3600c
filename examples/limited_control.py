"""Heating a plate to a target temperature, with a source that is limited in strength.

minimise ½‖u − target‖² + ½α‖m‖²   subject to   −Δu + u³ = m,  u = 0 on the boundary,  −10 ≤ m ≤ 30

python examples/limited_control.py [number of parameters] [picture]
"""

import sys

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models import laplace, mass

import sparse_mnewton

ALPHA, LIMITS = 1e-5, Bounds(-10, 30)


class Heating(sparse_mnewton.ReducedProblem):
    """The mass matrix is lumped, so that a limit on each node is a limit on the function."""

    def __init__(self, n: int) -> None:
        ticks = np.linspace(0, 1, int(np.ceil(np.sqrt(n))))
        self.mesh = mesh = MeshTri.init_tensor(ticks, ticks)
        basis, inner = Basis(mesh, ElementTriP1()), mesh.interior_nodes()
        areas, K = mass.assemble(basis) @ np.ones(basis.N), laplace.assemble(basis)[inner][:, inner]
        self.metric, self.x0 = sparse.diags_array(areas, format="csr"), np.zeros(basis.N)
        w, (x, y) = areas[inner], mesh.p[:, inner]
        target = np.sin(2 * np.pi * x) * np.sin(np.pi * y) * np.exp(-2 * x)
        super().__init__(
            objective=lambda u, m: (w @ (u - target) ** 2 + ALPHA * areas @ m**2) / 2,
            gradient=lambda u, m: (w * (u - target), ALPHA * areas * m),
            residual=lambda u, m: K @ u + w * (u**3 - m[inner]),
            state_jacobian=lambda u, m: K + sparse.diags(3 * w * u**2),
            parameter_jacobian=-self.metric[inner],
            u0=np.zeros(inner.size),
            objective_hessian=(sparse.diags(w), None, ALPHA * self.metric),
            residual_hessian=lambda u, m, p: (sparse.diags(6 * w * u * p), None, None),
        )


def draw(problem: Heating, m: np.ndarray, active: np.ndarray, path: str) -> None:
    from matplotlib.figure import Figure

    mesh, u = problem.mesh, np.zeros_like(m)
    u[mesh.interior_nodes()] = problem.state(m)
    figure = Figure(figsize=(11, 3.1), layout="constrained")
    fields = {"control m": m, "active limit": active, "state u": u}
    for axes, (title, field) in zip(figure.subplots(1, 3), fields.items(), strict=True):
        top = abs(field).max()
        figure.colorbar(axes.tripcolor(*mesh.p, mesh.t.T, field, cmap="RdBu_r", vmin=-top, vmax=top))
        axes.set(title=title, aspect="equal", xlim=(0, 1), ylim=(0, 1))
    figure.savefig(path, dpi=90)


def main(n: int | str = 40_000, picture: str = "limited_control.png") -> None:
    problem = Heating(int(float(n)))
    result = sparse_mnewton.minimize(
        problem.fun, problem.x0, jac=problem.jac, hessp=problem.hessp, metric=problem.metric, bounds=LIMITS
    )
    print(result.message)
    print(f"{result.x.size} parameters, {result.nit} iterations, {problem.pde_solves} PDE solves")
    print(f"{np.mean(result.active_mask != 0):.0%} of the control is at a limit")
    draw(problem, result.x, result.active_mask, picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
