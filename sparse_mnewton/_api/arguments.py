"""The arguments of the public functions, checked once."""

import math
import numbers
import operator
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._base.inputs import is_petsc, real_array
from .._base.meter import FUNCTIONS, Costs
from .._base.types import Vector
from .._direction.modes import NearNullspace
from .._direction.stage import SolverChoice
from .._method.options import DEFAULT_XTOL, Options
from .._problem.hessian import Source

_DEFAULT_MAXITER = 10_000
_MAX_COST = 1e100  # Sums and ratios of costs up to this cannot overflow.


def read_options(
    rule: str,
    gtol: Any,
    ftol: Any,
    maxiter: Any,
    max_time: Any,
    min_eigenvalue: Any,
    max_condition: Any,
    max_evaluations: Any = None,
    check_curvature: Any = True,
    max_step: Any = None,
    xtol: Any = DEFAULT_XTOL,
) -> Options:
    _choice(rule, "rule", ("adaptive", "paper"))
    if min_eigenvalue is not None:
        min_eigenvalue = positive(min_eigenvalue, "min_eigenvalue")
        if rule == "paper" and min_eigenvalue >= 1:
            raise ValueError('min_eigenvalue must be below 1 under rule="paper", whose formula needs it.')
    if max_condition is not None:
        max_condition = positive(max_condition, "max_condition")
        if max_condition <= 1:
            raise ValueError(f"max_condition must be above 1, not {max_condition}.")
    if not isinstance(check_curvature, bool | np.bool_):
        raise TypeError(f"check_curvature must be True or False, not {check_curvature!r}.")
    if max_evaluations is not None and _real(max_evaluations, "max_evaluations") < 2:
        raise ValueError(
            f"max_evaluations is {max_evaluations}, but f and its gradient at x0 already take 2."
        )
    limit = math.inf if max_evaluations is None else count(max_evaluations, "max_evaluations")
    return Options(
        rule=rule,
        gtol=None if gtol is None else _non_negative(gtol, "gtol"),
        ftol=None if ftol is None else _non_negative(ftol, "ftol"),
        maxiter=_DEFAULT_MAXITER if maxiter is None else count(maxiter, "maxiter"),
        max_time=math.inf if max_time is None else _non_negative(max_time, "max_time"),
        min_eigenvalue=min_eigenvalue,
        max_condition=max_condition,
        max_evaluations=limit,
        check_curvature=bool(check_curvature),
        max_step=math.inf if max_step is None else _limit(max_step, "max_step"),
        xtol=positive(xtol, "xtol"),
    )


def read_costs(costs: Any, fun: Any) -> Costs:
    if costs is None:
        return getattr(getattr(fun, "__self__", None), "_seconds_per_call", None)  # a ReducedProblem's
    if isinstance(costs, str) and costs == "measure":
        return costs
    if not isinstance(costs, Mapping):
        kind = ValueError if isinstance(costs, str) else TypeError
        raise kind(f'costs must be "measure" or a dict of seconds, such as {{"fun": 0.5}}, not {costs!r}.')
    for name in costs:
        _choice(name, "key of costs", FUNCTIONS)
    seconds = {name: _non_negative(value, f'costs["{name}"]') for name, value in costs.items()}
    if max(seconds.values(), default=0.0) > _MAX_COST:
        raise ValueError(f"costs must be finite, and at most {_MAX_COST:.0e}, not {costs!r}.")
    return seconds.copy if seconds else None


def read_solver(
    name: str,
    precond: Any,
    near_nullspace: Any,
    petsc_prefix: Any,
    size: int,
    two_hessians: bool,
) -> SolverChoice:
    hint = near_nullspace if isinstance(near_nullspace, NearNullspace) else NearNullspace(near_nullspace)
    near_nullspace = hint.given
    _choice(name, "linear_solver", ("auto", "cholmod", "superlu", "dense", "cg", "amg"))
    for keyword, value, user in (("precond", precond, "cg"), ("near_nullspace", near_nullspace, "amg")):
        if value is not None and name not in ("auto", user):
            raise ValueError(f'linear_solver="{name}" would ignore {keyword}. Use "auto" or "{user}".')
    if not isinstance(petsc_prefix, str):
        raise TypeError(f"petsc_prefix must be a string, not {petsc_prefix!r}.")
    return SolverChoice(
        name, precond, NearNullspace(_modes(near_nullspace, size), hint.width), petsc_prefix, two_hessians
    )


def read_path(checkpoint: Any) -> Path | None:
    """It is resolved at once, since the user's functions may change the working directory."""
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise TypeError(f"checkpoint must be the path of a file, not {checkpoint!r}.")
    return None if checkpoint is None else Path(os.fsdecode(checkpoint)).expanduser().resolve()


def check_callables(fun: Any, jac: Any, true: Source, approximate: Source, callback: Any) -> None:
    if not callable(fun):
        raise TypeError(f"fun must be callable, not a {type(fun).__name__}.")
    if not (jac is True or callable(jac)):
        raise ValueError(
            "jac is required: give a function that returns the gradient, or jac=True if fun returns "
            "(f, gradient). from_jax and from_torch derive one from the objective."
        )
    remedies = {
        "hess": "For a constant Hessian pass `lambda x: H`; for differences of jac leave hess out.",
        "hessp": "Pass a function hessp(x, v, *args), or leave it out.",
        "hess_approx": "For a constant matrix pass `lambda x: G`.",
        "hessp_approx": "Pass a function hessp_approx(x, v, *args), or leave it out.",
        "callback": "Pass a function callback(xk) or callback(intermediate_result).",
    }
    for (name, remedy), value in zip(
        remedies.items(), (true.hess, true.hessp, approximate.hess, approximate.hessp, callback), strict=True
    ):
        if value is not None and (not callable(value) or hasattr(value, "matvec")):
            raise TypeError(f"{name} must be a function, not a {type(value).__name__}. {remedy}")
    if true.hess is not None and true.sparsity is not None:
        raise ValueError("hess_sparsity builds the Hessian from jac or hessp. Give it or hess, not both.")


def _modes(value: Any, size: int) -> Vector | None:
    if value is None:
        return None
    if is_petsc(value):
        from .._base.petsc import columns_of

        value = columns_of(value, size)
    array = real_array(value, "near_nullspace")
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or array.shape[0] != size or not array.shape[1] or not np.isfinite(array).all():
        raise ValueError(
            f"near_nullspace must be finite, with one mode per column: shape ({size}, k), not {array.shape}."
        )
    return array


def count(value: Any, name: str) -> int:
    number = _non_negative(value, name)
    if number != math.inf and number != int(number):
        raise ValueError(f"{name} must be a whole number, not {value}.")
    return int(min(number, 2.0**62))


def positive(value: Any, name: str) -> float:
    if not 0 < _real(value, name) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")
    return float(value)


def _limit(value: Any, name: str) -> float:
    if not _real(value, name) > 0:
        raise ValueError(f"{name} must be positive, not {value}. Pass None for no limit.")
    return float(value)


def seed_value(value: Any) -> int | None:
    if value is not None and not (isinstance(value, numbers.Integral) and int(value) >= 0):
        raise ValueError(f"seed must be a non-negative integer or None, not {value!r}.")
    return None if value is None else operator.index(value)


def _non_negative(value: Any, name: str) -> float:
    if not _real(value, name) >= 0:
        raise ValueError(f"{name} must be zero or more, not {value}.")
    return float(value)


def _real(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    return float(value)


def _choice(value: Any, name: str, allowed: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"Unknown {name} {value!r}. Choose one of {', '.join(map(repr, allowed))}.")
