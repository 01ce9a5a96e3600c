"""Which problems are run, and from where."""

import copy
import zlib
from functools import cache

import numpy as np

from . import s2mpj
from .evaluator import Evaluator

MAX_VARIABLES = 100
MAX_SOURCE_BYTES = 100_000
WRONG_HESSIAN = ("GULF", "HIMMELBB", "HIMMELBF", "WATSON")  # S2MPJ's disagrees with its own gradient
SPREAD = 0.25


def names() -> list[str]:
    """Every unconstrained problem of S2MPJ, at its default size, that is small and correctly coded.

    Small means at most 100 variables and 100 kB of source, which leaves out the large data fits.
    """
    return sorted(
        name
        for name, n in s2mpj.unconstrained().items()
        if n <= MAX_VARIABLES
        and s2mpj.source(name).stat().st_size <= MAX_SOURCE_BYTES
        and name not in WRONG_HESSIAN
    )


@cache
def _evaluator(name: str, *parameters: float) -> Evaluator:
    return Evaluator(s2mpj.original(name, *parameters))


def load(name: str, *parameters: float, start: int = 0) -> Evaluator:
    """Return a problem; `parameters` are S2MPJ's, and mostly set the size.

    Start 0 is the standard one. Any other number seeds a move of each variable by up to 25% of its
    value (by up to 0.25 if that is zero), drawn again while f, g or H is not finite there.
    """
    problem = copy.copy(_evaluator(name, *parameters))
    problem.x0 = problem.x0.copy()
    if start == 0:
        return problem
    random = np.random.default_rng([zlib.crc32(name.encode()), start])
    reach = SPREAD * np.where(problem.x0 == 0, 1.0, abs(problem.x0))
    for _ in range(100):
        x = problem.x0 + reach * random.uniform(-1, 1, reach.size)
        with np.errstate(all="ignore"):
            if all(np.isfinite(part).all() for part in (*problem.fun_and_jac(x), problem.dense_hessian(x))):
                problem.x0 = x
                return problem
    raise ValueError(f"{name} is not finite anywhere near its standard start.")
