"""The Hessian at a point, from `hess`, from `hessp` or from differences of the gradient."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._base.derived import restricted
from .._base.inputs import user_map
from .._base.operator import Operator
from .._base.reader import OperatorReader
from .._base.space import Space
from .._base.status import non_finite_hessian
from .._base.types import LinearMap, Mask, Vector
from .differences import Differences
from .dirichlet import DirichletRows
from .objective import Objective, Point
from .scaling import equilibrating_diagonal

# Where terms cancel, a Hessian may be nothing but rounding. An entry counts as that if, over a move as long
# as an unknown, it would change the gradient by less than this fraction.
_NEGLIGIBLE = 1e-8
_UNEVEN = 1e3  # One step of the differences serves all rows that differ by less.


class Fallback(partial[Any]):
    """A `hess_approx` that is dearer than `hess` and no better, unless that is indefinite."""


@dataclass(frozen=True)
class Source:
    """The user's functions for one Hessian, and the suffix of their names."""

    hess: Callable[..., Any] | None
    hessp: Callable[..., Any] | None
    sparsity: Any = None  # This is as the user gave it, and then a SparsityPattern.
    suffix: str = ""

    @property
    def is_given(self) -> bool:
        return not (self.hess is None and self.hessp is None and self.sparsity is None)


class Hessians:
    def __init__(
        self, objective: Objective, source: Source, args: tuple[Any, ...], space: Space, dense: bool
    ) -> None:
        self._hess, self._hessp, self._meter = source.hess, source.hessp, objective.meter
        self._differences = Differences(objective, space)
        self._scaling: Vector | None = None  # of the rows, where differences must fill a pattern
        self._args, self._space, self.is_given = args, space, source.is_given
        self._name = ("hess" if source.hess else "hessp") + source.suffix
        self._reader = OperatorReader(space, f"The Hessian from {self._name}", dense, self._meter)
        self._sparsity = source.sparsity
        self.is_fallback = isinstance(source.hess, Fallback)
        self._is_approximate, self._movable = bool(source.suffix), None
        self._dirichlet = DirichletRows(space, objective, self._is_approximate)
        if space.box is not None and space.anywhere(space.box.fixed):
            self._movable = ~space.box.fixed
        self._current: Operator | None = None
        self._products = 0
        self.nhev = 0

    @property
    def products(self) -> int:
        return self._products + (self._current.count if self._current else 0)

    @property
    def is_matrix_free(self) -> bool | None:
        """Whether only products exist. What `hess` returns is not known until it has been called."""
        return self._reader.is_matrix_free if self._hess else self._sparsity is None

    @property
    def held(self) -> Mask | None:
        """The unknowns that the last Hessian's rows have fixed."""
        return self._dirichlet.held

    def suspect_dirichlet_rows(self, start: Point) -> None:
        self._dirichlet.suspect(start)

    def hold_only_proved_rows(self) -> None:
        """A step loses nothing by holding an unknown that is at its own minimiser, or that f ignores.

        A covariance would call it certain.
        """
        self._dirichlet.needs_proof = True

    def release(self) -> None:
        """Let go of the last Hessian."""
        self._products, self._current = self.products, None

    @property
    def may_move(self) -> Mask | bool:
        """The unknowns that are neither fixed by their bounds nor held by their rows."""
        movable = True if self._movable is None else self._movable
        return movable if self._dirichlet.held is None else movable & ~self._dirichlet.held

    def at(self, point: Point, x: Vector) -> Operator:
        """On the point's face. The user's function is given x, which is within rounding of the point's."""
        self.release()
        space = self._space
        pull = space.max_abs(point.projected / np.maximum(abs(x), min(space.max_abs(x), 1.0) or 1.0))
        self._reader.negligible = _NEGLIGIBLE * pull
        self._current = hessian = self._evaluate(point, x.copy())
        if self._hess or self._hessp:
            self._dirichlet.update(hessian, point)
        if self._dirichlet.held is not None and self._is_approximate:
            hessian = restricted(hessian, self._unheld(), space)
        elif self._dirichlet.held is not None:
            hessian.free = self._unheld()
        if point.held is not None:
            free = ~point.held if hessian.free is None else ~point.held & hessian.free
            hessian = restricted(hessian, free, space) if space.comm.any(not free.all()) else hessian
        if not _is_finite(hessian):
            raise non_finite_hessian()
        return hessian

    def _unheld(self) -> Mask:
        return np.asarray(self.may_move)

    def _tamed(self, H: Any, point: Point) -> Any:
        """Curvature may be infinite on a bound, as that of x^1.5 is. It then counts as none."""
        box, is_dense = self._space.box, isinstance(H, np.ndarray) and H.dtype.kind == "f"
        if box is None or not (is_dense or sparse.issparse(H)) or H.shape != self._space.shape:
            return H
        if np.isfinite((H if is_dense else (H := sparse.csr_array(H)).data).sum()):
            return H
        tamed, touches = sparse.coo_array(H, copy=True), box.touches(point.x)
        tamed.data[~np.isfinite(tamed.data) & (touches[tamed.row] | touches[tamed.col])] = 0
        return tamed.toarray() if is_dense else tamed

    def _evaluate(self, point: Point, x: Vector) -> Operator:
        space, hessp, movable = self._space, self._hessp, self._movable
        if self._hess is not None:
            self.nhev += 1
            value = self._meter.call("hess", self._hess, x, *self._args, count=0)
            return self._reader.read(self._tamed(value, point), movable)
        if hessp is None:
            products = self._differences.at(point)
        else:
            products = Operator(
                user_map(lambda v: self._meter.call("hessp", hessp, x, v, *self._args), space, self._name)
            )
            if space.box is not None:
                products = Operator(partial(_finite_rows, products.product, space.box.touches(x)))
        if self._sparsity is None and hessp:
            return self._reader.checked(products, movable)
        if movable is not None:
            products = restricted(products, movable, space)
        if hessp is None:
            self._dirichlet.update(products, point)
            if self._dirichlet.held is not None:  # a zeroed gradient has columns where it has no rows
                movable = self._unheld()
                products = restricted(products.whole or products, movable, space)
        if self._sparsity is None:
            return products
        self.nhev += 1
        if hessp:
            matrix = self._sparsity.recover(products, 0.0, space.rng)
        else:  # each unknown of a colour moves by its own step
            self._scaling = equilibrating_diagonal(products, space, self._scaling, _UNEVEN)
            steps = self._differences.steps(x)
            lengths = steps / steps.max()
            matrix = self._sparsity.recover(
                lambda v: lengths * products(lengths * v), products.noise, space.rng
            )
            matrix.data /= np.repeat(lengths, np.diff(matrix.indptr)) * lengths[matrix.indices]
        hessian = self._reader.read(matrix, movable)
        hessian.noise, hessian.count = products.noise, products.count
        return hessian


def _finite_rows(product: LinearMap, rows: Mask, v: Vector) -> Vector:
    """The product, with zeros for whatever is not finite in those rows."""
    image = product(v)
    return image if math.isfinite(image.sum()) else np.where(rows & ~np.isfinite(image), 0.0, image)


def _is_finite(H: Operator) -> bool:
    entries = H.matrix.data if sparse.issparse(H.matrix) else H.matrix
    return not isinstance(entries, np.ndarray) or math.isfinite(entries.sum())
