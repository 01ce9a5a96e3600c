"""A framework's derivatives as the functions that `minimize` takes."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ..._base.types import LinearMap, Vector
from .audit import misses_a_part

_NO_GRADIENT = (
    "The gradient is not the derivative of the objective's value: part of its dependence on x is hidden from "
    "{name}. {causes} Compute every term from x with {name}'s own operations. If the gradient is meant to be "
    "inexact, pass check=False."
)
_NO_HESSIAN = (
    "The second derivative is not that of the gradient: part of it is hidden from {name}. {causes} Leave "
    "hess and hessp out, and minimize takes differences of the gradient. If it is meant to be inexact, pass "
    "check=False."
)


class Derivatives(NamedTuple):
    """The arguments of `minimize` with the same names, on float64 NumPy arrays."""

    fun: Callable[..., float]
    jac: Callable[..., Vector]
    hessp: Callable[..., Vector]


class JaxDerivatives(Derivatives):
    """With `hess` too, which is not among the three that it unpacks into."""

    hess: Callable[..., sparse.csr_array]

    def _replace(self, **fields: Any) -> "JaxDerivatives":  # type: ignore[misc]
        changed = super()._replace(**fields)
        changed.hess = self.hess
        return changed


class Backend(Protocol):
    """It may keep or change the vectors that it is given, and returns new ones."""

    name: str
    cuts: set[str]  # the operations seen so far that can hide a derivative

    def value(self, x: Vector, args: tuple[Any, ...]) -> float: ...

    def gradient(self, x: Vector, args: tuple[Any, ...]) -> Vector: ...

    def linearise(self, x: Vector, args: tuple[Any, ...]) -> LinearMap: ...


class Bridge:
    """Copies arrays in, keeps the last linearisation for further products, and audits what is in doubt.

    An operation such as `detach` may be harmless, as in log-sum-exp, and the term that it hides may be flat
    at the start. So an objective that has one is audited at every point, and any other at the first alone.
    """

    def __init__(self, backend: Backend, check: bool) -> None:
        self._backend, self._check = backend, check
        self._passed: set[str] = set()  # the derivatives that have passed an audit
        self._last: tuple[Vector, tuple[Any, ...], LinearMap] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    def fun(self, x: Vector, *args: Any) -> float:
        self._last = None  # frees its memory, and lets a new run see args that were changed in place
        return self._backend.value(copied(x), args)

    def jac(self, x: Vector, *args: Any) -> Vector:
        self._last, backend = None, self._backend
        gradient = backend.gradient(copied(x), args)

        def slope(y: Vector, v: Vector) -> tuple[Vector, Vector]:
            terms = backend.gradient(y, args) * v
            return terms.sum(keepdims=True), abs(terms.sum(keepdims=True)) + np.linalg.norm(terms)

        self._audit("jac", lambda y: np.array([backend.value(y, args)]), slope, x, _NO_GRADIENT)
        return gradient

    def hessp(self, x: Vector, v: Vector, *args: Any) -> Vector:
        kept, backend = self._last, self._backend
        if kept is not None and [*map(id, kept[1])] == [*map(id, args)] and np.array_equal(kept[0], x):
            return kept[2](copied(v))
        self._last = kept = None
        linear_map = backend.linearise(copied(x), args)
        product = linear_map(copied(v))

        def slope(y: Vector, v: Vector) -> tuple[Vector, Vector]:
            image = backend.linearise(y, args)(v)
            return image, abs(image)

        self._audit("hessp", lambda y: backend.gradient(y, args), slope, x, _NO_HESSIAN)
        self._last = copied(x), args, linear_map
        return product

    def _audit(self, name: str, function: LinearMap, slope: Any, x: Vector, message: str) -> None:
        cuts = self._backend.cuts
        if not self._check or (name in self._passed and not cuts):
            return
        if misses_a_part(function, slope, copied(x)):
            causes = f"The objective uses {' and '.join(sorted(cuts))}." if cuts else "Look at custom rules."
            raise ValueError(message.format(name=self._backend.name, causes=causes))
        self._passed.add(name)


def scalar(f: Any) -> Any:
    """Check the objective's value, an array of either package."""
    if any(length != 1 for length in f.shape):
        raise ValueError(f"objective must return a scalar, not an array of shape {tuple(f.shape)}.")
    if not str(f.dtype).endswith("float64"):
        raise TypeError(f"objective must return float64, not {f.dtype}. Remove any cast to another type.")
    return f.reshape(())


def copied(a: Any) -> Vector:
    return np.asarray(a, dtype=np.float64).copy()
