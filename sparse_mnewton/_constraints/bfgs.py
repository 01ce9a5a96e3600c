"""The limited-memory BFGS matrix of the Lagrangian. It is B itself, since the barrier is added to it."""

import math
from collections import deque

import numpy as np

from .._base.space import Metric, Space
from .._base.types import Vector
from .jacobian import summed

_DAMPED = 0.2  # Powell's damping keeps this share of the model's curvature along a step.


class Bfgs:
    """B = σM + Uᵀ diag(signs) U, where M is the user's metric or I."""

    def __init__(self, space: Space, metric: Metric | None, capacity: int, norm: float) -> None:
        self._space, self._metric = space, metric
        self.pairs = deque[tuple[Vector, Vector]](maxlen=capacity)
        v = space.random()
        self._unit = space.dot(v, self._mass(v)) / (space.dot(v, v) or 1.0) or 1.0
        self.sigma = norm / self._unit
        self.U, self.signs = np.empty((0, space.size)), np.empty(0)

    @property
    def norm(self) -> float:
        return self.sigma * self._unit

    def _mass(self, v: Vector) -> Vector:
        return self._space.confine(self._metric.apply(v)) if self._metric else v

    def __call__(self, v: Vector) -> Vector:
        return self.sigma * self._mass(v) + (self.signs * summed(self.U @ v, self._space)) @ self.U

    def learn(self, s: Vector, y: Vector) -> None:
        """From a step s, and the change y in the gradient of the Lagrangian."""
        space, Bs = self._space, self(s)
        sy, sBs, sMs = space.dots((s, y), (s, Bs), (s, self._mass(s)))
        if not (0 < sBs < math.inf and math.isfinite(sy)):
            return
        if sy < _DAMPED * sBs and (self.pairs or sy <= 0):
            share = (1 - _DAMPED) * sBs / (sBs - sy)
            y, sy = share * y + (1 - share) * Bs, _DAMPED * sBs
        self.pairs.append((s, y))
        self.sigma = sy / sMs
        self.rebuild()

    def rebuild(self) -> None:
        """Each pair adds yyᵀ/sᵀy, and takes away Bs(Bs)ᵀ/sᵀBs."""
        space, U = self._space, np.empty((2 * len(self.pairs), self._space.size))
        self.U, self.signs = U[:0], np.empty(0)
        for s, y in self.pairs:
            Bs, k = self(s), len(self.U)
            sy, sBs = space.dots((s, y), (s, Bs))
            if sBs > 0:
                U[k], U[k + 1] = y / math.sqrt(sy), Bs / math.sqrt(sBs)
                self.U, self.signs = U[: k + 2], np.append(self.signs, [1.0, -1.0])
