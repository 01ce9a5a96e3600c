"""The vector work of the inner loops, on one rank's slices."""

from ..extras import optional
from .plain import Kernels

_COMPILED_FROM = 20_000  # unknowns. A smaller problem would not earn back numba's start-up.


def kernels_for(size: int, threads: bool) -> Kernels:
    if size < _COMPILED_FROM or optional("numba") is None:
        return Kernels(size)
    from .fused import FusedKernels

    return FusedKernels(size, threads)
