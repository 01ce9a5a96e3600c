"""What a run shows while it goes: the history, the table, the log and the callback."""

import inspect
import logging
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from .._base.space import Space
from .._base.status import Status, Stop
from .._problem.objective import Point

_LOG = logging.getLogger("sparse_mnewton")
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
        self.rows: list[dict[str, Any]] = []

    def say(self, line: str) -> None:
        if self._prints:
            print(line, flush=True)
        if self._logs:
            _LOG.info("%s", line)

    def start(self, point: Point) -> None:
        self.say(_HEADER)
        self.say(f"{0:5d} {point.f:17.10e} {point.gnorm:9.2e}")

    def record(self, point: Point, row: dict[str, Any], products: int) -> None:
        """An iteration has ended at this point."""
        self.rows.append(row)
        if self._prints or self._logs:
            self.say(
                f"{len(self.rows):5d} {point.f:17.10e} {point.gnorm:9.2e} {row['gamma']:9.2e} "
                f"{row['step']:9.2e} {row['lambda_min']:10.2e} {row['lambda_max']:10.2e} "
                f"{row['linear_solver'] or '-':>8} {products:8d} "
                f"{self._space.clock.seconds:8.2f}  {row['kind']}"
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
