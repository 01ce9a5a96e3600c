"""Matrix-free problems with a few constraints, which count their PDE solves."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import splu

from .constrained import Grid
from .problem import Array


class Design(ABC):
    """f and the constraints c ≤ 0 share one state. A gradient that needs an adjoint costs one more solve."""

    x0: Array
    bounds: tuple[float, float] = (-np.inf, np.inf)
    volume: float | None = None  # If it is given, the one constraint is that the mean of x is at most this.

    def __init__(self, n: int, seed: int = 0) -> None:
        self.grid, self.solves = Grid(n, seed), 0
        self.log: list[
            tuple[int, float, float]
        ] = []  # This has the solves, f and the violation at each state.
        self._x, self._adjoints = np.empty(0), dict[str, Array]()

    @abstractmethod
    def _solve(self, x: Array) -> float:
        """Find the state, and return f."""

    @abstractmethod
    def _gradient(self, x: Array) -> Array: ...

    def _at(self, x: Array) -> None:
        if not np.array_equal(x, self._x):
            self._x, self._adjoints, self._f = x.copy(), {}, self._solve(x)
            self.solves += 1
            self.log.append((self.solves, self._f, max(self.values(x).max(), 0.0)))

    def fun(self, x: Array) -> float:
        self._at(x)
        return self._f

    def jac(self, x: Array) -> Array:
        self._at(x)
        if "f" not in self._adjoints:
            self._adjoints["f"], self.solves = self._gradient(x), self.solves + 1
        return self._adjoints["f"].copy()

    def values(self, x: Array) -> Array:
        return np.array([x.mean() / (self.volume or 1.0) - 1])

    def jacobian(self, x: Array) -> Array:
        return np.full((1, x.size), 1 / (x.size * (self.volume or 1.0)))

    def arguments(self) -> dict[str, Any]:
        """For `minimize`, ours or SciPy's."""
        if self.volume:
            constraint = LinearConstraint(self.jacobian(self.x0), -np.inf, 1.0)
        else:
            constraint = NonlinearConstraint(self.values, -np.inf, 0.0, self.jacobian)
        bounds = Bounds(*self.bounds) if np.isfinite(self.bounds).any() else None
        return {"fun": self.fun, "x0": self.x0, "jac": self.jac, "bounds": bounds, "constraints": constraint}


class HeatSink(Design):
    """Place a given volume of conductor so that a heated plate stays coolest. A power penalises grey."""

    bounds, volume, power = (0.0, 1.0), 0.4, 3.0

    def __init__(self, n: int, seed: int = 0) -> None:
        super().__init__(n, seed)
        grid = self.grid
        self.x0, self._D = np.full(grid.n, 0.4), grid.differences
        self._to_edges = sparse.csr_array(abs(self._D) / abs(self._D).sum(axis=1)[:, None])
        blur = sparse.eye_array(grid.n) - (grid.K - sparse.diags_array(grid.K.sum(axis=1))) / 6
        self._filter, self._heat = self._to_edges @ blur @ blur, grid.area * (1.5 + grid.field)

    def _solve(self, x: Array) -> float:
        self._density = np.maximum(self._filter @ x, 0.0)
        conductivity = sparse.diags_array(1e-3 + self._density**self.power)
        self._u = splu(sparse.csc_array(self._D.T @ conductivity @ self._D)).solve(self._heat)
        return float(self._heat @ self._u)

    def _gradient(self, x: Array) -> Array:
        return -(self.power * self._density ** (self.power - 1) * (self._D @ self._u) ** 2) @ self._filter


class Sheet(HeatSink):
    """The same without the penalty, which is convex."""

    power = 1.0


class Heater(Design):
    """−Δu + u³ = x, with u near a target and at most one at four sensors."""

    def __init__(self, n: int, seed: int = 0) -> None:
        super().__init__(n, seed)
        grid = self.grid
        self.x0, self._u, self._A = np.zeros(grid.n), np.zeros(grid.n), grid.K / grid.area
        self._sensors = np.array([
            np.exp(-200 * ((grid.s - a) ** 2 + (grid.t - b) ** 2)) for a in (0.35, 0.65) for b in (0.35, 0.65)
        ])  # fmt: skip
        self._sensors /= self._sensors.sum(axis=1, keepdims=True)

    def _solve(self, x: Array) -> float:
        u, grid = self._u, self.grid
        for _ in range(200):
            self._factor = splu(sparse.csc_array(self._A + sparse.diags_array(3 * u**2)))
            u = u - (change := self._factor.solve(self._A @ u + u**3 - x))
            if abs(change).max() <= 1e-12 * abs(u).max():
                break
        self._u = u
        return float(grid.area * np.sum((u - 3 * grid.field) ** 2 + 1e-5 * x**2) / 2)

    def _gradient(self, x: Array) -> Array:
        return self.grid.area * (self._factor.solve(self._u - 3 * self.grid.field) + 1e-5 * x)

    def values(self, x: Array) -> Array:
        self._at(x)
        return self._sensors @ self._u - 1

    def jacobian(self, x: Array) -> Array:
        self._at(x)
        if "c" not in self._adjoints:
            self._adjoints["c"] = self._factor.solve(self._sensors.T).T
            self.solves += len(self._sensors)
        return self._adjoints["c"].copy()


class LimitedHeater(Heater):
    bounds = (-60.0, 60.0)


DESIGNS = {"heat_sink": HeatSink, "sheet": Sheet, "heater": Heater, "limited_heater": LimitedHeater}
