"""Scalability experiments: how time and memory grow with the number of unknowns."""

from .report import ScalingStudy
from .study import scaling_study

__all__ = ["ScalingStudy", "scaling_study"]
