"""What a run shows while it goes: the history, the table, the log and the callback."""

import inspect
import logging
import time
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from .._base.space import Space
from .._base.status import Status, Stop
from .._problem.objective import Objective, Point
from .result import Row

_LOG = logging.getLogger("sparse_mnewton")
_SILENCE = 3.0  # After this many seconds without a line, a user starts to wonder whether the run hangs.
_HEADER = (
    f"{'iter':>5} {'f':>17} {'|g|':>9} {'gamma':>9} {'step':>9} {'lambda_min':>10} {'lambda_max':>10} "
    f"{'solver':>8} {'products':>8} {'seconds':>8}  kind"
)


class History:
    def __init__(self, space: Space, callback: Callable[..., Any] | None, verbose: bool) -> None:
        self._space, self._callback = space, callback
        self._prints = verbose and space.comm.rank == 0
        self._logs = _LOG.isEnabledFor(logging.INFO) and space.comm.rank == 0
        self._wants_result = callback is not None and takes_result(callback)
        self._totals: Callable[[], dict[str, float]] = dict
        self.rows: list[dict[str, Any]] = []

    def say(self, line: str) -> None:
        if self._prints:
            print(line, flush=True)
        if self._logs:
            _LOG.info("%s", line)
        self._due = time.perf_counter() + _SILENCE

    def start(self, point: Point, objective: Objective, totals: Callable[[], dict[str, float]]) -> None:
        self._totals = totals
        self.say(_HEADER)
        self.say(f"{len(self.rows):5d} {point.f:17.10e} {point.gnorm:9.2e}")
        if self._prints or self._logs:
            self._space.clock.watch(lambda: self._break_silence(objective.best or point), self._due)

    def close(self) -> None:
        """Let go of the run, which would otherwise wait for the garbage collector."""
        self._totals = dict
        self._space.clock.stop_watching()

    def _break_silence(self, best: Point) -> float:
        """Within a long iteration, show the best point so far. Return when the next such line is due."""
        if time.perf_counter() >= self._due:
            totals = self._totals()
            self.say(
                f"{'...':>5} {best.f:17.10e} {best.gnorm:9.2e} {'':50} {totals['nhessp']:8d} "
                f"{totals['total']:8.2f}  {totals['evaluations']} evaluations so far"
            )
        return self._due

    def record(self, point: Point, row: dict[str, Any]) -> None:
        """An iteration has ended at this point."""
        totals = self._totals()
        self.rows.append(row := Row(row, evaluations=totals["evaluations"], seconds=totals["total"]))
        if self._prints or self._logs:
            self.say(
                f"{len(self.rows):5d} {point.f:17.10e} {point.gnorm:9.2e} {row['gamma']:9.2e} "
                f"{row['step']:9.2e} {row['lambda_min']:10.2e} {row['lambda_max']:10.2e} "
                f"{row['linear_solver'] or '-':>8} {totals['nhessp']:8d} {row['seconds']:8.2f}  {row['kind']}"
            )
        self._call_back(point, row)

    def _call_back(self, point: Point, row: dict[str, Any]) -> None:
        # The callback may communicate, and may be given on some ranks only. Its wish to stop is shared.
        wish = 0
        try:
            if self._callback and self._wants_result:
                state = OptimizeResult(row, x=point.x.copy(), jac=point.returned.copy(), nit=len(self.rows))
                self._callback(intermediate_result=state)
            elif self._callback:
                self._callback(point.x.copy())
        except StopIteration:
            wish = Status.CALLBACK
        except KeyboardInterrupt:
            if not self._space.comm.distributed:
                raise
            wish = Status.INTERRUPTED
        if wish := int(self._space.comm.max(wish)):
            raise Stop(Status(wish))


def takes_result(callback: Callable[..., Any]) -> bool:
    """SciPy's convention: the one parameter is named `intermediate_result`."""
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        return False
