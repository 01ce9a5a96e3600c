"""Wall time by stage."""

import time


class Timings:
    """``with timings.stage(name):`` charges its time to `name`, less that of the stages inside it."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(("objective", "hessian", "eigen", "direction", "line_search"), 0.0)
        self._open: list[str] = []
        self._since = 0.0

    def _charge(self) -> None:
        now = time.perf_counter()
        if self._open:
            self.seconds[self._open[-1]] += now - self._since
        self._since = now

    def stage(self, name: str) -> "Timings":
        self._charge()
        self._open.append(name)
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        self._charge()
        self._open.pop()
