"""Just enough forward differentiation to write a small problem as its formula alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparse_mnewton._base.types import Vector


@dataclass(frozen=True)
class Jet:
    """An array of values `f`, with gradients `g` and Hessians `h` along one and two further axes.

    The last axis of `h` is empty when Hessians are not wanted.
    """

    f: Any
    g: Any
    h: Any
    __array_ufunc__ = None  # so that array * Jet comes here

    @staticmethod
    def variables(x: Vector, hessian: bool) -> "Jet":
        return Jet(x, np.eye(x.size), np.zeros((x.size, x.size, x.size if hessian else 0)))

    def __getitem__(self, index: Any) -> "Jet":
        return Jet(self.f[index], self.g[index], self.h[index])

    def __add__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            return Jet(self.f + other.f, self.g + other.g, self.h + other.h)
        return self.chain(self.f + other, np.ones(np.shape(self.f + other)), 0.0)

    def __mul__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return self.chain(self.f * other, other, 0.0)
        a, b = self * other.f, other * self.f
        return Jet(a.f, a.g + b.g, a.h + b.h + self._outer(other) + other._outer(self))

    def __pow__(self, p: float) -> "Jet":
        return self.chain(self.f**p, p * self.f ** (p - 1), p * (p - 1) * self.f ** (p - 2))

    def __rmatmul__(self, matrix: Any) -> "Jet":
        return Jet(*(np.tensordot(matrix, part, 1) for part in (self.f, self.g, self.h)))

    def __sub__(self, other: Any) -> "Jet":
        return self + other * -1.0

    def __rsub__(self, other: Any) -> "Jet":
        return self * -1.0 + other

    def __truediv__(self, other: Any) -> "Jet":
        return self * other**-1.0

    __radd__, __rmul__ = __add__, __mul__

    def sum(self) -> "Jet":
        """Sum over the first axis."""
        return Jet(self.f.sum(0), self.g.sum(0), self.h.sum(0))

    def sin(self) -> "Jet":
        return self.chain(np.sin(self.f), np.cos(self.f), -np.sin(self.f))

    def cos(self) -> "Jet":
        return self.chain(np.cos(self.f), -np.sin(self.f), -np.cos(self.f))

    def log(self) -> "Jet":
        return self.chain(np.log(self.f), 1 / self.f, -1 / self.f**2)

    def arctan(self) -> "Jet":
        return self.chain(np.arctan(self.f), 1 / (1 + self.f**2), -2 * self.f / (1 + self.f**2) ** 2)

    def chain(self, value: Any, slope: Any, curvature: Any) -> "Jet":
        """Apply a scalar function, given its value and derivatives at `f`."""
        slope, curvature = np.asarray(slope)[..., None], np.asarray(curvature)[..., None]
        h = slope[..., None] * self.h
        return Jet(
            value, slope * self.g, h + curvature[..., None] * self._outer(self) if curvature.any() else h
        )

    def _outer(self, other: "Jet") -> Any:
        return self.g[..., :, None] * other.g[..., None, : self.h.shape[-1]]


@dataclass(frozen=True)
class Formula:
    """A problem given by its start and a function from the variables' Jet to the objective's."""

    name: str
    x0: Vector
    objective: Callable[[Jet], Jet]

    def fun_and_jac(self, x: Vector) -> tuple[float, Vector]:
        jet = self.objective(Jet.variables(x, hessian=False))
        return float(jet.f), jet.g

    def fun(self, x: Vector) -> float:
        return self.fun_and_jac(x)[0]

    def jac(self, x: Vector) -> Vector:
        return self.fun_and_jac(x)[1]

    def hess(self, x: Vector) -> Any:
        h = self.objective(Jet.variables(x, hessian=True)).h
        return sp.csr_array((h + h.T) / 2)

    def hessp(self, x: Vector, v: Vector) -> Vector:
        return self.hess(x) @ v
