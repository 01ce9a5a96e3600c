"""The L-BFGS matrix, which gives every step between two Hessians and preconditions CG on products."""

import copy
import math
from collections import deque
from functools import partial
from typing import Any

import numpy as np

from .._base.space import Space
from .._base.types import EPS, LinearMap, Vector
from .._problem.scaling import dominant_diagonal
from .pairs import Pairs
from .parameters import Parameters

_INDEPENDENT = 1e-4  # Smaller eigenvalues of a Gram matrix would magnify the noise in the products.
_UNRELATED = 10  # Pairs that misjudge the curvature by this factor would cost more than they save.


class Lbfgs:
    """An approximate inverse of H: pairs that update a first matrix.

    The first matrix is a multiple of an `inverse` that the caller supplies, such as the last factor. Without
    one, it is a diagonal that is learned from the pairs.
    """

    def __init__(self, space: Space, cost_of_point: float, p: Parameters) -> None:
        """It keeps as many pairs as are cheap beside a value and a gradient, which have that cost."""
        affordable = int(min(p.pair_share * cost_of_point / (4 * space.largest_size), p.most_pairs))
        capacity = min(max(affordable, p.least_pairs), Pairs.fitting(space, p.pair_bytes))
        self._space, self.pairs = space, Pairs(space, capacity)
        self.learns_diagonal, self.equilibrate_at = capacity >= p.diagonal_pairs, p.equilibrate_after
        self.strength = min(capacity / p.ample_pairs, 1.0)  # A step gains this share of an iteration of CG.
        self._scales = deque[float](maxlen=capacity)  # Each step suggests a multiple of the inverse.
        self._sample: list[tuple[Vector, Vector]] = []
        self._stride = self._seen = 1
        self.forget()

    def forget(self, trusts_inverse: bool = False) -> None:
        """Start afresh. An inverse that is trusted is of the Hessian itself, and so needs no multiple."""
        self.pairs.clear()
        self._scales.clear()
        self.trusts_inverse, self._is_calibrated = trusts_inverse, False
        self._diagonal: Vector | float = 1.0
        self._roots: Vector | None = (
            None  # These scale an inverse from both sides, if it has missed a scaling.
        )
        # This is the last vector q that the inverse P was applied to, with qᵀPq.
        self._last: tuple[Vector, float] | None = None

    def move_to(self, space: Space) -> None:
        """Serve another run, whose space has the same size."""
        self._space = self.pairs.space = space
        self._sample = []

    def copy(self) -> "Lbfgs":
        """A matrix whose learning leaves this one as it is."""
        other = copy.copy(self)
        other.pairs, other._scales, other._sample = self.pairs.copy(), self._scales.copy(), []
        return other

    def arrays(self) -> dict[str, Any]:
        """The matrix as plain data, without a copy of the pairs."""
        first = {
            "diagonal": self._diagonal,
            "scales": np.array(self._scales),
            "calibrated": self._is_calibrated,
        }
        roots = {} if self._roots is None else {"roots": self._roots}
        return self.pairs.arrays() | first | roots | {"equilibrate_at": self.equilibrate_at}

    def restore(self, arrays: dict[str, Any]) -> None:
        """Become the matrix that gave those arrays, if they hold one."""
        self.forget()
        if "order" in arrays:
            for row in arrays["order"]:
                self.pairs.add(arrays["steps"][row], arrays["changes"][row])
            self._diagonal, self._roots = arrays["diagonal"][()], arrays.get("roots")
            self._scales.extend(arrays["scales"])
            self._is_calibrated, self.equilibrate_at = (
                bool(arrays["calibrated"]),
                float(arrays["equilibrate_at"]),
            )

    @property
    def has_rescaled(self) -> bool:
        return self._roots is not None

    def solve(self, b: Vector, inverse: LinearMap | None, space: Space) -> Vector:
        """Apply the matrix on that space's face."""
        return space.confine(self.pairs.solve(b, partial(self.first, inverse=inverse, space=space)))

    def first(self, q: Vector, inverse: LinearMap | None, space: Space) -> Vector:
        """Apply the first matrix."""
        q = space.confine(q)
        if inverse is None:
            return self._diagonal * q
        z = space.confine(inverse(q) if self._roots is None else self._roots * inverse(self._roots * q))
        if self.trusts_inverse:
            return z
        self._last = q.copy(), space.dot(q, z)
        return max(self._scales, default=1.0) * z

    def equilibrate(self, H: LinearMap, inverse: LinearMap | None, space: Space) -> bool:
        """Even out the diagonal of the first matrix times H. Return whether two products could show it.

        Pairs learn a diagonal slowly, and a user's preconditioner may miss a scaling altogether.
        """
        roots = self._diagonal**0.5 if inverse is None else 1.0 if self._roots is None else self._roots
        found = dominant_diagonal(lambda z: self.first(H(roots * z), inverse, space) / roots, space)
        self._last = None
        if found is None:
            return False
        if inverse is None:
            self._diagonal = self._diagonal * np.exp(-found)
        elif space.dot(found, found) > space.n:  # The entries typically differ by more than a factor of e.
            self._roots = roots * np.exp(-found / 2)
            self._scales.clear()
        return True

    def calibrate(self, H: LinearMap, inverse: LinearMap | None, space: Space) -> None:
        """Fit the matrix of the last run to a new H, such as one with another weight of regularisation.

        The pairs are condensed. One product along them shows whether they still fit, and one outside their
        span gives the scale of the first matrix. That then stays as it is, as the pairs hold what it misses.
        """
        self.pairs.condense(partial(self.first, inverse=inverse, space=self._space))
        if (
            len(self.pairs)
            and not 1 / _UNRELATED < self.pairs.misfit(lambda s: H(space.confine(s))) < _UNRELATED
        ):
            return self.forget()
        z = space.mass(space.random()) if inverse else space.random() / self._diagonal**0.5
        v = space.confine(self.solve(z, inverse, space) - self.pairs.along_steps(z))
        zv, vHv = space.dots((z, v), (v, H(v)))
        self._last = None
        if not (zv > 0 and 0 < vHv < math.inf):
            self.forget()
        elif inverse:
            self._scales = deque([zv / vHv * max(self._scales, default=1.0)], self.pairs.capacity)
        else:
            self._diagonal, self._is_calibrated = zv / vHv * self._diagonal, True

    def learn(self, s: Vector, y: Vector, inverse: LinearMap | None) -> None:
        """Learn from a step s and the change y in the gradient."""
        if not (sy := self.pairs.add(s, y)) or self._is_calibrated:
            return
        if inverse is None:
            self._learn_diagonal(s, y, sy)
        elif not self.trusts_inverse and 0 < (scale := self._scale_along(s, y, sy, inverse)) < math.inf:
            # H is typically P⁻¹ plus a part of low rank, so the least curvature fits the rest best.
            self._scales.append(scale)

    def _scale_along(self, s: Vector, y: Vector, sy: float, inverse: LinearMap) -> float:
        """A lower bound on sᵀP⁻¹s / sᵀy, which needs no P⁻¹, because sᵀP⁻¹s ≥ (sᵀq)² / qᵀPq for any q.

        It is nearly tight for the q behind the step. The usual choice, q = y, is dominated by the stiff
        directions, and so is far too small.
        """
        if self._last is None:
            self.first(y, inverse, self._space)
        assert self._last is not None
        (q, qPq), self._last = self._last, None
        overlap = self._space.dot(s, q)
        return overlap / qPq * (overlap / sy) if qPq > 0 else 0.0

    def _learn_diagonal(self, s: Vector, y: Vector, sy: float) -> None:
        """The diagonal of a BFGS update of D⁻¹, with D scaled to the pair (Gilbert and Lemaréchal, 1989)."""
        comm, yDy = self._space.comm, self._space.dot(y, self._diagonal * y)
        if not 0 < yDy < math.inf:
            return
        if not self.learns_diagonal:
            self._diagonal *= sy / yDy
            return
        # In place, this computes Dᵢ ← sᵀy / (yᵀDy (1 − (sᵢ²/Dᵢ) / sᵀD⁻¹s) / Dᵢ + yᵢ²).
        new = s * s
        new /= self._diagonal
        new *= -yDy / (comm.sum(float(new.sum()))[0] or math.inf)
        new += yDy * (1 + math.sqrt(EPS))  # No entry may cancel down to its rounding.
        new /= self._diagonal
        new += y * y
        np.divide(sy, new, out=new)
        if not comm.any(not (new.min(initial=1) > 0 and new.max(initial=1) < math.inf)):
            self._diagonal = new

    def record(self, p: Vector, Hp: Vector) -> None:
        """Keep an even sample of CG's products for `absorb`, as the matrix must not change in a solve."""
        if self._seen % self._stride == 0:
            self._sample.append((p.copy(), Hp.copy()))
            if 2 * len(self._sample) > self.pairs.capacity:
                self._sample, self._stride = self._sample[1::2], 2 * self._stride
        self._seen += 1

    def absorb(self, inverse: LinearMap | None) -> None:
        """Add that sample to the pairs (Morales and Nocedal, 2000)."""
        sample, self._sample, self._stride, self._seen, self._last = self._sample, [], 1, 1, None
        for p, Hp in sample:
            if len(self.pairs):
                self.pairs.add(p, Hp)
            else:
                self.learn(p, Hp, inverse)

    def ritz_values(self) -> list[float]:
        """The eigenvalues of H on the span of that sample. Preconditioned CG's coefficients give none."""
        if not self._sample:
            return []
        space = self._space
        P, HP = (np.array(rows) for rows in zip(*self._sample, strict=True))
        local = np.array([P @ (np.array([space.mass(p) for p in P]) if space.metric else P).T, P @ HP.T])
        gram, projected = np.reshape(space.comm.sum(*local.ravel()), local.shape)
        lengths = np.sqrt(gram.diagonal())
        if not (
            np.isfinite(projected).all() and np.isfinite(gram := gram / np.outer(lengths, lengths)).all()
        ):
            return []
        sizes, axes = np.linalg.eigh(gram)
        basis = (axes / np.sqrt(abs(sizes)))[:, sizes > _INDEPENDENT] / lengths[:, None]
        return list(np.linalg.eigvalsh(basis.T @ (projected + projected.T) @ basis / 2))
