"""The options of the method."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    rule: str
    gtol: float | None
    ftol: float | None
    maxiter: int
    max_time: float
    min_eigenvalue: float | None
    max_condition: float | None

    @property
    def paper(self) -> bool:
        return self.rule == "paper"

    @property
    def precise(self) -> bool:
        """Whether γ must honour bounds that only converged eigenvalues can."""
        return self.paper or self.min_eigenvalue is not None or self.max_condition is not None
