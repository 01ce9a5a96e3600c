"""The public `WarmStart`."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .._base.space import Space

if TYPE_CHECKING:
    from .._base.kernels.plain import Kernels
    from .._base.space import Metric
    from .._method.warm import Inheritance
    from .._problem.sparsity import SparsityPattern


@dataclass
class Kept:
    """What a `WarmStart` holds. It refers to none of the user's functions."""

    setting: object = None  # The runs had these sizes, forms and choices.
    runs: int = 0
    kernels: "Kernels | None" = None
    metric: "Metric | None" = None
    sparsity: "SparsityPattern | None" = None
    inheritance: "Inheritance | None" = None

    def keep_if_fitting(self, setting: object, space: Space) -> None:
        """Forget everything, unless all ranks have the same setting as before and have seen the same runs."""
        comm = space.comm
        is_in_step = comm.max(self.runs) == -comm.max(-self.runs)
        if comm.any(setting != self.setting) or not is_in_step:
            vars(self).update(vars(Kept(setting)))
        self.runs += 1
        space.kernels = self.kernels = self.kernels or space.kernels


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
    """What it holds, for one run at a time. A run that finds it in use, as from another thread, goes without."""
    if not isinstance(warm_start, WarmStart) or not warm_start._lock.acquire(False):
        yield None
        return
    try:
        yield warm_start._kept
    finally:
        warm_start._lock.release()
