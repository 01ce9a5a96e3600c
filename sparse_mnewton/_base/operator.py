"""A symmetric operator in the one form that the stages use, whatever form the user gave."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .inputs import is_petsc
from .pattern import Pattern
from .types import EPS, LinearMap, Mask, Vector

_SIGNIFICANT = 1e-13  # Curvature of this fraction of ‖H‖ is well above the rounding of a product.
_MARGIN = 10  # It must also be this multiple of any noise in the products.


@dataclass
class Operator:
    """Products always, and the entries where they exist."""

    product: LinearMap  # its result is valid until the next product, and must not be written to
    matrix: Any = None  # canonical CSR, a dense array, a PETSc AIJ Mat, or None
    pattern: Pattern | None = None
    noise: float = EPS  # the relative error of a product
    count: int = 0
    rescale: Callable[[Vector], None] | None = None  # tells differences the unknowns' natural lengths
    free: Mask | None = None  # the unknowns that it acts on. The others' rows are decoupled.
    whole: "Operator | None" = None  # the operator that it was derived from
    added: Vector | None = None  # what has been added to the diagonal after that restriction
    decoupled_for: Mask | None = None  # the `free` of that restriction, if the entries have not changed since

    def __call__(self, v: Vector) -> Vector:
        self.count += 1
        return self.product(v)

    @property
    def resolution(self) -> float:
        """The share of its norm, below which curvature may be error."""
        return max(_SIGNIFICANT, _MARGIN * self.noise)

    @property
    def entries(self) -> int:
        """How many the fullest rank has stored. Products have none."""
        if is_petsc(self.matrix):
            from .petsc import entry_count

            return entry_count(self.matrix)
        return 0 if self.matrix is None else int(self.matrix.size)

    @property
    def diagonal(self) -> Vector:
        """Of an operator that has entries. It must not be written to, and is kept only if slow to find."""
        if self.pattern and self.pattern.diagonal is not None:
            return self.matrix.data.take(self.pattern.diagonal)
        return self._searched_diagonal

    @cached_property
    def _searched_diagonal(self) -> Vector:
        if is_petsc(self.matrix):
            from .petsc import diagonal_of

            return diagonal_of(self.matrix)
        return self.matrix.diagonal()
