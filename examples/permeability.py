"""Recover a log-permeability field m from noisy pressures u, observed at wells in the unit square.

    minimise ½‖(u(wells) − data) / σ‖² + ½ ∫ γ|∇m|² + δm²   subject to   ∇·(exp(m) ∇u) = 0

with u = 0 at the bottom, u = 1 at the top, and no flow through the sides.

    python examples/permeability.py [number of parameters] [picture]
"""

import sys

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models import laplace, mass

import sparse_mnewton

SIGMA, GAMMA, DELTA = 5e-3, 2.0, 10.0
WELLS = np.mgrid[0.05:0.95:12j, 0.05:0.95:12j].reshape(2, -1)


def true_field(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A permeable lens and a tight one."""
    permeable = np.exp(-30 * (x - 0.3) ** 2 - 15 * (y - 0.65) ** 2)
    tight = np.exp(-15 * (x - 0.65) ** 2 - 40 * (y - 0.3) ** 2)
    return 2 * permeable - 2 * tight


def scale_rows(A: sparse.csr_array, d: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((A.data * np.repeat(d, np.diff(A.indptr)), A.indices, A.indptr), A.shape)


class Permeability(sparse_mnewton.ReducedProblem):
    """m has a value at every node. The pressure is y + u, with u unknown off the top and the bottom."""

    def __init__(self, mesh: MeshTri) -> None:
        basis = Basis(mesh, ElementTriP1(), quadrature=(np.full((2, 1), 1 / 3), np.array([0.5])))
        self.mesh, self.free = mesh, np.flatnonzero((mesh.p[1] > 0) & (mesh.p[1] < 1))

        def at_centroids(shape_functions: list[np.ndarray]) -> sparse.csr_array:
            cells = np.tile(np.arange(mesh.nelements, dtype=np.int32), 3)
            return sparse.csr_array((np.ravel(shape_functions), (cells, basis.element_dofs.ravel())))

        # From nodes to cells: V takes values, G gradients (all x components, then all y components).
        V = sparse.vstack(2 * [at_centroids([phi for (phi,) in basis.basis])], format="csr")
        G = sparse.vstack([at_centroids([phi.grad[i] for (phi,) in basis.basis]) for i in (0, 1)], "csr")
        G, grad_y, area = G[:, self.free], G @ mesh.p[1], np.tile(basis.dx.ravel(), 2)
        Gt, Vt = G.T.tocsr(), V.T.tocsr()

        def k(m: np.ndarray) -> np.ndarray:
            return area * np.exp(V @ m)

        def flux(u: np.ndarray, m: np.ndarray) -> np.ndarray:
            return k(m) * (grad_y + G @ u)

        def stiffness(u: np.ndarray, m: np.ndarray) -> sparse.csr_array:
            return Gt @ scale_rows(G, k(m))

        def residual_hessian(u: np.ndarray, m: np.ndarray, p: np.ndarray) -> tuple:
            return None, Gt @ scale_rows(V, k(m) * (G @ p)), Vt @ scale_rows(V, flux(u, m) * (G @ p))

        full = Basis(mesh, ElementTriP1())
        prior = GAMMA * laplace.assemble(full) + DELTA * mass.assemble(full)
        B = sparse.vstack([full.probes(well[:, None]) for well in WELLS.T], "csr")[:, self.free] / SIGMA

        self.exact, u0 = true_field(*mesh.p), np.zeros(self.free.size)
        true_u = spsolve(stiffness(u0, self.exact), -Gt @ flux(u0, self.exact))
        data = B @ true_u + np.random.default_rng(0).standard_normal(B.shape[0])

        super().__init__(
            objective=lambda u, m: (np.sum((B @ u - data) ** 2) + m @ (prior @ m)) / 2,
            gradient=lambda u, m: (B.T @ (B @ u - data), prior @ m),
            residual=lambda u, m: Gt @ flux(u, m),
            state_jacobian=stiffness,
            parameter_jacobian=lambda u, m: Gt @ scale_rows(V, flux(u, m)),
            u0=u0,
            objective_hessian=(B.T @ B, None, prior),
            residual_hessian=residual_hessian,
        )
        self.metric, self.x0 = prior, np.zeros(basis.N)


def build(n: int) -> Permeability:
    """The problem on a uniform mesh with at least n parameters."""
    ticks = np.linspace(0, 1, int(np.ceil(np.sqrt(n))))
    return Permeability(MeshTri.init_tensor(ticks, ticks))


def draw(problem: Permeability, m: np.ndarray, path: str) -> None:
    from matplotlib.figure import Figure

    mesh, pressure = problem.mesh, problem.mesh.p[1].copy()
    pressure[problem.free] += problem.state(m)
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    panels = figure.subplots(1, 3, subplot_kw={"aspect": "equal", "xlim": (0, 1), "ylim": (0, 1)})
    for axes, title, field in zip(panels, ("true", "recovered"), (problem.exact, m), strict=False):
        colours = axes.tripcolor(*mesh.p, mesh.t.T, field, cmap="RdBu_r", vmin=-2, vmax=2)
        axes.set_title(f"{title} log-permeability")
    figure.colorbar(colours)
    figure.colorbar(panels[2].tricontourf(*mesh.p, mesh.t.T, pressure, np.linspace(0, 1, 21)))
    panels[2].plot(*WELLS, "w.", markersize=3)
    panels[2].set_title("pressure and wells")
    figure.savefig(path, dpi=90)


def main(n: int | str = 100_000, picture: str = "permeability.png") -> None:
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
    draw(problem, result.x, picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
