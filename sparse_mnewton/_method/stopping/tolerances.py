"""How small a change in each unknown is negligible, whatever its unit and its offset."""

from dataclasses import dataclass

import numpy as np

from ..._base.space import Space
from ..._base.types import EPS, Vector
from ..problem import Problem

CRUDE = 0.01  # Products with a larger relative error may show curvature that is not there.
_NOISE = 1e-3  # In a success, noise may leave an unknown uncertain by at most this fraction of its size.
_STALLED_SLACK = 100  # Once no step makes any progress, the tolerance grows by this factor.
_LAST_DIGITS = 1e-14  # This fraction of an unknown is some fifty units in its last place.
_LAST_BITS = 2 * EPS  # This takes its place where an offset leaves an unknown no more than those last digits.
_NEAR_ZERO = 1e-2  # An unknown that is near zero takes this fraction of the largest size as its own.
# The tolerance of such an unknown stays below this fraction of the start's size, or of one. Otherwise, beside
# an unknown that has gone very far, those of ordinary size would count as zero.
_ORDINARY = 1e-3


@dataclass(frozen=True)
class Accuracy:
    step: float  # A negligible Newton step may change an unknown by this fraction of its size.
    residual: float  # Its solve has this relative residual, until H proves too ill-conditioned for that.


# The run takes the step that has passed, which leaves an error of the square of its length.
WITH_TRUE_HESSIAN = Accuracy(1e-5, 1e-4)
# Under an approximate Hessian each digit is dear. This still leaves an error below 1e-7.
WITH_APPROXIMATION = Accuracy(1e-4, 3e-4)
WITHOUT_LAST_STEP = Accuracy(1e-8, 1e-4)  # This is for a rule that does not take the step that has passed.


def accuracy_for(problem: Problem) -> Accuracy:
    if problem.options.bounds_eigenvalues:
        return WITHOUT_LAST_STEP
    return WITH_TRUE_HESSIAN if problem.has_true else WITH_APPROXIMATION


@dataclass(frozen=True)
class Tolerances:
    """An unknown has two sizes: |x|, which an offset inflates, and its distance from the start.

    The vectors are made on demand, because the largest problems have no memory to keep them.
    """

    x: Vector
    start: Vector
    space: Space
    fraction: float = WITH_TRUE_HESSIAN.step

    @property
    def step(self) -> Vector:
        """The tolerance of a Newton step that converges fast, which is a fraction of the lesser size."""
        lesser = self._raised(self.fraction * np.minimum(abs(self.x), self._distance()), _NEAR_ZERO)
        ceiling = _ORDINARY * max(self.space.max_abs(self.start), 1.0)
        np.minimum(lesser, np.maximum(self.fraction * abs(self.x), ceiling), out=lesser)
        return np.maximum(lesser, self.last_digits, out=lesser)

    @property
    def stalled(self) -> Vector:
        """The tolerance once no step makes progress. Its slack stays small beside max(|x|, 1)."""
        step = self.step
        return np.clip(_NOISE * np.maximum(abs(self.x), 1.0), step, _STALLED_SLACK * step)

    @property
    def last_digits(self) -> Vector:
        """The tolerance of any other Newton step, which is the rounding of the largest unknown."""
        return self._raised(self.rounding, 1.0)

    @property
    def noisy(self) -> Vector:
        """The tolerance of a Newton step that only follows the gradient's noise."""
        return _NOISE * self.sizes

    @property
    def sizes(self) -> Vector:
        """The greater size."""
        return self._raised(np.maximum(abs(self.x), self._distance()), _NEAR_ZERO)

    @property
    def common_size(self) -> Vector:
        """The size of the largest unknown, in each unknown's own unit."""
        return self._raised(abs(self.x), 1.0)

    @property
    def rounding(self) -> Vector:
        """Each unknown's own last digits.

        The distance gives digits to an unknown that goes to zero. It is capped, so that a very far start does
        not make every later step look like rounding.
        """
        size = abs(self.x)
        if self.x is self.start:
            return _LAST_DIGITS * size
        return np.maximum(
            _LAST_BITS * size, _LAST_DIGITS * np.minimum(self._distance(), np.maximum(size, 1.0))
        )

    def _distance(self) -> Vector:
        return abs(self.x - self.start)

    def _raised(self, sizes: Vector, fraction: float) -> Vector:
        """Raise the sizes that are near zero to that fraction of the largest.

        An unknown counts as near zero only if it is so both as given and in the scaling of the space.
        """
        space = self.space
        largest: Vector | float = space.max_abs(sizes)
        roots = space.roots
        if roots is not None:
            largest = np.minimum(largest, space.max_abs(roots * sizes) / roots)
        return np.maximum(sizes, fraction * largest + np.finfo(float).tiny, out=sizes)
