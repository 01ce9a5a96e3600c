"""Sequences of related solves, with and without a `WarmStart`.

With a sparse Hessian, the cost is CPU time on one thread, over plain Newton's with one CHOLMOD analysis.
From products, it is PDE solves along a path of ten weights, over those of ten runs from the problem's start.
The last column is the cost of a run in five pieces, through a checkpoint, over that of one.
"""

import argparse
import math
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator
from threadpoolctl import threadpool_limits

from problems import APPLICATIONS, CATALOGUE, INVERSE, Problem
from problems.problem import Array
from problems.sequences import Sequence, l_curve, ridge_path, rising_load, time_steps
from sparse_mnewton import Status, WarmStart, minimize
from sparse_mnewton._tools.scaling.measure import warm_up
from sparse_mnewton._tools.scaling.report import markdown

from .harness.model import is_set_aside

_BUILDERS: dict[str, Any] = CATALOGUE | APPLICATIONS | INVERSE
_KINDS: dict[str, Callable[[Problem], Sequence]] = {
    "load": rising_load,
    "uneven load": partial(rising_load, uneven=True),
    "time": time_steps,
    "weight": ridge_path,
}
TIMED = {
    "bratu2d, load": 30_000,
    "bratu3d, uneven load": 10_000,
    "minimal_surface, load": 20_000,
    "minimal_surface, time": 20_000,
    "p_laplace, uneven load": 20_000,
    "p_laplace, time": 20_000,
    "allen_cahn, time": 20_000,
    "ginzburg_landau, time": 5000,
    "hyperelasticity, load": 4000,
    "hyperelasticity, uneven load": 4000,
    "contact, load": 6000,
    "parametrisation, time": 8000,
    "lennard_jones, time": 2000,
    "logistic, weight": 4000,
    "mixed_model, weight": 10_000,
}
PRICED = {f"{name}-{seed}": 500 for name in (*INVERSE, "inversion") for seed in (1, 2, 3)}
_RTOL = 1e-6  # gtol is this fraction of the gradient at the start of the second solve.
_SAME = 1e-3  # Answers agree within this fraction of their distance from the start.
_MOST_STEPS = 500  # Plain Newton has failed if one solve takes more.
_PIECES, _MOST_PIECES = 5, 50


def plain_newton(sequence: Sequence, gtol: float) -> Array | None:
    """Newton's method with halving, and with a doubling shift where needed. It does not test curvature."""
    from sksparse import cholmod

    x, factor, pattern = sequence.base.x0, None, np.empty(0)
    for k in range(sequence.count):
        p = sequence.at(k, x)
        assert p.hess is not None
        for steps in range(_MOST_STEPS + 1):
            if abs(g := p.jac(x)).max() <= gtol:
                break
            if steps == _MOST_STEPS:
                return None
            H, shift = sparse.csc_matrix(p.hess(x).T), 0.0
            if factor is None or not np.array_equal(pattern, H.indices):
                factor, pattern = cholmod.analyze(H, mode="supernodal"), H.indices
            while True:
                try:
                    factor.cholesky_inplace(H, shift)
                    break
                except cholmod.CholmodNotPositiveDefiniteError:
                    shift = max(2 * shift, 1e-3 * abs(H.diagonal()).max())
            d, f = factor(-g), p.fun(x)
            while not p.fun(x + d) <= f + 1e-4 * (g @ d) + 1e-13 * abs(f):
                d /= 2
            x = x + d
    return x


def ours(sequence: Sequence, warm_start: WarmStart | None, **options: Any) -> Array | None:
    """The last answer, or None if any solve has failed."""
    x = sequence.base.x0
    for k in range(sequence.count):
        p = sequence.at(k, x)
        result = minimize(p.fun, x, jac=p.jac, hess=p.hess, warm_start=warm_start, **options)
        if not result.success:
            return None
        x = result.x
    return x


def _tolerance(sequence: Sequence) -> float:
    first = sequence.at(0, sequence.base.x0)
    x = minimize(first.fun, first.x0, jac=first.jac, hess=first.hess).x
    return _RTOL * abs(sequence.at(1, x).jac(x)).max()


