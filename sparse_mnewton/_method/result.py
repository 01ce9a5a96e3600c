"""The result of a run."""

import numpy as np
from scipy.optimize import OptimizeResult


class Result(OptimizeResult):
    """SciPy's result, printed with its history and timings in short."""

    def __repr__(self) -> str:
        width = max(map(len, self), default=0)
        return "\n".join(f"{key:>{width}}: {_brief(key, value)}" for key, value in self.items())


def _brief(key: str, value: object) -> str:
    if key == "history" and isinstance(value, list):
        return f"[{len(value)} iterations]"
    if key == "timings" and isinstance(value, dict):
        return ", ".join(f"{stage} {seconds:.3g} s" for stage, seconds in value.items())
    if isinstance(value, np.ndarray):
        return np.array2string(value, precision=6, threshold=6, edgeitems=3, max_line_width=200)
    return f"{value} ({value.name})" if hasattr(value, "name") else str(value)
