"""A loaded membrane on the unit square that sags onto an obstacle.

    minimise ∫ ½|∇u|² + 10u   subject to   u ≥ obstacle,  u = 0 on the boundary

The boundary's nodes are unknowns too, and equal bounds fix them.

    python examples/obstacle.py [number of unknowns] [picture]
"""

import sys

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

import sparse_mnewton


class Obstacle:
    def __init__(self, n: int) -> None:
        self.side = side = int(np.ceil(np.sqrt(n))) + 2
        T = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
        self.K, self.load = sparse.csr_array(sparse.kronsum(T, T)), 10 / (side - 1) ** 2
        s, t = (each.ravel() for each in np.meshgrid(*2 * [np.linspace(-0.5, 0.5, side)]))
        edge = np.maximum(abs(s), abs(t)) == 0.5
        self.obstacle, self.x0 = -0.1 - (s * s + 2 * t * t) / 2, np.zeros(s.size)
        self.bounds = Bounds(np.where(edge, 0, self.obstacle), np.where(edge, 0, np.inf))

    def fun(self, u: np.ndarray) -> float:
        return u @ (self.K @ u) / 2 + self.load * u.sum()

    def jac(self, u: np.ndarray) -> np.ndarray:
        return self.K @ u + self.load

    def hess(self, u: np.ndarray) -> sparse.csr_array:
        return self.K


def draw(problem: Obstacle, u: np.ndarray, force: np.ndarray, path: str) -> None:
    from matplotlib.figure import Figure

    shape, middle = (problem.side,) * 2, problem.side // 2
    figure = Figure(figsize=(11, 3.1), layout="constrained")
    first, second, third = figure.subplots(1, 3)
    pressure = force.reshape(shape)[1:-1, 1:-1] * (problem.side - 1) ** 2
    for axes, title, field in (
        (first, "membrane u", u.reshape(shape)),
        (second, "contact pressure", pressure),
    ):
        figure.colorbar(axes.imshow(field, origin="lower", extent=(0, 1, 0, 1)))
        axes.set(title=title)
    for label, field in (("u", u), ("obstacle", problem.obstacle)):
        third.plot(np.linspace(0, 1, problem.side), field.reshape(shape)[middle], label=label)
    third.set(title="across the middle")
    third.legend()
    figure.savefig(path, dpi=90)


def main(n: int | str = 200_000, picture: str = "obstacle.png") -> None:
    problem = Obstacle(int(float(n)))
    result = sparse_mnewton.minimize(
        problem.fun, problem.x0, jac=problem.jac, hess=problem.hess, bounds=problem.bounds
    )
    print(result.message)
    touching = np.sum(result.x == problem.obstacle)
    print(f"{result.x.size} unknowns, {result.nit} iterations, {touching} in contact")
    draw(problem, result.x, result.multipliers, picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
