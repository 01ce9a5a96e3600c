"""The options of the method."""

from dataclasses import dataclass

DEFAULT_XTOL = 1e-5


@dataclass(frozen=True)
class Options:
    rule: str
    gtol: float | None
    ftol: float | None
    maxiter: int
    max_time: float
    min_eigenvalue: float | None
    max_condition: float | None
    max_evaluations: float
    check_curvature: bool
    max_step: float
    xtol: float

    @property
    def bounds_eigenvalues(self) -> bool:
        """Whether γ must honour bounds that only converged eigenvalues can."""
        return self.rule == "paper" or self.min_eigenvalue is not None or self.max_condition is not None
