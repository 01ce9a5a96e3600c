"""What both frameworks share: arrays are copied in, work is kept for reuse, and derivatives are audited."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._base.space import RUNNING, Space
from ..._base.status import Stop
from ..._base.types import LinearMap, Vector
from ..layout import Layout, as_array
from .audit import Audit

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

Args = tuple[Any, ...]


class NoSecondDerivative(ValueError):
    """The model has a gradient, but cannot be differentiated again."""


class Backend(Protocol):
    """It may keep or change the vectors that it is given, and returns new ones.

    If the first of the `args` is a `Layout`, x is flat and the user's functions get the tree that it stands
    for.
    """

    name: str
    sees_all_cuts: bool

    @property
    def cuts(self) -> set[str]:
        """These operations have been seen, and can hide a derivative."""

    def renew(self, x: Vector, args: Args) -> None:
        """Read the model as it now stands, for the next run."""

    def value(self, x: Vector, args: Args) -> tuple[float, Callable[[], Vector]]:
        """The value, and a function that gives its gradient without running the model again."""

    def gradient(self, x: Vector, args: Args) -> Vector: ...

    def linearise(self, x: Vector, args: Args) -> LinearMap: ...

    def gauss_newton(self, x: Vector, args: Args) -> LinearMap: ...

    def residual(self, x: Vector, args: Args) -> Vector: ...

    def for_rows(self, rows: Callable[[Any], Any], n: int) -> tuple["Backend", "Backend"]:
        """One with `rows` as its residual, and one with the objective yᵀrows(x) in x, of size n, and y."""

    def argmin(self, request: Any, x0: Any, args: Args) -> Any:
        """The minimiser, as a value that the framework can differentiate."""


class _Kept(NamedTuple):
    """Work that was done at a point, for the next call of the function that is named."""

    name: str
    x: Vector
    args: Args
    function: Callable[..., Vector]


class Bridge:
    """Turns a backend into `fun`, `jac` and the products, on unknowns in the user's own shape.

    An operation such as `detach` may be harmless, as in log-sum-exp, and the term that it hides may be flat
    at the start. So a run audits the gradient where it ends. Outside a run, the first call does.
    """

    _layout: Layout | None = None  # The last one is kept, so that equal ones are identical.

    def __init__(self, backend: Backend, check: bool) -> None:
        self._backend, self._check = backend, check
        self._passed: set[str] = set()  # These derivatives have passed an audit.
        self._last: _Kept | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None, "_layout": None}

    @property
    def backend(self) -> Backend:
        return self._backend

    def fun(self, x: Any, *args: Any) -> float:
        self._last = None  # This frees its memory, and lets a new run see args that were changed in place.
        # Outside a run, the user may change the args in place before asking for the gradient.
        may_change = bool(args) and RUNNING.get() is None
        x, args, _ = self._read(x, args)
        value, gradient = self._backend.value(x.copy(), args)
        self._last = None if may_change else _Kept("jac", x, args, gradient)
        return value

    def jac(self, x: Any, *args: Any) -> Any:
        x, args, layout = self._read(x, args)
        kept, self._last, backend = self._kept("jac", x, args), None, self._backend
        gradient = kept() if kept else backend.gradient(x.copy(), args)
        del kept
        if (space := RUNNING.get()) is None:
            self._audit("jac", x, args, Space())
        else:
            space.final_checks[self] = partial(self._audit, "jac", x, args, space, again=bool(backend.cuts))
        return layout.unflatten(gradient) if layout else gradient

    def hessp(self, x: Any, v: Any, *args: Any) -> Any:
        return self._product("hessp", self._backend.linearise, x, v, args)

    def hessp_approx(self, x: Any, v: Any, *args: Any) -> Any:
        return self._product("hessp_approx", self._backend.gauss_newton, x, v, args)

    def _product(
        self, name: str, linearise: Callable[[Vector, Args], LinearMap], x: Any, v: Any, args: Args
    ) -> Any:
        x, args, layout = self._read(x, args)
        v = layout.flatten(v) if layout else copied(v)
        if kept := self._kept(name, x, args):
            product = kept(v)
        else:
            self._last = None
            linear_map = linearise(x.copy(), args)
            product = linear_map(v)
            if name == "hessp":
                self._audit(name, x, args, RUNNING.get() or Space())
            self._last = _Kept(name, x, args, linear_map)
        return layout.unflatten(product) if layout else product

    def _read(self, x: Any, args: Args) -> tuple[Vector, Args, Layout | None]:
        """A copy of x as a real array, the backend's `args`, and the layout if x was no real array."""
        if isinstance(x, np.ndarray) and x.dtype.kind in "iuf":
            return copied(x), args, None
        if (layout := Layout.of(x)).is_real_array:
            return copied(x), args, None
        self._layout = layout = self._layout if layout == self._layout else layout
        return layout.flatten(x), (layout, *args), layout

    def _kept(self, name: str, x: Vector, args: Args) -> Callable[..., Vector] | None:
        kept = self._last
        if kept is None or kept.name != name or [*map(id, kept.args)] != [*map(id, args)]:
            return None
        return kept.function if np.array_equal(kept.x, x) else None

    def can_multiply(self, names: Iterable[str], x: Vector, args: Args, space: Space) -> bool:
        """Before a run in that space, read the model afresh, and see whether all those products work."""
        backend, self._last = self._backend, None
        backend.renew(x, args)
        try:
            for name in names:
                linearise = backend.linearise if name == "hessp" else backend.gauss_newton
                space.meter.call(
                    "hessp", lambda make=linearise: make(x.copy(), args)(np.ones(x.size)), count=3
                )
                if name == "hessp":
                    self._audit(name, x, args, space)
        except (NoSecondDerivative, Stop):
            return False
        return True

    def _audit(self, name: str, x: Vector, args: Args, space: Space, again: bool = False) -> None:
        """Ranks would make different numbers of calls, so there is no audit under MPI."""
        backend, cuts = self._backend, self._backend.cuts
        is_known = (name in self._passed and not again) or (backend.sees_all_cuts and not cuts)
        if is_known or not self._check or space.comm.distributed:
            return
        audit, gradient = Audit(x, space.box, space.meter, cuts), partial(backend.gradient, args=args)
        causes = f"The objective uses {' and '.join(sorted(cuts))}." if cuts else "Look at custom rules."
        if name == "jac" and audit.convicts_gradient(lambda y: backend.value(y, args)[0], gradient):
            raise ValueError(_NO_GRADIENT.format(name=backend.name, causes=causes))
        if name == "hessp" and audit.convicts_product(gradient, partial(backend.linearise, args=args)):
            raise NoSecondDerivative(_NO_HESSIAN.format(name=backend.name, causes=causes))
        self._passed.add(name)


