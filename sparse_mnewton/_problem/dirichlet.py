"""Unknowns that a finite-element code has fixed without saying so."""

import numpy as np

from .._base.operator import Operator
from .._base.space import Space
from .._base.types import Mask
from .objective import Point


class DirichletRows:
    """An unknown with a zero gradient and an identity row has a zero Newton step.

    Multigrid, a metric or a random vector would move it all the same, so the stages must leave it out.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._suspects: Mask | None = np.ones(space.size, dtype=bool)  # None once there are no more

    def find(self, H: Operator, point: Point) -> Mask | None:
        """Those that have been so at every Hessian. It takes a product for as long as there are any."""
        space, suspects, self._suspects = self._space, self._suspects, None
        if suspects is None or H.rescale is not None:  # differences show no exact row
            return None
        found = suspects & (point.g == 0) & (True if H.free is None else H.free)
        if not space.any(bool(found.any())):
            return None
        v = space.rng.uniform(1, 2, space.size)
        diagonal = 1.0 if H.matrix is None else H.diagonal
        found &= (H(v) == diagonal * v) & (diagonal > 0)
        if space.any(bool(found.any())):
            self._suspects = found
        return self._suspects
