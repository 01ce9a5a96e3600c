"""Derivatives by PyTorch."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from ..._base.process import SharedSetting
from ..._base.types import LinearMap, Vector
from ..layout import as_array
from . import torch_argmin
from .bridge import Args, NoSecondDerivative, call, copied, real_parts, scalar

torch: Any = import_module("torch")
_Mode: Any = torch.overrides.TorchFunctionMode
_is_compiling = getattr(torch.compiler, "is_compiling", lambda: False)  # from PyTorch 2.3
_LOST = 1e-2  # Rounding, or an inexact solve, does not explain a larger share of a product.
_TWICE = (
    "PyTorch cannot differentiate this model twice: {}. Leave hessp and hessp_approx out, and minimize takes "
    "differences of the gradient."
)


@contextmanager
def _default_to_double() -> Iterator[None]:
    previous = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(previous)


_DOUBLE = SharedSetting(_default_to_double)  # PyTorch's default dtype is shared by all threads


@contextmanager
def _recording_in_double() -> Iterator[None]:
    with _DOUBLE, torch.inference_mode(False), torch.enable_grad():
        yield


class TorchBackend:
    name, sees_all_cuts = "PyTorch", False  # Compiled code is not watched.
    _residual: Callable[..., Any] | None = None  # This default also serves objects pickled without one.

    def __init__(self, objective: Callable[..., Any] | None, residual: Callable[..., Any] | None) -> None:
        self._objective, self._residual = objective, residual
        self.cuts: set[str] = set()

    def renew(self, x: Vector, args: Args) -> None:
        """PyTorch runs the model itself at every call."""

    def value(self, x: Vector, args: Args) -> tuple[float, Callable[[], Vector]]:
        with _recording_in_double():
            leaf, f = self._whole(x, args)

        def gradient() -> Vector:
            with _recording_in_double():
                return copied(_pull_back(leaf, f))

        return float(f.detach()), gradient

    def gradient(self, x: Vector, args: Args) -> Vector:
        return self.value(x, args)[1]()

    def linearise(self, x: Vector, args: Args) -> LinearMap:
        leaf, gradient = self._gradient_with_graph(x, args)

        def product(v: Vector) -> Vector:
            with _recording_in_double():
                return copied(_pull_back(leaf, gradient, torch.from_numpy(v), retain_graph=True))

        return product

    def gauss_newton(self, x: Vector, args: Args) -> LinearMap:
        """Jᵀw is linear in w, so its own pull-back gives Jv."""
        with _recording_in_double():
            leaf, others, r = self._parts(x, args)
            w = torch.linspace(1, 2, len(r), requires_grad=True)
            transposed = _pull_back(leaf, r, w, create_graph=True)
            gradient = _pull_back(leaf, others, create_graph=True)

        def product(v: Vector) -> Vector:
            with _recording_in_double():
                Jv = _pull_back(w, transposed, direction := torch.from_numpy(v), retain_graph=True)
                ahead, back = (
                    float(a.detach().ravel() @ b.ravel()) for a, b in ((w, Jv), (transposed, direction))
                )
                if abs(ahead - back) > _LOST * float(
                    abs(transposed.detach() * direction).sum() + abs(w.detach() * Jv).sum()
                ):
                    raise NoSecondDerivative(
                        _TWICE.format("wᵀ(Jv) is not vᵀ(Jᵀw), as under once_differentiable")
                    )
                curvature = _pull_back(leaf, gradient, direction, retain_graph=True)
                return copied(_pull_back(leaf, r, Jv, retain_graph=True) + curvature)

        return product

    def residual(self, x: Vector, args: Args) -> Vector:
        with _recording_in_double():
            return copied(self._parts(x, args)[2])

    def for_rows(self, rows: Callable[[Any], Any], n: int) -> tuple["TorchBackend", "TorchBackend"]:
        return TorchBackend(None, rows), TorchBackend(
            lambda z: z[n:] @ torch.cat(_flat_parts(rows(z[:n]))), None
        )

    def argmin(self, request: Any, x0: Any, args: Args) -> Any:
        return torch_argmin.argmin(request, lambda *given: self._gradient_with_graph(*given)[1], x0, args)

    def _gradient_with_graph(self, x: Vector, args: Args) -> tuple[Any, Any]:
        with _recording_in_double():
            leaf, f = self._whole(x, args)
            return leaf, _pull_back(leaf, f, create_graph=True)

    def _whole(self, x: Vector, args: Args) -> tuple[Any, Any]:
        leaf, others, r = self._parts(x, args)
        return leaf, others if r is None else others + r @ r / 2

    def _parts(self, x: Vector, args: Args) -> tuple[Any, Any, Any]:
        """The tensor for x, the value of `objective`, and the residual as a real vector or None."""
        leaf = torch.from_numpy(x).requires_grad_()
        tensors = [_tensor(a) if isinstance(a, np.ndarray) else a for a in args]
        with _Watch(self.cuts):
            f = torch.zeros(()) if self._objective is None else call(self._objective, leaf, tensors)
            r = None if self._residual is None else call(self._residual, leaf, tensors)
        if not torch.is_tensor(f):
            raise TypeError(f"objective must return a tensor computed from x, not {type(f).__name__}.")
        return leaf, scalar(f), None if self._residual is None else torch.cat(_flat_parts(r))


def _flat_parts(r: Any) -> list[Any]:
    if isinstance(r, Mapping | list | tuple):
        return [part for each in (r.values() if isinstance(r, Mapping) else r) for part in _flat_parts(each)]
    return real_parts(r)


class _Watch(_Mode):
    """Notes each operation on this thread that takes numbers out of the graph."""

    def __init__(self, cuts: set[str]) -> None:
        super().__init__()
        self._cuts = cuts

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        if _is_compiling():  # the compiler would trace the lines below
            return result
        if _is_loose(result) and _is_tracked([args, list((kwargs or {}).values())]):
            name = getattr(function, "__name__", "")
            name = getattr(function.__self__, "__name__", name) if name == "__get__" else name.strip("_")
            if not torch.is_grad_enabled():
                self._cuts.add("no_grad or a custom autograd.Function, which may be once_differentiable")
            elif not (name.endswith("_like") or name.startswith("new_")):  # these take only a shape
                self._cuts.add(f"`{name}`")
        return result


def _is_tracked(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_is_tracked, value))
    return torch.is_tensor(value) and value.requires_grad


def _is_loose(value: Any) -> bool:
    """Whether it holds real or complex numbers that have no graph."""
    if isinstance(value, list | tuple):
        return any(map(_is_loose, value))
    if torch.is_tensor(value):
        return not value.requires_grad and (value.is_floating_point() or value.is_complex())
    return isinstance(value, float | complex | np.ndarray)


def _tensor(a: np.ndarray) -> Any:
    return torch.from_numpy(
        np.array(as_array(a), dtype=np.float64 if a.dtype.kind == "f" else None, order="C")
    )


def _pull_back(leaf: Any, y: Any, v: Any = None, **options: bool) -> Any:
    """Return vᵀ ∂y/∂leaf. Where no graph joins them that is zero, which only the audit can confirm."""
    if not y.requires_grad:
        return torch.zeros_like(leaf)
    try:
        return torch.autograd.grad(y, leaf, v, allow_unused=True, materialize_grads=True, **options)[0]
    except RuntimeError as error:
        if not options:  # Only second derivatives have options.
            raise
        raise NoSecondDerivative(_TWICE.format(error)) from error
