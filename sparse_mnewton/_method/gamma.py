"""The choice of γ.

B = γI + (1 − γ)H = (1 − γ)(H + μI) with μ = γ / (1 − γ). The shift μ is computed directly, because 1 − γ
cancels when γ is near 1.
"""

from .._base.types import EPS
from .._eigen.stage import Spectrum

# Cholesky copes with a condition far beyond 1e16 where it comes from the scaling of the unknowns.
_MAX_CONDITION = 1e30
_ROUGH_C = 1.5  # a λmin that is only an upper bound needs a wide margin
_EXACT_C = 1e-2, 10.0  # the range of the margin on an exact one
_ROUNDING = 4 * EPS  # of ‖H‖: LAPACK's error in an eigenvalue
_DELTA, _PAPER_CONDITION = 1e-8, 1e12  # the paper's δ and Δ


def gamma_of(shift: float) -> float:
    return shift / (1 + shift)


def conditioning_shift(lowest: float, highest: float, max_condition: float) -> float:
    """The least μ for which cond(H + μI) ≤ Δ: the paper's bₖ, or negative where none is needed."""
    return (highest - lowest) / (max_condition - 1) - lowest


class PaperRule:
    """The published rule: γ = max(0, aₖ, bₖ)."""

    def __init__(self, min_eigenvalue: float | None, max_condition: float | None) -> None:
        self._delta = _DELTA if min_eigenvalue is None else min_eigenvalue
        self._max_condition = _PAPER_CONDITION if max_condition is None else max_condition

    def shift(self, spectrum: Spectrum, flat: float) -> float:
        a = (self._delta - spectrum.lowest) / (1 - self._delta)
        return max(0.0, a, conditioning_shift(spectrum.lowest, spectrum.highest, self._max_condition))

    def stretch(self, shift: float) -> float:
        """d = −B⁻¹g is this multiple of −(H + μI)⁻¹g."""
        return 1 + shift

    def learn(self, alpha: float) -> None:
        pass

    def reset(self) -> None:
        pass


class AdaptiveRule:
    """The same formula, with a floor δₖ on λmin(H + μI) that follows the problem.

    On an indefinite H the floor is c|λmin|, and c falls while full steps succeed.
    """

    def __init__(self, min_eigenvalue: float | None, max_condition: float | None) -> None:
        self._delta = min_eigenvalue or 0.0
        self._max_condition = _MAX_CONDITION if max_condition is None else max_condition
        self.reset()

    def reset(self) -> None:
        self._c = 1.0

    def shift(self, spectrum: Spectrum, flat: float) -> float:
        """`flat` is the shift for a zero Hessian."""
        lowest = spectrum.lowest
        if spectrum.exact and abs(lowest) < _ROUNDING * spectrum.norm:  # the factorisation knows better
            lowest = max(lowest, 0.0)
        c = self._c if spectrum.exact else _ROUGH_C
        return max(
            flat,
            -lowest * (1 + c),
            self._delta - lowest,
            conditioning_shift(lowest, spectrum.highest, self._max_condition),
        )

    def stretch(self, shift: float) -> float:
        return 1.0

    def learn(self, alpha: float) -> None:
        self._c = min(max(self._c / (alpha * 2), _EXACT_C[0]), _EXACT_C[1])


Rule = PaperRule | AdaptiveRule
