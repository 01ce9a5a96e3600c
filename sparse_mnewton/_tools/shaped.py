"""`minimize` and `covariance` on a flat vector, with all that the user sees in the user's own shape."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .._api.covariance import covariance
from .._api.minimize import minimize
from .._base.box import Box
from .._base.types import Vector

if TYPE_CHECKING:
    from scipy.optimize import Bounds, OptimizeResult

    from .._covariance.operator import Covariance

Restore = Callable[[Vector], Any]


def minimize_shaped(
    restore: Restore, x0: Vector, options: dict[str, Any], restore_dual: Restore | None = None
) -> "OptimizeResult":
    """`options` holds all other arguments. `restore_dual` shapes the gradient, if its shape differs."""

    def shaped(result: Any) -> Any:
        result["x"] = restore(result["x"])
        for key in result.keys() & {"jac", "multipliers", "active_mask"}:
            result[key] = (restore_dual or restore)(result[key])
        return result

    if callable(callback := options.get("callback")):
        from .._method.history import takes_result

        def with_result(intermediate_result: Any) -> None:
            callback(intermediate_result=shaped(intermediate_result))

        options = options | {
            "callback": with_result if takes_result(callback) else lambda x: callback(restore(x))
        }
    try:
        return shaped(minimize(x0=x0, **options))
    except BaseException as error:
        if "partial_result" in vars(error):
            shaped(vars(error)["partial_result"])
        raise


def covariance_shaped(restore: Restore, x: Vector, options: dict[str, Any]) -> "Covariance":
    """`restore` must also take several vectors, as rows."""
    found = covariance(x=x, **options)
    found._shaped = restore
    return found


def as_bounds(box: Box) -> "Bounds":
    from scipy.optimize import Bounds  # It is slow to load.

    return Bounds(box.lower, box.upper)
