"""The result of a run."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._base.box import Box
from .._problem.objective import Point


class Result(OptimizeResult):
    """SciPy's result, printed with its history and timings in short."""

    def __repr__(self) -> str:
        width = max(map(len, self), default=0)
        return "\n".join(f"{key:>{width}}: {_brief(key, value)}" for key, value in self.items())


class Row(dict[str, Any]):
    """A row of the history. Equality ignores its seconds, so that a repeated run has an equal history."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, dict) and dict(self, seconds=0) == {**other, "seconds": 0}

    def __ne__(self, other: object) -> bool:
        return not self == other


def activity(box: Box, point: Point) -> dict[str, Any]:
    """Which bounds are active, and what they bear. A fixed unknown counts as on the one that it presses."""
    low, high = point.x == box.lower, point.x == box.upper
    side = np.where(high & ~(low & (point.returned >= 0)), 1, np.where(low, -1, 0))
    return {"active_mask": side, "multipliers": np.where(side != 0, point.returned, 0.0)}


def _brief(key: str, value: object) -> str:
    if key == "history" and isinstance(value, list):
        return f"[{len(value)} iterations]"
    if key == "timings" and isinstance(value, dict):
        return ", ".join(f"{stage} {seconds:.3g} s" for stage, seconds in value.items())
    if isinstance(value, np.ndarray):
        return np.array2string(value, precision=6, threshold=6, edgeitems=3, max_line_width=200)
    return f"{value} ({value.name})" if hasattr(value, "name") else str(value)
