"""A crack grows through a plate that is torn open at its left edge, in a phase-field model.

    minimise ∫ ½((1 − d)² + k)|∇u|² + (3/8)·toughness·(d/ℓ + ℓ|∇d|²)

u is the displacement out of the plane, and d the damage. Damage never heals, so each answer is the next lower
bound on d. Equal bounds prescribe u on the edge. A tough disc lies in the crack's way.

    python examples/crack.py [number of unknowns] [picture]
"""

import sys

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

import sparse_mnewton

RESIDUAL_STIFFNESS = 1e-5  # k


class Plate:
    """The unknowns are u and then d, on a grid over 2 × 1."""

    def __init__(self, n: int) -> None:
        m = 2 * round(np.sqrt(n) / 4)
        self.shape, h = (m, 2 * m), 1 / (m - 1)
        self.y, self.x = y, x = np.indices(self.shape).reshape(2, -1) * h - [[0.5], [0]]
        rise = [sparse.eye_array(k - 1, k, k=1) - sparse.eye_array(k - 1, k) for k in self.shape]
        across, along = (
            sparse.kron(rise[0], sparse.eye_array(2 * m)),
            sparse.kron(sparse.eye_array(m), rise[1]),
        )
        self.G = sparse.csr_array(sparse.vstack([across, along]))  # the differences over the grid's edges
        self.mean, width = abs(self.G) / 2, 3 * h
        toughness = 3 / 8 * np.where(np.hypot(x - 0.9, y + 0.05) < 0.18, 4.0, 1.0)
        self.cost = toughness * h * h / width
        self.K = 2 * width * (self.G.T * (self.mean @ toughness)) @ self.G
        self.x0 = np.concatenate([0 * x, (x < 0.2) & (abs(y) < h)])

    def bounds(self, load: float, last: np.ndarray) -> Bounds:
        edge, pulled, damage = self.x == 0, load * np.sign(self.y), np.split(last, 2)[1]
        lower, upper = np.where(edge, pulled, -np.inf), np.where(edge, pulled, np.inf)
        return Bounds(
            np.concatenate([lower, damage]), np.concatenate([upper, np.maximum(self.x > 0.2, damage)])
        )

    def _parts(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        u, d = np.split(z, 2)
        intact = 1 - self.mean @ d
        return d, self.G @ u, intact, intact**2 + RESIDUAL_STIFFNESS

    def fun(self, z: np.ndarray) -> float:
        d, strain, _, stiffness = self._parts(z)
        return stiffness @ strain**2 / 2 + self.cost @ d + d @ (self.K @ d) / 2

    def jac(self, z: np.ndarray) -> np.ndarray:
        d, strain, intact, stiffness = self._parts(z)
        return np.concatenate(
            [(stiffness * strain) @ self.G, self.cost + self.K @ d - (intact * strain**2) @ self.mean]
        )

    def hess(self, z: np.ndarray) -> sparse.csr_array:
        (_, strain, intact, stiffness), G, mean = self._parts(z), self.G, self.mean
        uu, ud = (G.T * stiffness) @ G, (G.T * (-2 * intact * strain)) @ mean
        return sparse.block_array([[uu, ud], [ud.T, self.K + (mean.T * strain**2) @ mean]], format="csr")


def draw(plate: Plate, loads: np.ndarray, forces: list[float], z: np.ndarray, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 2.6), layout="constrained")
    *maps, curve = figure.subplots(1, 3, width_ratios=[3, 3, 2])
    for axes, title, field in zip(maps, ("displacement u", "damage d"), np.split(z, 2), strict=True):
        figure.colorbar(axes.imshow(field.reshape(plate.shape), origin="lower", extent=(0, 2, 0, 1)))
        axes.set(title=title)
    curve.plot(loads, forces, ".-")
    curve.set(xlabel="opening", title="force on the edge")
    figure.savefig(path, dpi=90)


def main(n: int | str = 10_000, picture: str = "crack.png") -> None:
    plate, loads, forces = Plate(int(float(n))), np.linspace(0.05, 1.8, 36), []
    z, warm = plate.x0, sparse_mnewton.WarmStart()
    for load in loads:
        bounds = plate.bounds(load, z)
        result = sparse_mnewton.minimize(
            plate.fun, z, jac=plate.jac, hess=plate.hess, bounds=bounds, warm_start=warm
        )
        if not result.success:
            raise RuntimeError(result.message)
        z = result.x
        forces.append(np.split(result.multipliers, 2)[0] @ (plate.y > 0))
        print(f"opening {load:.2f}: force {forces[-1]:.3f}, {result.nit} iterations")
    draw(plate, loads, forces, z, picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
