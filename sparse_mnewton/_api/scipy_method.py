"""The method for `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .minimize import minimize

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def mnewton(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    disp: bool = False,
    **options: Any,
) -> "OptimizeResult":
    """`minimize` as a method for SciPy: ``scipy.optimize.minimize(..., method=mnewton, options={...})``.

    The options are the keywords of `minimize`. SciPy's `tol` stands for `gtol`, and `disp` for `verbose`.
    An unknown option is ignored, with an OptimizeWarning unless it is None.

    Examples
    --------
    >>> from scipy import optimize
    >>> result = optimize.minimize(optimize.rosen, [-1.2, 1], jac=optimize.rosen_der, method=mnewton)
    >>> result.x.round(5).tolist()
    [1.0, 1.0]
    """
    known = list(inspect.signature(minimize).parameters)[3:]
    # SciPy may pass new keywords of its own to any custom method, and they will be None unless given.
    if unknown := [name for name in sorted(set(options) - set(known)) if options.pop(name) is not None]:
        from scipy.optimize import OptimizeWarning

        message = f"Unknown option {', '.join(unknown)} for mnewton, ignored. Choose from {', '.join(known)}."
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    if options.get("gtol") is None:
        options["gtol"] = tol
    options.setdefault("verbose", disp)
    return minimize(fun, x0, args, bounds=bounds, constraints=constraints, **options)
