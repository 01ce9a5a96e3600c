"""The limited-memory BFGS inverse, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

import copy
import math
from typing import Any

import numpy as np
from scipy.linalg.lapack import dtrtrs

from .._base.space import Space
from .._base.types import EPS, LinearMap, Vector

_LEAST_CURVATURE = EPS**16  # Scaling a pair with a smaller sᵀy could overflow.
_INDEPENDENT = EPS**0.5  # A combination of pairs with less than this squared length is mostly rounding.
_PROTECTED = 0.5  # Condensed pairs may keep this share of the capacity from new ones.
_USEFUL = 0.3  # A direction is worth a pair if it changes the inverse by a factor with this logarithm.


class Pairs:
    """The latest steps s with their changes y in the gradient, so that y ≈ Hs.

    m pairs take 16mn bytes. A solve takes four matrix-vector products and two reductions, whatever m is.
    """

    def __init__(self, space: Space, capacity: int) -> None:
        self.space, self.capacity = space, capacity
        self._S, self._Y = np.empty((capacity, space.size)), np.empty((capacity, space.size))
        self._rows = np.empty(0, dtype=int)  # These index S and Y, from the oldest pair to the newest.
        self._R = np.zeros((capacity, capacity))  # This holds sᵢᵀyⱼ for i ≤ j, in that order.
        self._protected = 0  # This many of the oldest pairs are never dropped.
        self._is_borrowed = False  # The arrays belong to other pairs, and are copied before a change.

    @staticmethod
    def fitting(space: Space, size: float) -> int:
        """How many pairs fit into that many bytes on every rank, and at least one."""
        return max(int(size / 16 / space.largest_size), 1)

    def __len__(self) -> int:
        return self._rows.size

    def copy(self) -> "Pairs":
        """Pairs that can change without changing these. They are void once these have changed."""
        other = copy.copy(self)
        other._is_borrowed = True
        return other

    def arrays(self) -> dict[str, Any]:
        return {"steps": self._S[: len(self)], "changes": self._Y[: len(self)], "order": self._rows}

    def clear(self) -> None:
        self._rows, self._protected = self._rows[:0], 0

    def add(self, s: Vector, y: Vector) -> float:
        """Keep the pair in place of the oldest, and return sᵀy. Without positive curvature, return 0."""
        sy = self.space.dot(s, y)
        if not _LEAST_CURVATURE < sy < math.inf:
            return 0.0
        if self._is_borrowed:
            self._S, self._Y, self._R, self._is_borrowed = (
                self._S.copy(),
                self._Y.copy(),
                self._R.copy(),
                False,
            )
        if (row := len(self)) == self.capacity:
            row, k = self._rows[self._protected], self._protected
            self._rows = np.delete(self._rows, k)
            self._R[k:-1] = self._R[k + 1 :]
            self._R[:, k:-1] = self._R[:, k + 1 :]
        self._rows = np.append(self._rows, row)
        m, scale = len(self), sy**-0.5  # This gives R a unit diagonal.
        np.multiply(s, scale, out=self._S[row])
        np.multiply(y, scale, out=self._Y[row])
        self._R[:m, m - 1] = self._products(self._S, self._Y[row]) if m > 1 else 1.0
        return sy

    def solve(self, b: Vector, first: LinearMap) -> Vector:
        """The updated inverse times b. `first` applies the inverse before any update, into a new array."""
        if not (m := len(self)):
            return first(b)
        R = self._R[:m, :m]
        alpha = dtrtrs(R, self._products(self._S, b), unitdiag=True)[0]
        z = self._combination(self._Y, -alpha)
        z += b
        z = first(z)
        z += self._combination(
            self._S, dtrtrs(R, alpha - self._products(self._Y, z), trans=1, unitdiag=True)[0]
        )
        return z

    def condense(self, first: LinearMap) -> None:
        """Replace the pairs by the eigenvectors in which the updated inverse differs from the `first` one.

        Old pairs hold the stiffest directions, since later steps have had no need to explore those, and so
        dropping the oldest would lose the most. After this, the pairs are conjugate, and the most useful
        are protected. The eigenvectors are those of the Rayleigh–Ritz method on the span of the y.
        """
        m, Y = len(self), self._Y
        # With P the first inverse and B the updated one, these are YᵀPY, then R⁻¹SᵀY, and then YᵀBY.
        before = np.array([self._products(Y, first(Y[row])) for row in self._rows])
        alpha = dtrtrs(self._R[:m, :m], np.array([self._products(self._S, Y[row]) for row in self._rows]).T)[
            0
        ]
        after = (np.eye(m) - alpha).T @ before @ (np.eye(m) - alpha) + alpha.T @ alpha
        if not (np.isfinite(after).all() and (after.diagonal() > 0).all()):
            return self.clear()
        unit = after.diagonal() ** -0.5
        sizes, axes = np.linalg.eigh(unit * after * unit[:, None])
        basis = (unit[:, None] * axes / np.sqrt(abs(sizes)))[:, sizes > _INDEPENDENT * sizes[-1]]
        ratios, axes = np.linalg.eigh(basis.T @ before @ basis)
        gain = np.where(ratios > 0, abs(np.log(abs(ratios))), 0.0)
        useful, protected = (
            [i for i in np.argsort(-gain) if gain[i] > _USEFUL],
            int(_PROTECTED * self.capacity),
        )
        order = (
            useful[:protected] + useful[protected:][::-1]
        )  # Of the rest, the least useful is dropped first.
        kept = [(ratios[i], self._combination(Y, basis @ axes[:, i])) for i in order]
        self.clear()
        for ratio, y in kept:
            self.add(first(y) / ratio, y)
        self._protected = min(len(self), protected)

    def misfit(self, H: LinearMap) -> float:
        """For conjugate pairs, about the mean factor by which H's curvature along them exceeds theirs."""
        s = self._combination(self._S, np.ones(len(self)))
        return self.space.dot(s, H(s)) / len(self)

    def along_steps(self, b: Vector) -> Vector:
        """For conjugate pairs, the part of the updated inverse times b that lies along their steps."""
        return self._combination(self._S, self._products(self._S, b))

    def _products(self, vectors: Vector, v: Vector) -> Vector:
        local = (vectors[: len(self)] @ v)[self._rows]
        return np.array(self.space.comm.sum(*local)) if self.space.comm.distributed else local

    def _combination(self, vectors: Vector, weights: Vector) -> Vector:
        stored = np.empty(len(self))
        stored[self._rows] = weights
        return stored @ vectors[: len(self)]
