"""Objectives that are sums over elements, each of which reads a few unknowns."""

from .kinds import Constraint, Energy, Residual
from .problem import from_terms

__all__ = ["Constraint", "Energy", "Residual", "from_terms"]
