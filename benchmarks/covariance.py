"""The cost of all the variances from a sparse Hessian: `python -m benchmarks.covariance [UNKNOWNS]`.

On 2-D Bratu at its minimiser, the peer is one factorisation by scikit-sparse, with its analysis. Each runs in
a process of its own, on one thread. The memory is the peak that it adds to that of the problem.
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from scipy import sparse
from threadpoolctl import threadpool_limits

from problems import CATALOGUE
from problems.problem import Array
from sparse_mnewton import covariance, minimize
from sparse_mnewton._base.memory import peak, reset_peak
from sparse_mnewton._tools.scaling.measure import warm_up
from sparse_mnewton._tools.scaling.report import markdown


def measure(size: int, x: Array, is_ours: bool) -> tuple[float, float]:
    """The seconds and the gigabytes."""
    from sksparse.cholmod import cholesky

    p = CATALOGUE["bratu2d"](size)
    assert p.hess is not None
    H = p.hess(x)
    warm_up(size, "cholmod")
    before, started = reset_peak(), time.process_time()
    with threadpool_limits(1):
        if is_ours:
            covariance(p.fun, x, jac=p.jac, hess=lambda x: H).diagonal()
        else:
            cholesky(sparse.csc_matrix(H.T))
    return time.process_time() - started, (peak() - before) / 1e9


def main(size: int) -> None:
    p = CATALOGUE["bratu2d"](size)
    x = minimize(p.fun, p.x0, jac=p.jac, hess=p.hess).x
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        theirs, ours = (pool.submit(measure, size, x, is_ours).result() for is_ours in (False, True))
    ratios = [a / b if b else float("nan") for a, b in zip(ours, theirs, strict=True)]
    titles = [f"{x.size:,} unknowns", "seconds", "GB"]
    print(
        markdown([titles, ["one factorisation", *theirs], ["all the variances", *ours], ["ratio", *ratios]])
    )


if __name__ == "__main__":
    main(int(float(sys.argv[1])) if sys.argv[1:] else 1_000_000)
