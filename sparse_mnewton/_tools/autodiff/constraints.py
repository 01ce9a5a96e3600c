"""Constraints that are plain functions of JAX or PyTorch, with their derivatives."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..._base.types import Vector
from ..._constraints.reading import listed
from ..layout import Layout
from .bridge import Backend, NoSecondDerivative


def differentiated(constraints: Any, backend: Backend, layout: Layout, x: Vector) -> list[Any]:
    """Those that have a function and no Jacobian get their derivatives. The others stay as they are."""

    def convert(given: Any) -> Any:
        fields = given if isinstance(given, Mapping) else getattr(given, "__dict__", {})
        if not callable(fields.get("fun")) or callable(fields.get("jac")):
            return given
        args = fields.get("args", ())
        args = tuple(args) if isinstance(args, tuple | list) else (args,)
        functions = _derivatives(backend, lambda tree: fields["fun"](tree, *args), layout, x)
        if isinstance(given, Mapping):
            return {**given, **functions, "args": ()}
        return SimpleNamespace(**{**fields, **functions})

    return list(map(convert, listed(constraints)))


def _derivatives(
    backend: Backend, function: Callable[[Any], Any], layout: Layout, x0: Vector
) -> dict[str, Any]:
    """With the unknowns z = (x, y), yᵀc(x) has the gradient (Jᵀy, c), and its Hessian gives Wv and Jv."""
    n = x0.size
    rows, paired = backend.for_rows(lambda x: function(layout.unflatten(x)), n)
    zero = np.zeros(rows.residual(x0.copy(), ()).size)

    def second(x: Vector, y: Vector) -> Callable[[Vector], Vector]:
        product = paired.linearise(np.append(x, y), ())
        return lambda v: product(np.append(v, zero))

    def jac(x: Vector) -> LinearOperator:
        forward: list[Any] = []

        def times(v: Vector) -> Vector:
            forward[:] = forward or [second(x, zero)]
            return forward[0](v)[n:]

        return LinearOperator(
            (zero.size, n), times, lambda y: paired.gradient(np.append(x, y), ())[:n], dtype=float
        )

    def hess(x: Vector, y: Vector) -> LinearOperator:
        product = second(x, y)
        return LinearOperator((n, n), lambda v: product(v)[:n], dtype=float)

    functions = {"fun": lambda x: rows.residual(x, ()), "jac": jac, "hess": hess}
    try:
        second(x0, zero + 1)(np.ones(n))
    except NoSecondDerivative:
        del functions["hess"]
    return functions
