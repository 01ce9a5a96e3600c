"""The geometry of the unknowns: inner products, lengths, bounds and random vectors.

The stages do all vector work through a space, so that a metric or MPI changes this object and not the
algorithm. It carries the run's communicator and clock to wherever vectors go.
"""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .box import Box
from .clock import Clock
from .communicator import Communicator
from .kernels import kernels_for
from .meter import Meter
from .types import LinearMap, Mask, Vector


@dataclass(frozen=True)
class Metric:
    """An SPD matrix M. Both maps return new arrays."""

    apply: LinearMap
    solve: LinearMap
    matrix: Any  # CSR, a PETSc Mat, or None when only products exist
    diagonal: Vector | None = None  # if that is all of it
    is_factorised: bool = False  # `solve` then depends on no run's space


class Space:
    def __init__(self, comm: Communicator | None = None, clock: Clock | None = None) -> None:
        self.comm, self.clock = comm or Communicator(), clock or Clock()
        self.metric: Metric | None = None
        self.box: Box | None = None
        self.has_limits = False  # whether any bound is more than a way to fix an unknown
        self.max_step = math.inf  # No move of an unknown is longer.
        self.free: Mask | None = None  # the unknowns that this view works on, or None for all
        # These serve a tool that the user's functions call. It counts calls of its own, and may check its
        # work once the run has ended.
        self.meter = Meter(self.comm)
        self.final_checks: dict[object, Callable[[], None]] = {}

    def allocate(self, size: int, seed: int | None) -> None:
        self.size = size  # the unknowns held here
        self.shape = size, size  # of an operator on them
        self.n = int(self.comm.sum(size)[0])  # and in all
        self.largest_size = int(self.comm.max(size))  # and on the fullest rank
        self.rng = np.random.default_rng(None if seed is None else [seed, self.comm.rank])
        self.kernels = kernels_for(size, threads=not self.comm.distributed)

    def dots(self, *pairs: tuple[Vector, Vector]) -> list[float]:
        """Several Euclidean inner products, in one reduction."""
        return self.comm.sum(*self.kernels.dots(*pairs))

    def dot(self, a: Vector, b: Vector) -> float:
        return self.dots((a, b))[0]

    def max_abs(self, v: Vector) -> float:
        return self.comm.max(self.kernels.max_abs(v))

    def anywhere(self, mask: Mask) -> bool:
        """Whether any entry is true, on any rank."""
        return self.comm.any(bool(mask.any()))

    @property
    def has_user_metric(self) -> bool:
        """As against none, or the diagonal one that scales a shift."""
        return self.metric is not None and self.metric.diagonal is None

    @property
    def roots(self) -> Vector | None:
        """The square roots of the diagonal metric that scales a shift, if this space has one."""
        return None if self.metric is None or self.metric.diagonal is None else np.sqrt(self.metric.diagonal)

    @property
    def free_count(self) -> int:
        """The number of unknowns on the face, on all ranks."""
        return self.n if self.free is None else int(self.comm.sum(float(np.count_nonzero(self.free)))[0])

    def confine(self, v: Vector) -> Vector:
        """v on the face, and zero off it."""
        return v if self.free is None else np.where(self.free, v, 0.0)

    def on_face(self, free: Mask | None) -> "Space":
        """A view that works on these unknowns alone."""
        if free is self.free:
            return self
        view = copy.copy(self)
        view.free = free
        return view

    def moved(self, x: Vector, d: Vector) -> Vector:
        """x + d, within the bounds and the limit on a move."""
        if self.max_step < math.inf:
            d = np.clip(d, -self.max_step, self.max_step)
        return x + d if self.box is None else self.box.moved(x, d)

    def mass(self, v: Vector) -> Vector:
        """Mv, which is v itself without a metric."""
        return v if self.metric is None else self.confine(self.metric.apply(v))

    def riesz(self, g: Vector) -> Vector:
        """M⁻¹g, which is g itself without a metric. On a face it only approximates the inverse of `mass`."""
        return g if self.metric is None else self.confine(self.metric.solve(self.confine(g)))

    def norm(self, v: Vector) -> float:
        return math.sqrt(max(self.dot(v, self.mass(v)), 0.0))

    def dual_norm(self, g: Vector) -> float:
        return math.sqrt(max(self.dot(g, self.riesz(g)), 0.0))

    def two_norm(self, v: Vector, weigh: LinearMap | None = None) -> float:
        """√(vᵀWv), on all unknowns, and scaled so that no square overflows. It is +∞ for a non-finite v."""
        largest = self.max_abs(v)
        if not 0 < largest < math.inf:
            return largest
        v = v / largest
        return largest * math.sqrt(max(self.dot(v, weigh(v) if weigh else v), 0.0))

    def gradient_norm(self, g: Vector) -> float:
        """What gtol bounds: max|g|, or the M⁻¹ norm under a metric. It is +∞ for a non-finite g."""
        return self.max_abs(g) if self.metric is None else self.two_norm(g, self.metric.solve)

    def euclidean(self) -> "Space":
        """A view without the metric, for short inner solves. It leaves the clock to its caller."""
        view = copy.copy(self)
        view.metric, view.clock = None, self.clock.without_polling()
        return view

    def plain(self) -> "Space":
        """A view without the metric that still watches the clock."""
        view = copy.copy(self)
        view.metric = None
        return view

    def weighted(self, weights: Vector) -> "Space":
        """This space under the metric diag(weights)."""
        view = copy.copy(self)
        matrix = sparse.dia_array((weights, 0), shape=self.shape)
        view.metric = Metric(
            partial(np.multiply, weights), partial(np.multiply, 1 / weights), matrix, weights
        )
        return view

    def random(self) -> Vector:
        """Independent standard normal entries, on the face."""
        return self.confine(self.rng.standard_normal(self.size))

    def close(self) -> None:
        if hasattr(self, "kernels"):
            self.kernels.close()
        self.comm.close()


# Of the run that is under way, for whatever of ours the user's functions call: another run, or a tool.
RUNNING: ContextVar[Space | None] = ContextVar("running", default=None)


@contextmanager
def running(space: Space) -> Iterator[None]:
    token = RUNNING.set(space)
    try:
        yield
    finally:
        RUNNING.reset(token)


def present_run() -> object:
    """Something small that stands for the run under way, or None."""
    space = RUNNING.get()
    return space and space.clock
