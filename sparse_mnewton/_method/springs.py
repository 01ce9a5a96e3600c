"""Springs in place of bounds, so that a large contact set is freed in a few solves on any mesh."""

import math

import numpy as np

from .._base.space import Space
from .._base.types import Mask, Vector

_LAYERS = 3  # up to which freeing them one by one is as quick
_STIFFEN = 4  # which halves the depth that a pull reaches
_RIGID = 0.3  # of the diagonal: a spring that lets it reach no second layer
_CREEPING = 10  # rigid faces in a row that free some. The layers ahead then bear less than the rest.
_SOFTER = 1e-3  # than the last time, are the springs that answer that


class Springs:
    """Only the outer layer of a rigid contact set feels a pull, so each face frees one layer.

    Springs of stiffness 1 / L², relative to the diagonal, let the pull spread over L layers. They are then
    stiffened until they are as good as rigid, which takes about log L faces.
    """

    def __init__(self, space: Space) -> None:
        self._space, self._softest, self._creeps = space, 1.0, 0
        self.stiffness = math.inf

    @property
    def are_rigid(self) -> bool:
        return self.stiffness == math.inf

    def stiffen(self, is_settled: bool) -> None:
        self.stiffness *= _STIFFEN
        if is_settled or self.stiffness > _RIGID:
            self.stiffness = math.inf

    def soften(self, force: Vector, pulled: Mask, bearing: Mask) -> None:
        """If the `force` on the unknowns that are `pulled` off their bounds will free many more."""
        count, pull, others = self._space.sum(pulled.sum(), force[pulled].sum(), bearing.sum())
        self._creeps = self._creeps + 1 if pull else 0
        if pull and others and self._softest == 1:
            # The pull must overcome what each layer bears. The geometric mean ignores a few heavy loads.
            shares = np.maximum(force[bearing] * (count / pull), 1 / others)
            layers = math.exp(-self._space.sum(np.log(shares).sum())[0] / others)
            if layers > _LAYERS:
                self.stiffness = self._softest = layers**-2
        if self._creeps >= _CREEPING and self.are_rigid:
            self.stiffness = self._softest = _SOFTER * self._softest
            self._creeps = 0
