"""A search direction, with what the later stages need to know about it."""

from dataclasses import dataclass

from .._base.space import Space
from .._base.types import Mask, Vector
from .._direction.system import Again
from .._eigen.stage import Spectrum


@dataclass(frozen=True)
class Step:
    direction: Vector
    slope: float  # gᵀd
    size: float  # its length in the space
    shift: float  # μ
    spectrum: Spectrum
    residual: float = 0.0  # of its linear solve, relative
    decrease: float = 0.0  # of f, as its quadratic model predicts
    bend: float = 0.0  # dᵀHd, for a step that follows negative curvature alone
    inside: tuple[float, float] | None = None  # values in H's spectrum, if `spectrum` is that of a scaled H
    is_complete: bool = True  # False if its solve was cut at the radius, or ran out of iterations
    is_proof: bool = False  # whether a factorisation of H itself gave it, which shows H to be definite
    singular: bool = False  # whether H has just proved singular
    free: Mask | None = None  # the face that `again` works on
    again: Again | None = None  # solves with the same B, where that is cheaper than a new one
    leverage: float = 1.0  # the cost of a step with a new Hessian, over that of one through `again`

    @property
    def is_scaled(self) -> bool:
        return self.inside is not None

    @property
    def extremes(self) -> tuple[float, float]:
        """Estimates of H's extreme eigenvalues."""
        return self.inside or (self.spectrum.lowest, self.spectrum.highest)

    def farthest(self, space: Space) -> Vector:
        """The direction, in the unknowns that it moves at least half as far as any."""
        return self.direction * (abs(space.in_units(self.direction)) > self.size / 2)
