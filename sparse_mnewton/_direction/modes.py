"""The modes of little energy that multigrid needs on a vector field."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .._base.operator import Operator
from .._base.types import Vector

# H nearly annihilates a mode v if |Hv|ᵢ ≤ NEARLY·|Hᵢᵢ| in the share MOST of its rows.
NEARLY, MOST = 0.25, 0.7
_RIGID = 0.5  # A rotation has less than this share of the energy of the shear in its plane.
_WIDEST = 6  # A node with more unknowns is no point of a vector field.


@dataclass(frozen=True)
class NearNullspace:
    """Any modes that the user has given, and the number of unknowns at each node, if that is known."""

    given: Vector | None = None
    width: int = 1

    def modes(self, H: Operator, x: Vector) -> Vector | None:
        """Unless they are given: the translations, if H nearly annihilates them all, with any rotations.

        Those are built from x, and so are found only where the unknowns are positions.
        """
        if self.given is not None or not 1 < self.width <= _WIDEST:
            return self.given
        while H.whole:  # The rows of fixed unknowns would resist every mode, so they are undone.
            H = H.whole
        nodes, axes, diagonal = x.reshape(-1, self.width), np.eye(self.width), abs(H.diagonal)
        modes = [np.tile(axis, len(nodes)) for axis in axes]
        if any(np.mean(abs(H(mode)) <= NEARLY * diagonal) < MOST for mode in modes):
            return None
        nodes = nodes - nodes.mean(axis=0)
        for a, b in combinations(axes, 2) if self.width <= 3 else ():
            turn, shear = ((nodes @ (np.outer(a, b) + sign * np.outer(b, a))).ravel() for sign in (-1, 1))
            if abs(turn @ H(turn)) < _RIGID * (shear @ H(shear)):
                modes.append(turn / abs(turn).max())
        return np.column_stack(modes)
