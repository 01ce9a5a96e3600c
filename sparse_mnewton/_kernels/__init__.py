"""The vector work of the inner loops, on one rank's slices."""

from .plain import Kernels

__all__ = ["Kernels", "kernels_for"]


def kernels_for(size: int, threads: bool) -> Kernels:
    return Kernels(size)
