"""One measured solve."""

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..._api.minimize import minimize
from ..._base import memory

Setting: TypeAlias = Mapping[str, Any] | Callable[[Any], Mapping[str, Any]]

STAGES = ("objective", "hessian", "eigen", "direction", "line_search")
_ATTRIBUTES = (
    "fun",
    "x0",
    "args",
    "jac",
    "hess",
    "hessp",
    "hess_sparsity",
    "hess_approx",
    "hessp_approx",
    "bounds",
    "precond",
    "metric",
    "metric_inverse",
    "near_nullspace",
)
_TINY, _WARM_UP_SIZE = 100, 100_000


@dataclass(frozen=True)
class Run:
    """One setting at one size. `ScalingStudy` describes the fields."""

    setting: str
    size: int
    status: str
    message: str
    n: int | None = None
    timings: Mapping[str, float] = field(default_factory=dict)
    memory: float = math.nan
    peak_memory: float = math.nan
    fun: float = math.nan
    nit: int | None = None
    nfev: int | None = None
    nhessp: int | None = None
    linear_solver: str | None = None

    def value(self, quantity: str) -> float:
        """Bytes for "memory" and "peak_memory", or seconds for a key of `timings`; NaN if not measured."""
        values = {**self.timings, "memory": self.memory, "peak_memory": self.peak_memory}
        return values.get(quantity, math.nan)


def measure(
    build: Callable[[int], Any], size: int, name: str, setting: Setting, start_clock: Callable[[], None]
) -> Run:
    """Build the problem and solve it. This is meant for a process of its own."""
    keywords = _keywords(build(size), setting)
    n = int(np.size(keywords["x0"]))
    warm_up(n, keywords.get("linear_solver", "auto"))
    before = memory.reset_peak()
    start_clock()
    result = minimize(**keywords)
    peak = memory.peak()
    status = "solved" if result.success else "unsolved"
    details = {key: result[key] for key in ("timings", "fun", "nit", "nfev", "nhessp", "linear_solver")}
    return Run(name, size, status, result.message, n, memory=peak - before, peak_memory=peak, **details)


def _keywords(problem: Any, setting: Setting) -> dict[str, Any]:
    """The arguments of `minimize`."""
    if isinstance(problem, Mapping):
        keywords = dict(problem)
    else:
        keywords = {key: getattr(problem, key) for key in _ATTRIBUTES if hasattr(problem, key)}
    keywords.update(setting(problem) if callable(setting) else setting)
    if not {"fun", "x0"} <= keywords.keys():
        raise TypeError(
            "problem(size) must return a dict of arguments for minimize, or an object with fun and x0."
        )
    if keywords.get("hess") is not None:
        keywords.pop("hessp", None)
    return keywords


def warm_up(n: int, linear_solver: str) -> None:
    """Load the modules and compiled kernels that a solve with n unknowns may use, on a model problem."""
    back_ends = ("cg", "amg", "cholmod") if linear_solver == "auto" and n > _TINY else ()
    for name in (linear_solver, *back_ends):
        size = max(2, min(n, _WARM_UP_SIZE if name in ("cg", "amg") else _TINY))
        A = sp.diags_array([-1.0, 2.01, -1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")
        with contextlib.suppress(ImportError):
            minimize(
                lambda x, A: x @ (A @ x) / 2,
                np.linspace(0, 1, size),
                args=(A,),
                jac=lambda x, A: A @ x,
                hess=lambda x, A: A,
                linear_solver=name,
                gtol=1e-10,  # enough products to reach every kernel
                maxiter=3,
            )
