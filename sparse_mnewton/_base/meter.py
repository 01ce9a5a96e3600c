"""The calls of the user's functions: how many there were, what they cost, and the limit on them."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from statistics import fmean
from typing import Any, TypeVar

from .communicator import Communicator
from .status import Status, Stop

T = TypeVar("T")

FUNCTIONS = ("fun", "jac", "hessp", "hess")
# These are the usual relative costs. The first three count PDE solves.
_RELATIVE = {"fun": 1.0, "jac": 1.0, "hessp": 2.0, "hess": 8.0}

Costs = Callable[[], dict[str, float]] | str | None  # gives seconds for each call; or is "measure"


class Meter:
    def __init__(self, comm: Communicator, limit: float = math.inf, costs: Costs = None) -> None:
        """The `limit` does not count calls of `hess`."""
        self._comm, self._limit, self._costs = comm, limit, costs
        self.evaluations = 0
        self.calls: Counter[str] = Counter()
        self._seconds: defaultdict[str, float] = defaultdict(float)

    def call(self, name: str, function: Callable[..., T], *args: Any, count: int = 1) -> T:
        """The call counts as that many towards the limit."""
        if self.evaluations + count > self._limit:
            raise Stop(Status.EVALUATION_LIMIT)
        self.evaluations += count
        self.calls[name] += 1
        if self._costs != "measure":
            return function(*args)
        started = time.perf_counter()
        result = function(*args)
        self._seconds[name] += time.perf_counter() - started
        return result

    def known(self) -> dict[str, float]:
        """The seconds for one call of those functions whose cost was given or measured."""
        known = self._costs() if callable(self._costs) else {}
        if self._costs == "measure":
            known = {name: self._seconds[name] / self.calls[name] for name in FUNCTIONS if self.calls[name]}
        return {name: self._comm.max(known[name]) for name in FUNCTIONS if name in known}

    def seconds(self, assumed: float) -> dict[str, float]:
        """For one call of each function. With nothing known, a value takes the `assumed` time.

        A function whose cost is not known is taken to stand in the usual ratio to the value and the gradient.
        A product or a Hessian, whose cost varies far more, is the reference only if neither is known.
        """
        known = self.known()
        reference = [name for name in ("fun", "jac") if name in known] or list(known)[:1]
        unit = fmean(known[name] / _RELATIVE[name] for name in reference) if known else assumed
        return {name: known.get(name, unit * _RELATIVE[name]) for name in FUNCTIONS}
