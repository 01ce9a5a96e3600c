"""One entrant on one problem, in a process of its own: warm up, then run on the clock."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sparse_mnewton import minimize
from sparse_mnewton._base.types import Vector
from sparse_mnewton._tools.scaling.measure import warm_up

from ..cutest import load
from ..peers import SOLVERS, Budget, Referee, Solver, loops, play, tolerance
from ..peers.adapters import NO_LIMIT, bounds_of
from ..peers.referee import Whistle, stationarity
from ..records import Record
from .ablations import without
from .course import Case

REPEAT_SECONDS = 0.5  # a run that finishes is repeated within this time, and its best counts
_REPEATS = 5
_LOOPS: dict[str, Callable[[Referee], tuple[Vector, str]]] = {
    "projected-newton": loops.projected_newton,
    "projected-on-demand": partial(loops.projected_newton, on_demand=True),
    "levenberg-marquardt": loops.levenberg_marquardt,
    "levenberg-marquardt-exact": partial(loops.levenberg_marquardt, exact=True),
    "inexact-newton": loops.inexact_newton,
    "gauss-newton-cg": partial(loops.inexact_newton, gauss_newton_steps=NO_LIMIT),
}


def trial(case: Case, entrant: str, least: float, budget: Budget, start_clock: Callable[[], None]) -> Record:
    """A CUTEst problem is solved by the gradient test, and an application once f is near `least`."""
    result: dict[str, Any] = {}  # filled by our solver
    if entrant in case.ours:
        solver = Solver(partial(_mnewton, entrant=entrant, result=result), "sparse_mnewton", False)
    else:
        solver = Solver(_LOOPS[entrant], "sksparse.cholmod", False) if entrant in _LOOPS else SOLVERS[entrant]
    try:
        solver.load()
    except ImportError as error:
        return Record("missing", str(error))
    problem = case.build()
    gtol, target = tolerance(problem), -math.inf
    if case.suite == "applications":
        gtol, target = 0.0, least + case.accuracy * min(abs(least), problem.fun(problem.x0) - least)
    if entrant in case.ours:
        warm_up(problem.x0.size, "auto")
    if case.suite == "applications":
        small = replace(case, size=100).build()
    else:
        small = load("ENGVAL1" if case.suite == "cutest" else "MCCORMCK", 10)
    _run(solver, Referee(small, 1e-6, Budget(work=100)), result)

    start_clock()
    records: list[Record] = []
    while not records or (
        records[0].solved
        and len(records) < _REPEATS
        and (len(records) + 1) * records[0].seconds < REPEAT_SECONDS
    ):
        problem.jac(problem.x0 + 1e-9)  # so that nothing is remembered of the start
        with without(case.without):
            records.append(_run(solver, Referee(problem, gtol, budget, target), result))
    return min(records, key=lambda record: record.seconds)


def _run(solver: Solver, referee: Referee, result: dict[str, Any]) -> Record:
    result.clear()
    solves = getattr(referee.problem, "pde_solves", int)
    before = solves()
    with np.errstate(all="ignore"):
        status, message = play(solver, referee, {})
        seconds, spent = referee.seconds, solves() - before
        f, gnorm = (
            referee.problem.fun(referee.x),
            stationarity(referee.problem, referee.x, referee.problem.jac(referee.x)),
        )
    counts = {key: getattr(referee, key) for key in ("nit", "nfev", "njev", "nhev")}
    counts |= {
        "products": result.get("nhessp", referee.nhessp),
        "factorisations": result.get("factorizations", referee.factorisations),
        "failed": result.get("failed_factorizations", 0),
        "pde_solves": spent,
    }
    if f <= referee.target or gnorm <= referee.gtol:
        status, message = "solved", result.get("linear_solver", "")
    timings = result.get("timings", {})
    return Record(
        status, message, seconds=seconds, fun=f, gnorm=gnorm, n=referee.x.size, counts=counts, timings=timings
    )


def _mnewton(referee: Referee, *, entrant: str, result: dict[str, Any]) -> tuple[Vector, str]:
    """Under the gradient test we are timed until we return, so only we pay for a test of curvature."""
    problem: Any = referee.problem
    form = "hessp" if problem.hess is None else "hess"
    options: dict[str, Any] = {}
    if entrant != "mnewton-psd":
        options[form] = getattr(referee, form)
    if entrant != "mnewton":
        options[f"{form}_approx"] = getattr(referee, f"{form}_psd")
    if getattr(problem, "metric", None) is not None:
        inverse = LinearOperator(problem.metric.shape, problem.metric_inverse, dtype=float)
        options |= {"metric": problem.metric, "metric_inverse": inverse}
    fun, jac = (referee.fun_and_jac, True) if hasattr(problem, "fun_and_jac") else (referee.fun, referee.jac)

    def note(intermediate_result: Any) -> None:
        referee.nit += 1
        referee.x[:] = intermediate_result.x
        if intermediate_result.fun <= referee.target:
            raise StopIteration

    options |= {
        "jac": jac,
        "gtol": referee.gtol or None,
        "maxiter": NO_LIMIT,
        "callback": note,
        "bounds": bounds_of(referee),
    }
    try:
        result.update(minimize(fun, referee.x0, **options))
    except Whistle as whistle:
        with suppress(AttributeError):
            result.update(whistle.partial_result)  # type: ignore[attr-defined]
        raise
    return result["x"], result["message"]
