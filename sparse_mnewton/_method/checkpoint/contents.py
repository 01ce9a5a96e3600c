"""What a checkpoint holds, and the test that it belongs to a problem.

The point, the history and the totals are the run itself. All else is a hint. A hint that a later release does
not know is ignored, and one that it misses has its default, so the method can change under one format.
"""

import hashlib
import math
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..._base.types import Vector
from ..._direction.journal import Iterate
from ..._problem.objective import Point
from ..problem import Problem
from ..progress import FirstStep
from ..state import Iteration, State
from ..step import initial_state
from ..workspace import Workspace
from .archive import Arrays, Header

T = TypeVar("T")
Limits = tuple[Vector, ...]  # These are those of any constraints.

# f may differ from its saved value by these fractions of itself and of its fall, as under inexact solves.
_SAME_VALUE, _SAME_FALL = 1e-4, 1e-9
_SAME_START = 1e-6  # A start that has been through single precision has changed by less than this fraction.
_STARTS = "start", "last_start", "returned"  # A call may give any of these as x0.
_VECTORS = "b", "x", "p"  # These are those of an iterate of CG.


@dataclass(frozen=True)
class Snapshot:
    point: Point
    returned: Point  # A later call may also start from this point.
    rows: list[dict[str, Any]]
    totals: dict[str, float]
    header: Header  # This and the arrays are the method's own state.
    arrays: Arrays


def encode(
    problem: Problem, snapshot: Snapshot, first_start: Vector, limits: Limits
) -> tuple[Header, Arrays]:
    arrays = {"x": snapshot.point.x, "returned": snapshot.returned.x}
    arrays |= {"start": first_start, "last_start": problem.start.x, "bounds": _digest(problem, limits)}
    arrays |= snapshot.arrays
    header = {"unknowns": problem.space.n, "fun": snapshot.point.f, "history": snapshot.rows}
    return header | {"totals": snapshot.totals, "arrays": list(arrays)} | snapshot.header, arrays


def encode_state(state: State, workspace: Workspace) -> tuple[Header, Arrays]:
    """Pairs that update a factor are left out, since the factor is."""
    arrays: Arrays = {}
    if workspace.linear.factored or workspace.costs.hessian:
        state = replace(state, renews=True, iteration=None)
    else:
        arrays |= (workspace.memory or state.memory).arrays()
    iterates = workspace.journal.at(state.point.x) if workspace.journal else []
    arrays |= {f"cg{i}_{name}": getattr(each, name) for i, each in enumerate(iterates) for name in _VECTORS}
    row = state.iteration and state.iteration.row
    return {"state": numbers_of(state), "row": row, "cg": list(map(numbers_of, iterates))}, arrays


def saved_point(problem: Problem, header: Header, arrays: Arrays, limits: Limits) -> Point | str:
    """Collective. The saved point with its f and g evaluated afresh, or how the file's problem differs."""
    space, x0, x = problem.space, problem.start.x, arrays["x"]
    if space.comm.any(x.shape != x0.shape):
        is_same = header["unknowns"] == space.n
        return (
            "its ranks have other sizes"
            if is_same
            else f"it has {header['unknowns']} unknowns, and x0 {space.n}"
        )
    if space.anywhere(arrays["bounds"] != _digest(problem, limits)):
        return "its bounds or constraints differ" if limits or "values" in arrays else "its bounds differ"
    if all(space.anywhere(abs(x0 - arrays[name]) > _SAME_START * abs(x0)) for name in _STARTS):
        return "x0 is neither its start nor the x that it last returned"
    f, saved = problem.objective.value(x), header["fun"]
    if not abs(f - saved) <= _SAME_VALUE * abs(saved) + _SAME_FALL * abs(problem.start.f - saved):
        return f"fun was {saved:.10g} at its point, and is now {f:.10g}"
    point = problem.objective.point(x, f)
    return point if math.isfinite(point.gnorm) else "the gradient is no longer finite at its point"


def decode(problem: Problem, workspace: Workspace, point: Point, header: Header, arrays: Arrays) -> State:
    state = initial_state(problem, workspace, point)
    if header["row"] and not workspace.costs.hessian:
        state = replace(state, iteration=Iteration(FirstStep(point.f, 0.0, 0.0, False), header["row"], 0.0))
    renews, state = state.renews, with_numbers(state, header["state"])
    state.memory.restore(arrays)
    workspace.ask_for_inverse(point.x, state.newton.shift)
    if workspace.journal:
        iterates = (
            Iterate(*(arrays[f"cg{i}_{name}"] for name in _VECTORS)) for i in range(len(header["cg"]))
        )
        workspace.journal.restore(point.x, list(map(with_numbers, iterates, header["cg"])))
    # The options may have changed. With gtol, the target is that.
    gtol = problem.options.gtol
    target = state.target if gtol is None else gtol
    return replace(state, nit=len(header["history"]), renews=renews or state.renews, target=target)


def numbers_of(thing: Any) -> dict[str, Any]:
    """The fields of a dataclass that are numbers, and those of the dataclasses in it, apart from points."""
    values = {field.name: getattr(thing, field.name) for field in fields(thing) if field.repr}
    inner = {
        name: numbers_of(each)
        for name, each in values.items()
        if is_dataclass(each) and not isinstance(each, Point)
    }
    return inner | {name: each for name, each in values.items() if isinstance(each, int | float | np.generic)}


def with_numbers(thing: T, numbers: dict[str, Any]) -> T:
    known = numbers_of(thing)
    changes = {
        name: with_numbers(getattr(thing, name), each) if isinstance(each, dict) else each
        for name, each in numbers.items()
        if name in known and isinstance(each, dict) == isinstance(known[name], dict)
    }
    return replace(thing, **changes)  # type: ignore[type-var]


def _digest(problem: Problem, limits: Limits) -> Any:
    digest, box = hashlib.sha256(), problem.space.box
    for side in (*((box.lower, box.upper) if box else ()), *limits):
        digest.update((side + 0.0).astype("<f8").tobytes())  # Adding zero removes the sign of a zero.
    return np.frombuffer(digest.digest(), np.uint8)
