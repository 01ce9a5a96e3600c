"""A generated objective in its natural unknowns u, which are all of size one at the minimiser."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..problem import Array
from .families import Family


@dataclass(frozen=True)
class Model:
    """Σ wᵢ φ(tᵢ) + ½ eᵀKe + λᵀe, where e = u − u* and t = t* + Ae.

    K is positive semidefinite, and t* minimises φ. So the gradient at u* is λ, which is zero except where an
    active bound bears it.
    """

    family: Family
    solution: Array  # u*
    weights: Array  # w
    mixing: Any  # A, dense or sparse
    springs: Any  # K, likewise
    multipliers: Array  # λ
    dtype: Any  # of the arithmetic

    @cached_property
    def _transposed(self) -> Any:
        return self.mixing.T

    @cached_property
    def _at_zero(self) -> Array:
        return self.family.minimiser - self.mixing @ self.solution

    @property
    def accuracy(self) -> float:
        return self.family.accuracy

    def terms(self, u: Array) -> Array:
        """Computed as Au + (t* − Au*), which keeps all the digits of a u that is near the domain's edge."""
        return (self.mixing @ u.astype(self.dtype) + self._at_zero).astype(self.dtype)

    def value(self, u: Array) -> float:
        t, e = self.terms(u), u.astype(self.dtype) - self.solution
        if self.family.has_edge and not t.min() > 0:
            return np.inf
        total = self.weights @ self.family.value(t) + e @ (self.springs @ e) / 2 + self.multipliers @ e
        return float(self.dtype(total))

    def gradient(self, u: Array) -> Array:
        e = u.astype(self.dtype) - self.solution
        g = self._transposed @ (self.weights * self.family.slope(self.terms(u)))
        return (g + self.springs @ e + self.multipliers).astype(self.dtype).astype(float)

    def hessian(self, u: Array, semidefinite: bool) -> Any:
        curvature = (semidefinite and self.family.gauss_newton) or self.family.curvature
        middle = self.weights * curvature(self.terms(u).astype(float))
        return (self._transposed * middle) @ self.mixing + self.springs

    def error(self, u: Array) -> float:
        """The distance to the nearest minimiser, in the terms and in the unknowns of the active bounds."""
        e = u - self.solution
        t = self.family.minimiser + self.mixing @ e
        missed = abs((abs(t) if self.family.is_even else t) - self.family.minimiser)
        return float(max(missed.max(), abs(e[self.multipliers != 0]).max(initial=0)))


def rotations(n: int, rng: np.random.Generator) -> sparse.csr_array:
    """An orthogonal band matrix: plane rotations of the even pairs of unknowns, and then of the odd pairs."""
    product = sparse.eye_array(n, format="csr")
    for first in (0, 1):
        i = np.arange(first, n - 1, 2)
        angles, cosines, sines = rng.uniform(0, 2 * np.pi, i.size), np.ones(n), np.zeros(n - 1)
        cosines[i] = cosines[i + 1] = np.cos(angles)
        sines[i] = np.sin(angles)
        product = sparse.diags_array([sines, cosines, -sines], offsets=[-1, 0, 1], shape=(n, n)) @ product
    return sparse.csr_array(product)


def differences(n: int) -> sparse.csr_array:
    """The n − 1 differences of neighbours. A constant added to all the unknowns changes none of them."""
    return sparse.csr_array(sparse.eye_array(n, k=1, format="csr") - sparse.eye_array(n, format="csr"))[:-1]
