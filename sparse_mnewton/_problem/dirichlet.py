"""Unknowns that a finite-element code has fixed without saying so."""

from .._base.operator import Operator
from .._base.space import Space
from .._base.types import Mask
from .objective import Point


class DirichletRows:
    """An unknown with a zero gradient, and a row of the identity or of zeros, has no Newton step to take.

    Multigrid, a metric or a random vector would move it all the same, so the stages must leave it out.
    """

    def __init__(self, space: Space) -> None:
        self._space, self._is_first = space, True
        self.held: Mask | None = None  # those that have been so at every Hessian, if any

    def update(self, H: Operator, point: Point) -> None:
        """It takes a product for as long as any are held."""
        space, suspects = self._space, True if self._is_first else self.held
        self.held, self._is_first = None, False
        if suspects is None:
            return
        found = suspects & (point.g == 0) & (True if H.free is None else H.free)
        if not space.any(bool(found.any())):
            return
        v = space.rng.uniform(1, 2, space.size)
        image, diagonal = H(v), 1.0 if H.matrix is None else H.diagonal
        found &= (image == 0) | ((image == diagonal * v) & (diagonal > 0))
        if space.any(bool(found.any())):
            self.held = found