def timed_row(name: str, size: int) -> list[float]:
    """Our times over plain Newton's. A failure, or another answer, is NaN. The peer's gives no row."""
    problem, kind = name.split(", ")
    sequence = _KINDS[kind](base := _BUILDERS[problem](size, 0))
    gtol = _tolerance(sequence)

    def timed(solve: Callable[[], Any]) -> tuple[Any, float]:
        started = time.process_time()
        with np.errstate(all="ignore"):
            return solve(), time.process_time() - started

    answer, seconds = timed(partial(plain_newton, sequence, gtol))
    if answer is None:
        return []
    runs = [
        timed(partial(ours, sequence, WarmStart() if is_warm else None, **options))
        for options in ({}, {"gtol": gtol, "check_curvature": False})
        for is_warm in (False, True)
    ]
    most = _SAME * abs(answer - base.x0).max()
    return [t / seconds if x is not None and abs(x - answer).max() <= most else math.nan for x, t in runs]


def priced_row(name: str, size: int) -> list[float]:
    """PDE solves along the path, without and with a warm start, and of a run in pieces."""
    problem, seed = name.split("-")
    base = _BUILDERS[problem](size, int(seed))
    sequence, given = l_curve(base), {"bounds": base.bounds and Bounds(*base.bounds)}
    if base.metric_inverse:
        inverse = LinearOperator(base.metric.shape, base.metric_inverse, dtype=float)
        given |= {"metric": base.metric, "metric_inverse": inverse}

    def solve(p: Problem, **options: Any) -> Any:
        return minimize(p.fun, p.x0, jac=p.jac, hessp=p.hessp, **given, **options)

    def path(follows: bool, warm_start: WarmStart | None = None) -> float:
        x, total = base.x0, 0.0
        for k in range(sequence.count):
            result = solve(sequence.at(k, x if follows else base.x0), warm_start=warm_start)
            x, total = result.x, total + _pde_solves(result)
        return total

    whole = solve(base)
    share = math.ceil((whole.nfev + whole.njev + whole.nhessp) / _PIECES)
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(_MOST_PIECES):
            last = solve(base, max_evaluations=share, checkpoint=Path(folder) / "run")
            if last.status is not Status.EVALUATION_LIMIT:
                break
    cold = path(follows=False)
    return [path(True) / cold, path(True, WarmStart()) / cold, _pde_solves(last) / _pde_solves(whole)]


def _pde_solves(result: Any) -> float:
    return result.nfev + result.njev + 2 * result.nhessp if result.success else math.nan


def table(titles: list[str], rows: dict[str, list[float]]) -> str:
    """The problems that are set aside appear only in their mean, which is NaN if any has failed."""
    rows = {name: row for name, row in rows.items() if row}
    lines: list[list[Any]] = [titles, *([name, *row] for name, row in rows.items() if not is_set_aside(name))]
    for title, aside in (("working", False), ("set aside", True)):
        if group := [row for name, row in rows.items() if is_set_aside(name) == aside]:
            lines.append([f"mean of {len(group)} {title}", *map(geometric_mean, zip(*group, strict=True))])
    return markdown(lines)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sequences", description=__doc__)
    parser.add_argument("--all", action="store_true", help="also the problems that are set aside")
    parser.add_argument("--only", default="", metavar="TEXT", help="the problems whose names contain this")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the sizes")
    options = parser.parse_args(argv)
    warm_up(round(options.scale * max(TIMED.values())), "auto")
    for sizes, row, titles in (
        (TIMED, timed_row, ["time", "default", "default, warm", "gtol alone", "gtol alone, warm"]),
        (PRICED, priced_row, ["PDE solves", "from the last answer", "warm", "five pieces"]),
    ):
        names = [name for name in sizes if options.only in name and (options.all or not is_set_aside(name))]
        with threadpool_limits(1):
            rows = {name: row(name, round(options.scale * sizes[name])) for name in names}
        if rows:
            print(table(titles, rows), "\n", flush=True)
        if failed := [name for name in names if not rows[name]]:
            print(f"Plain Newton has failed on {'; '.join(failed)}.\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())
