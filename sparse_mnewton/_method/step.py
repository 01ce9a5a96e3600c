"""A search direction, with what the later stages need to know about it."""

from dataclasses import dataclass

from .._base.types import Vector
from .._eigen.stage import Spectrum


@dataclass(frozen=True)
class Step:
    direction: Vector
    slope: float  # gᵀd
    size: float  # max|d|
    shift: float  # μ
    spectrum: Spectrum
    curvature: float = 0.0  # dᵀ(H + μM)d / dᵀMd, for a Newton step
    residual: float = 0.0  # of its linear solve, relative
    decrease: float = 0.0  # of f, as its quadratic model predicts
    bend: float = 0.0  # dᵀHd, for a step that follows negative curvature alone
