"""PDE-constrained problems, made unconstrained by the adjoint method."""

from .reduced import ReducedProblem

__all__ = ["ReducedProblem"]
