"""The choice of γ, the paper's equation (15).

B = γI + (1 − γ)H = (1 − γ)(H + μI) with μ = γ / (1 − γ). The shift μ is computed directly, because 1 − γ
cancels when γ is near 1.
"""

import math
from dataclasses import dataclass

from ._eigen.stage import Spectrum, P
from ._types import EPS


def gamma_of(shift: float) -> float:
    return shift / (1 + shift)


def conditioning_shift(lowest: float, highest: float, max_condition: float) -> float:
    """The least μ for which cond(H + μI) ≤ Δ: the paper's bₖ, or negative where none is needed."""
    return (highest - lowest) / (max_condition - 1) - lowest


@dataclass(frozen=True)
class Outcome:
    """What the line search made of the last direction d."""

    alpha: float
    shift: float
    curvature: float  # dᵀ(H + μM)d / dᵀMd
    length: float  # of the step taken


class PaperRule:
    """The published rule."""

    def __init__(self, min_eigenvalue: float | None, max_condition: float | None) -> None:
        self._delta = 1e-8 if min_eigenvalue is None else min_eigenvalue
        self._max_condition = 1e12 if max_condition is None else max_condition

    def shift(self, spectrum: Spectrum, scale: float) -> float:
        a = (self._delta - spectrum.lowest) / (1 - self._delta)
        return max(0.0, a, conditioning_shift(spectrum.lowest, spectrum.highest, self._max_condition))

    def stretch(self, shift: float) -> float:
        """d = −B⁻¹g is this multiple of −(H + μI)⁻¹g."""
        return 1 + shift

    def learn(self, outcome: Outcome) -> None:
        pass

    def reset(self) -> None:
        pass


class AdaptiveRule:
    """The same formula, with a floor δₖ on λmin(H + μI) that follows the problem."""

    def __init__(self, min_eigenvalue: float | None, max_condition: float | None) -> None:
        self._delta = min_eigenvalue
        self._max_condition = P("MAXC", 1e20) if max_condition is None else max_condition
        self.reset()

    def reset(self) -> None:
        self._margin = P("C0", 0.5)
        self._damping = 0.0

    def shift(self, spectrum: Spectrum, scale: float) -> float:
        """`scale` is the curvature at which a gradient step would be as long as x."""
        lowest = spectrum.lowest
        if spectrum.norm <= EPS * scale:
            return max(scale, self._delta or 0.0)
        if spectrum.exact and abs(lowest) < 4 * EPS * spectrum.norm:  # the factorisation knows better
            lowest = max(lowest, 0.0)
        margin = self._margin if spectrum.exact else max(self._margin, P("CMINR", 0.1))
        return max(
            self._damping,
            -lowest * (1 + margin),
            (self._delta or 0.0) - lowest,
            conditioning_shift(lowest, spectrum.highest, self._max_condition),
        )

    def stretch(self, shift: float) -> float:
        return 1.0

    def learn(self, outcome: Outcome) -> None:
        alpha = outcome.alpha
        self._margin = min(max(self._margin / (alpha * P("CG", 2)), P("CMIN", 1e-3)), P("CMAX", 1.0))
        if alpha < P("AD", 0.25):
            self._damping = P("DF", 0.5) * (outcome.shift + outcome.curvature * (1 / alpha - 1))
        elif alpha >= 1:
            self._damping = min(self._damping, outcome.shift) / (P("DD", 4) * alpha)
            if self._damping < P("DZ", 0.05) * outcome.curvature:
                self._damping = 0.0