def call(function: Callable[..., Any], x: Any, args: Any) -> Any:
    """Call one of the user's functions on a backend's x and `args`."""
    if args and isinstance(args[0], Layout):
        return function(args[0].unflatten(x), *args[1:])
    return function(x, *args)


def scalar(f: Any) -> Any:
    """Check the objective's value, an array of either package."""
    if any(length != 1 for length in f.shape):
        raise ValueError(f"objective must return a scalar, not an array of shape {tuple(f.shape)}.")
    if "complex" in str(f.dtype):
        raise TypeError(f"objective must return float64, not {f.dtype}. Take its real part.")
    if not str(f.dtype).endswith("float64"):
        raise TypeError(f"objective must return float64, not {f.dtype}. Remove any cast to another type.")
    return f.reshape(())


def real_parts(r: Any) -> list[Any]:
    """Check one array of the residual, of either package, and return it as flat real arrays."""
    if not str(getattr(r, "dtype", "")).endswith(("float64", "complex128")):
        kind = getattr(r, "dtype", type(r).__name__)
        raise TypeError(f"residual must return arrays of float64 or complex128, not {kind}.")
    return [part.reshape(-1) for part in ((r.real, r.imag) if "complex" in str(r.dtype) else (r,))]


def copied(a: Any) -> Vector:
    return as_array(a).astype(np.float64, order="C")
