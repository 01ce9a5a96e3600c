"""The time and the memory of `from_terms` on a twisted neo-Hookean cube: `python -m benchmarks.terms [SIZE]`.

SIZE is the number of tetrahedra, a million by default. `--race` also runs other choices, and needs petsc4py.
"""

import sys
import time
from itertools import permutations
from typing import Any

import jax.numpy as jnp
import numpy as np

from sparse_mnewton import Energy, from_terms
from sparse_mnewton._base import memory
from sparse_mnewton._tools.scaling.report import markdown


def cube(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and about that many tetrahedra. Each cell holds six, one for each order of the axes."""
    side = round((count / 6) ** (1 / 3)) + 1
    nodes = np.indices((side,) * 3).reshape(3, -1).T / (side - 1)
    corners = np.flatnonzero((nodes < 1).all(axis=1))
    paths = np.cumsum([(0, *order) for order in permutations((side * side, side, 1))], axis=1)
    return nodes, (corners[:, None, None] + paths).reshape(-1, 4)


def neo_hookean(corners: Any, inverse_rest: Any) -> Any:
    F = inverse_rest @ (corners[1:] - corners[0])
    log_det = jnp.log(F[0] @ jnp.cross(F[1], F[2]))
    return (jnp.sum(F**2) - 3) / 2 - log_det + log_det**2


def twisted_cube(count: int) -> Any:
    nodes, cells = cube(count)
    turned = (nodes[:, 0] + 1j * nodes[:, 1] - 0.5 - 0.5j) * np.exp(0.5j * nodes[:, 2])
    energy = Energy(neo_hookean, cells, np.linalg.inv(nodes[cells[:, 1:]] - nodes[cells[:, :1]]))
    return from_terms(energy, np.c_[turned.real, turned.imag, nodes[:, 2]], fixed=nodes[:, 2] % 1 == 0)


def rigid_modes(x: np.ndarray) -> np.ndarray:
    nodes, axes = x.reshape(-1, 3), np.eye(3)
    return np.column_stack([*np.tile(axes, len(nodes)), *(np.cross(axis, nodes).ravel() for axis in axes)])


def by_petsc(problem: Any) -> np.ndarray:
    """SNES's Newton method with CG and GAMG, given the rigid modes. It does not test curvature."""
    from petsc4py import PETSc

    x, free = problem.x0.copy(), np.flatnonzero(problem.bounds.lb < problem.bounds.ub)
    modes = PETSc.NullSpace().createRigidBody(PETSc.Vec().createWithArray(x[free], bsize=3))

    def at(u: Any) -> np.ndarray:
        x[free] = u.array_r
        return x

    def csr(y: np.ndarray) -> tuple[np.ndarray, ...]:
        H = problem.hess(y)[free][:, free]
        return H.indptr, H.indices, H.data

    def residual(_: Any, u: Any, out: Any) -> None:
        out.array[:] = problem.jac(at(u))[free]

    def jacobian(snes: Any, u: Any, A: Any, _: Any) -> None:
        if snes.getIterationNumber():
            A.setValuesCSR(*csr(at(u)))
            A.assemble()

    A = PETSc.Mat().createAIJ(free.size, bsize=3, csr=csr(x))
    A.setNearNullSpace(modes)
    A.setOption(PETSc.Mat.Option.SPD, True)
    snes, u = PETSc.SNES().create(), PETSc.Vec().createWithArray(x[free], bsize=3)
    snes.setFunction(residual, u.duplicate())
    snes.setJacobian(jacobian, A)
    snes.getKSP().setType("cg")
    snes.getKSP().getPC().setType("gamg")
    snes.setUseEW()
    snes.solve(None, u)
    return at(u)


def race(problem: Any) -> None:
    """The seconds of other choices on the same functions, each with the gradient that it leaves."""
    by_hand = {"hess_approx": None, "near_nullspace": rigid_modes(problem.x0)}
    solvers = {
        "default": lambda: problem.minimize().x,
        "true Hessian, modes and amg": lambda: problem.minimize(linear_solver="amg", **by_hand).x,
        "true Hessian and cg": lambda: problem.minimize(linear_solver="cg", hess_approx=None).x,
        "PETSc's Newton with GAMG": lambda: by_petsc(problem),
    }
    rows, free = [["solver", "seconds", "max|g|"]], problem.bounds.lb < problem.bounds.ub
    for name, solve in solvers.items():
        started, x = time.perf_counter(), solve()
        rows.append([name, f"{time.perf_counter() - started:.1f}", f"{abs(problem.jac(x)[free]).max():.0e}"])
    print(markdown([[cell.replace("|", "\\|") for cell in row] for row in rows]))


def main(count: int = 1_000_000, races: bool = False) -> None:
    started = time.perf_counter()
    problem = twisted_cube(count)
    row = {"unknowns": problem.x0.size, "mesh and set-up": f"{time.perf_counter() - started:.2f} s"}
    for name in ("fun", "jac", "hess"):
        getattr(problem, name)(problem.x0)  # The first call compiles.
        started = time.perf_counter()
        getattr(problem, name)(problem.x0)
        row[name] = f"{time.perf_counter() - started:.2f} s"
    result = problem.minimize()
    row["minimize"] = f"{result.timings['total']:.1f} s" if result.success else "failed"
    row |= {"products": result.nhessp, "peak memory": f"{memory.peak() / 1e9:.1f} GB"}
    print(markdown([list(row), list(row.values())]))
    if races:
        race(problem)


if __name__ == "__main__":
    sizes = [int(float(each)) for each in sys.argv[1:] if each != "--race"]
    main(sizes[0] if sizes else 1_000_000, "--race" in sys.argv)
