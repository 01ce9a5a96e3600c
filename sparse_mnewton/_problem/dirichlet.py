"""Unknowns that a finite-element code has fixed without saying so."""

import numpy as np

from .._base.operator import Operator
from .._base.space import Space
from .._base.types import EPS, Mask, Vector
from .objective import Objective, Point

_NUDGE = EPS**0.5  # of x: it changes any gradient that is not zeroed, and stays inside any domain


class DirichletRows:
    """An unknown with a zero gradient, and a row of the identity or of zeros, has no Newton step to take.

    Multigrid, a metric or a random vector would move it all the same, so the stages must leave it out.
    """

    def __init__(self, space: Space, objective: Objective, is_approximate: bool) -> None:
        """An approximate Hessian's rows may be untreated. There a gradient that stays zero is enough."""
        self._space, self._objective, self._is_first = space, objective, True
        self._is_approximate = is_approximate
        self._zeroed: Mask | bool = False
        self.needs_proof = False
        self.held: Mask | None = None  # those that have been so at every Hessian, if any

    def update(self, H: Operator, point: Point) -> None:
        """It takes a product for as long as any are held."""
        space, is_first = self._space, self._is_first
        suspects = True if is_first else self.held
        self.held, self._is_first = None, False
        if suspects is None:
            return
        found = suspects & (point.g == 0) & (True if H.free is None else H.free)
        if not space.anywhere(found):
            return
        v = space.rng.uniform(1, 2, space.size)
        image, diagonal = H(v), 1.0 if H.matrix is None else H.diagonal
        is_identity, is_empty = (image == diagonal * v) & (diagonal > 0), image == 0
        # A row also vanishes at an isolated point, as that of x⁴ at zero. Its gradient does not stay zero.
        if is_first and (self._is_approximate or self.needs_proof or space.anywhere(found & is_empty)):
            self._zeroed = self._unchanged(point, v)
        if self.needs_proof:
            found &= self._zeroed & ~is_empty & (is_identity | self._is_approximate)
        else:
            found &= is_identity | (self._zeroed & (is_empty | self._is_approximate))
        if space.anywhere(found):
            self.held = found

    def suspect(self, point: Point) -> None:
        """Until the first Hessian shows their rows, hold the unknowns whose gradient is zero and stays so."""
        space, found = self._space, point.g == 0
        if self._is_first and space.anywhere(
            found := found if space.box is None else found & ~space.box.fixed
        ):
            found &= self._unchanged(point, space.rng.uniform(1, 2, space.size))
            self.held = found if space.anywhere(found) else None

    def _unchanged(self, point: Point, v: Vector) -> Mask:
        """The unknowns whose gradient ignores a slight move along v."""
        sizes = np.where(point.x == 0, self._space.max_abs(point.x) or 1.0, point.x)
        return self._objective.change(point, _NUDGE * sizes * v) == 0
