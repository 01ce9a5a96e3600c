"""The Hessian at a point, from `hess`, from `hessp` or from differences of the gradient."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._base.inputs import user_map
from .._base.operator import Operator, OperatorReader
from .._base.space import Space
from .._base.status import non_finite_hessian
from .differences import Differences
from .objective import Objective, Point
from .scaling import Scaling


@dataclass(frozen=True)
class Source:
    """The user's functions for one Hessian, and the suffix of their names."""

    hess: Callable[..., Any] | None
    hessp: Callable[..., Any] | None
    sparsity: Any = None
    suffix: str = ""

    @property
    def is_given(self) -> bool:
        return not (self.hess is None and self.hessp is None and self.sparsity is None)


class Hessians:
    def __init__(
        self, objective: Objective, source: Source, args: tuple[Any, ...], space: Space, dense: bool
    ) -> None:
        self._hess, self._hessp = source.hess, source.hessp
        self._differences, self._scaling = Differences(objective, space), Scaling(space, may_probe=True)
        self._args, self._space = args, space
        self._name = ("hess" if source.hess else "hessp") + source.suffix
        self._reader = OperatorReader(space, f"The Hessian from {self._name}", dense)
        self._sparsity = None
        if source.sparsity is not None:
            from .sparsity import SparsityPattern

            self._sparsity = SparsityPattern(source.sparsity, space.n)
        self._current: Operator | None = None
        self._products = 0
        self.nhev = 0

    @property
    def products(self) -> int:
        return self._products + (self._current.count if self._current else 0)

    def release(self) -> None:
        """Let go of the last Hessian."""
        self._products, self._current = self.products, None

    def at(self, point: Point) -> Operator:
        self.release()
        self._current = hessian = self._evaluate(point)
        entries = hessian.matrix.data if sparse.issparse(hessian.matrix) else hessian.matrix
        if isinstance(entries, np.ndarray) and not math.isfinite(entries.sum()):
            raise non_finite_hessian()
        return hessian

    def _evaluate(self, point: Point) -> Operator:
        space, x, hessp = self._space, point.x.copy(), self._hessp
        if self._hess is not None:
            self.nhev += 1
            return self._reader.read(self._hess(x, *self._args))
        if hessp is None:
            products = self._differences.at(point)
        else:
            products = Operator(user_map(lambda v: hessp(x, v, *self._args), space, self._name))
        if self._sparsity is None:
            return products if hessp is None else self._reader.checked(products)
        self.nhev += 1
        if hessp:
            matrix = self._sparsity.recover(products, 0.0, space.rng)
        else:  # each unknown of a colour moves by its own step
            self._scaling.space_for(products, 0.0)
            steps = self._differences.steps(x)
            lengths = steps / steps.max()
            matrix = self._sparsity.recover(
                lambda v: lengths * products(lengths * v), products.noise, space.rng
            )
            matrix.data /= np.repeat(lengths, np.diff(matrix.indptr)) * lengths[matrix.indices]
        hessian = self._reader.read(matrix)
        hessian.noise, hessian.count = products.noise, products.count
        return hessian
