"""The inner loops against the machine's memory bandwidth: `python -m benchmarks.kernels [n]`."""

import sys
import timeit
from collections.abc import Callable
from contextlib import closing
from functools import partial

import numpy as np

from problems import CATALOGUE
from sparse_mnewton._base.kernels.fused import FusedKernels
from sparse_mnewton._base.kernels.plain import Kernels


def seconds(job: Callable[[], object]) -> float:
    return min(timeit.repeat(job, number=1, repeat=30))


def main(n: int = 4_000_000) -> None:
    problem = CATALOGUE["bratu2d"](n)
    assert problem.hess is not None
    H, n = problem.hess(problem.x0), problem.x0.size
    p, Hp, x, r = np.random.default_rng(0).random((4, n))
    print(f"n = {n:,}. Copying on one thread: {16e-9 * n / seconds(partial(np.copyto, x, r)):.1f} GB/s")
    for name, kernels in (("NumPy", Kernels(n)), ("fused", FusedKernels(n, threads=True))):
        with closing(kernels):
            update = seconds(partial(kernels.cg_update, 0.1, 0.0, p, Hp, p, x, r))
            rotation = seconds(partial(kernels.rotate, 0.6, 0.8, -0.8, 0.6, x, r))
            product = seconds(partial(kernels.product(H), p))
        # The bytes are those that must move: 4 vectors read and 2 written, and 2 read and written.
        print(
            f"{name}: CG update {48e-9 * n / update:.1f} GB/s, geodesic rotation "
            f"{32e-9 * n / rotation:.1f} GB/s, 5-point product {1e3 * product:.1f} ms"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
