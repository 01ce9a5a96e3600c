"""Where a constrained run stands between two iterations, and how it begins."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.status import Status, Stop
from .._base.types import FLAT, SMALL, Vector
from .._method.pairs import Pairs
from .bfgs import Bfgs
from .iterate import Iterate, Program, Site
from .search import Filter
from .verdict import Answer, answer_at

COLD = 1e-2  # A cold start keeps this fraction of the usual lengths away from the bounds.
WARMEST = 1e-7  # A start with multipliers keeps away by a tenth of its relative error, but by this at least.
_FIRST_MU = (
    0.1  # μ starts at this share of what f changes by over a large move, or over that distance if warm.
)
_WORST = 3.0  # The weighted residual may grow to this multiple of its first value, or of one.
_PAIRS = 40  # A step takes work in proportion to their square, and more gain little.


@dataclass(frozen=True)
class Progress:
    """The best that the run has reached in each of three respects, and how long ago it last improved."""

    f: float = math.inf
    violation: float = math.inf
    mu: float = math.inf
    idle: int = 0
    settled: int = 0  # This many iterations in a row have changed f by no more than ftol.


@dataclass(frozen=True)
class State:
    now: Iterate
    mu: float
    filter: Filter
    length: float  # This is the length of a move that is large.
    unit: float  # This is the size of the first gradient, or a guess at it.
    model: Bfgs | None = None  # Once the steps use the true Hessian, it is their preconditioner.
    is_quasi_newton: bool = False
    shift: float = 0.0  # This is the last that was needed.
    damping: float = 0.0  # After a step that was cut, the next has at least this shift.
    alpha: float = 0.0  # The last step had this length.
    is_centred: bool = False  # That step was negligible, so the problem for this μ is solved.
    short: int = 0  # This many steps in a row have been very short.
    failures: int = 0  # This many searches in a row have failed.
    restorations: int = 0
    progress: Progress = Progress()
    nit: int = 0
    row: dict[str, Any] | None = None  # This describes the last iteration.
    answer: Answer | None = None
    stop: Stop | None = None


def large_move(program: Program, x: Vector) -> float:
    space, box = program.space, program.space.box
    length = max(space.max_abs(space.confine(x)), 1.0)
    return min(length, space.max_abs(space.confine(box.upper - box.lower)) or length) if box else length


def row_weights(site: Site, length: float) -> Vector:
    """They make a violation a fraction of a move of that length, whatever the scale of its row."""
    sizes = length * site.J.norms + abs(site.program.rows.excess(site.values))
    return 1 / np.where(sizes > 0, sizes, np.where(site.values != 0, abs(site.values), 1.0))


def begin(site: Site, push: float = COLD, y: Vector | None = None) -> State:
    """Start that fraction of the usual lengths inside the bounds, with the rows' multipliers if known."""
    program = site.program
    barrier, length = program.barrier, large_move(program, site.point.x)
    site, n = _inside(site, push, length), barrier.n
    weights, v = row_weights(site, length), np.concatenate([site.point.x, site.values])
    moved = barrier.inside(v, np.concatenate([np.zeros(n), push / weights]), push)
    distances = np.maximum(barrier.distances(moved), np.finfo(float).tiny ** 0.25)
    unit = site.slope or abs(site.point.f) / length or 1.0
    mu = _FIRST_MU * unit * length * push / (COLD if y is None else 1.0)
    z = mu / distances
    if y is None:
        y = -barrier.gathered(barrier.sign * z)[n:]
    else:  # A bound that is near bears what the multipliers leave of the gradient.
        forces = barrier.sign * np.concatenate([site.g + site.J.transposed(y), -y])[barrier.index]
        z = np.clip(forces, z, z / COLD)
    now = Iterate(site, moved[n:], y, distances, z)
    return State(
        now, mu, Filter(weights, _WORST * max(float(abs(now.residual) @ weights), 1.0)), length, unit
    )


def begin_warm(site: Site, y: Vector) -> State:
    """The better those multipliers fit, the nearer to the bounds the run starts."""
    space, answer = site.program.space, answer_at(site, y, COLD)
    error = max(site.violation, space.max_abs(answer.unborne) / (site.slope or 1.0))
    return begin(site, min(max(error / 10, WARMEST), COLD), answer.y)


def _inside(site: Site, push: float, length: float) -> Site:
    program, x = site.program, site.point.x
    margins = push * np.concatenate([np.maximum(abs(x), min(length, 1.0)), np.zeros(site.values.size)])
    while program.space.max_abs(margins) >= FLAT * push * length:
        inside = program.barrier.inside(np.concatenate([x, site.values]), margins, push)[: x.size]
        if moved := program.evaluate(inside) if program.space.anywhere(inside != x) else site:
            return moved
        margins /= 10
    raise Stop(Status.NON_FINITE, "They lie just inside the bounds.")


def with_model(state: State) -> State:
    """Without a matrix, a gradient teaches more than a product. But many sparse rows make each step dear."""
    program = state.now.site.program
    problem = program.problem
    if not program.lagrangians.source.is_matrix_free or state.now.site.J.short_rows.size > SMALL:
        return state
    capacity = min(_PAIRS, Pairs.fitting(problem.space, problem.parameters.pair_bytes / 4))
    model = Bfgs(program.space, problem.space.metric, capacity, state.unit / state.length)
    return replace(state, is_quasi_newton=True, model=model)


def counted(state: State, kind: str, shift: float = 0.0, alpha: float = 1.0) -> State:
    """An iteration of that kind has led to this state."""
    now, program = state.now, state.now.site.program
    row = {
        "fun": now.site.point.f,
        "gnorm": program.space.max_abs(now.dual_residual),
        "violation": now.site.excess,
        "kind": kind,
        "gamma": 1.0 if shift == math.inf else shift / (1 + shift),
        "shift": shift,
        "step": alpha,
        "lambda_min": math.nan,
        "lambda_max": math.nan,
        "linear_solver": program.models.name,
        "barrier": state.mu,
    }
    return replace(state, nit=state.nit + 1, row=row)
