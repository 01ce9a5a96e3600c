"""CHOLMOD's two bindings and SuperLU on the same matrices: `python -m benchmarks.factorisers [scale]`."""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from sparse_mnewton._base.operator import Operator
from sparse_mnewton._base.space import Space
from sparse_mnewton._direction.cholmod import CholmodSolver
from sparse_mnewton._direction.cholmod_cvxopt import CvxoptAnalysis
from sparse_mnewton._direction.cholmod_sksparse import SksparseAnalysis
from sparse_mnewton._direction.sparse_direct import SparseDirectSolver
from sparse_mnewton._direction.superlu import SuperLuSolver
from sparse_mnewton._direction.system import System

FACTORISERS: dict[str, Callable[[], SparseDirectSolver]] = {
    "scikit-sparse": partial(CholmodSolver, binding=SksparseAnalysis),
    "cvxopt": partial(CholmodSolver, binding=CvxoptAnalysis),
    "SuperLU": SuperLuSolver,
}
SIZES = {1: 1_000_000, 2: 250_000, 3: 27_000}  # unknowns, by dimension
ROUNDS = 3


def laplacian(n: float, dimension: int) -> sparse.csr_array:
    m = round(n ** (1 / dimension))
    A = line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m))
    for _ in range(dimension - 1):
        A = sparse.kronsum(A, line)
    return sparse.csr_array(A).sorted_indices()


def seconds(solver: SparseDirectSolver, A: sparse.csr_array) -> list[float]:
    """For the first factorisation and solve, with the analysis, and for a later one."""
    times, x = [], np.cos(np.arange(A.shape[0]))
    for shift in (1.0, 2.0):
        b, start = A @ x + shift * x, time.perf_counter()
        found = solver.factorise(System(Space(), Operator(A.dot, A), shift, x))(b)
        times.append(time.perf_counter() - start)
        np.testing.assert_allclose(found, x, atol=1e-9)
    return times


def main(scale: float = 1.0) -> None:
    print(f"Seconds for the first step / for each later one, the least of {ROUNDS} rounds.\n")
    print("| Laplacian | " + " | ".join(FACTORISERS) + " |\n" + "|---" * (1 + len(FACTORISERS)) + "|")
    for dimension, n in SIZES.items():
        A = laplacian(scale * n, dimension)
        rounds = [[seconds(make(), A) for make in FACTORISERS.values()] for _ in range(ROUNDS)]
        cells = [f"{first:.2f} / {later:.2f}" for first, later in np.min(rounds, axis=0)]
        print(f"| {dimension}-D, n = {A.shape[0]:,} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
