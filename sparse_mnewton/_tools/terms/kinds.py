"""The kinds of term, as the user states them."""

from collections.abc import Callable
from typing import Any

from ..._api.arguments import positive

# These can be asked of an element.
VALUE, GRADIENT, HESSIAN, JACOBIAN = "value", "gradient", "Hessian", "Jacobian"

_LOSSES = (None, "huber", "cauchy")


class Term:
    def __init__(self, function: Callable[..., Any], index: Any, *data: Any) -> None:
        if not callable(function):
            raise TypeError(f"A term's function must be callable, not a {type(function).__name__}.")
        self.function, self.index, self.data = function, index, data


class Energy(Term):
    """A kind of term for `from_terms`. Element e adds ``function(x[index[e]], *(d[e] for d in data))``.

    Parameters
    ----------
    function : callable
        Returns one element's energy, a real scalar. It is written in JAX.
    index : array_like of int
        One row for each element. It picks along the first axis of `x0`, and no entry may be negative.
    *data : array_like
        Arrays with one row for each element.
    """


class Residual(Term):
    """A kind of term for `from_terms`. Element e adds ½‖r‖², with ``r = function(x[index[e]], ...)``.

    Parameters
    ----------
    function : callable
        Returns one element's residual, a real or complex array of any shape. It is written in JAX.
    index, *data
        As for `Energy`.
    loss : {None, "huber", "cauchy"}
        Makes the term robust to outliers. With δ = `scale`, Huber's loss is ½‖r‖² up to ‖r‖ = δ and
        δ‖r‖ − ½δ² beyond it. Cauchy's is ½δ² log(1 + ‖r‖²/δ²).
    scale : float
        The size of the largest residual that is no outlier.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        index: Any,
        *data: Any,
        loss: str | None = None,
        scale: float = 1.0,
    ) -> None:
        super().__init__(function, index, *data)
        if loss not in _LOSSES:
            raise ValueError(f"Unknown loss {loss!r}. Choose one of {', '.join(map(repr, _LOSSES))}.")
        self.loss, self.scale = loss, positive(scale, "scale")


class Constraint(Term):
    """A kind of term for `from_terms`. Element e must have ``low ≤ function(x[index[e]], ...) ≤ high``.

    Parameters
    ----------
    function : callable
        Returns one element's value, a real scalar. It is written in JAX.
    index, *data
        As for `Energy`.
    low, high : float or array_like, optional
        The limits, for all the elements or for each. Give at least one, and make them equal for an equality.
    summed : bool
        If true, there is one constraint, on the sum over the elements, as for a volume.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        index: Any,
        *data: Any,
        low: Any = None,
        high: Any = None,
        summed: bool = False,
    ) -> None:
        super().__init__(function, index, *data)
        if low is None and high is None:
            raise ValueError("A Constraint needs low, high or both.")
        self.low, self.high, self.summed = low, high, bool(summed)
