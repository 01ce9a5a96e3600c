"""The public `WarmStart`."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .kept import Kept


class WarmStart:
    """What a sequence of related solves has learned, for the next one: ``minimize(..., warm_start=w)``.

    It keeps the analysis, the factor or multigrid hierarchy, the L-BFGS pairs, the scaling, the choice of
    solver and the last few answers. Where ``x0`` is the last answer, the run also tries a start that is
    extrapolated from those, and takes it if f is lower there.

    All of this is only a hint. Given another problem the answer is still right, and success is always tested
    on the present Hessian. Use one object for each sequence, and drop it to free its memory. A copy or a
    pickle of it is empty.

    Examples
    --------
    >>> import numpy as np
    >>> from sparse_mnewton import minimize
    >>> fun = lambda x, load: np.sum(np.cosh(x) - load * x)
    >>> jac = lambda x, load: np.sinh(x) - load
    >>> x, warm = np.zeros(3), WarmStart()
    >>> for load in (0.25, 0.5, 0.75):
    ...     x = minimize(fun, x, (load,), jac=jac, warm_start=warm).x
    >>> np.sinh(x).round(6).tolist()
    [0.75, 0.75, 0.75]
    """

    def __init__(self) -> None:
        self._kept, self._lock = Kept(), threading.Lock()

    def __repr__(self) -> str:
        return f"<WarmStart after {self._kept.runs} run{'s' * (self._kept.runs != 1)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return WarmStart, ()


@contextmanager
def borrowed(warm_start: object) -> Iterator[Kept | None]:
    """What it holds, for one run at a time. A run in another thread goes without meanwhile."""
    if not isinstance(warm_start, WarmStart) or not warm_start._lock.acquire(False):
        yield None
        return
    try:
        yield warm_start._kept
    finally:
        warm_start._lock.release()
