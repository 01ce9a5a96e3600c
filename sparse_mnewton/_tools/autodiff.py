"""`fun`, `jac` and `hessp` from an objective written in JAX or PyTorch."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import numpy as np

from .._base.extras import require
from .._base.types import Vector

_TORCH_DTYPE_LOCK = threading.RLock()  # PyTorch's default dtype is shared by all threads


class Derivatives(NamedTuple):
    """The arguments of `minimize` with the same names, on float64 NumPy arrays."""

    fun: Callable[..., float]
    jac: Callable[..., Vector]
    hessp: Callable[..., Vector]


def from_jax(objective: Callable[..., Any], *, jit: bool = True) -> Derivatives:
    """Differentiate a JAX objective, in double precision.

    64-bit mode is on only during each call. Keep constants in NumPy arrays, since a JAX array made
    outside that mode is already rounded to single precision. The gradient is linearised once per
    point, and further products there reuse it.

    Parameters
    ----------
    objective : callable
        ``objective(x, *args)`` returns a scalar.
    jit : bool, optional
        Compile the functions. Arrays and floats in `args` are traced; anything else must be hashable
        and is compiled in. Pass False if `objective` branches on the values in `x`.

    Returns
    -------
    fun, jac, hessp : callable
        A named tuple of ``fun(x, *args)``, ``jac(x, *args)`` and ``hessp(x, v, *args)``.

    Examples
    --------
    >>> import pytest
    >>> jnp = pytest.importorskip("jax.numpy")
    >>> fun, jac, hessp = from_jax(lambda x: jnp.sum(x**4))
    >>> hessp([1.0, 2.0], [1.0, 1.0])
    array([12., 48.])
    """
    jax = require("jax", "jax", "from_jax")
    enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64

    def staged(transform: Callable[..., Any]) -> Callable[..., Any]:
        """Turn `transform(f, x)`, where f is the objective with its args bound, into a function of both."""

        def run(x: Any, traced: list[Any], fixed: tuple[Any, ...], tree: Any) -> Any:
            args = tree.unflatten([b if a is None else a for a, b in zip(traced, fixed, strict=True)])
            return transform(lambda y: _scalar(jax.numpy.asarray(objective(y, *args))), x)

        compiled = jax.jit(run, static_argnums=(2, 3)) if jit else run

        def call(x: Vector, args: tuple[Any, ...]) -> Any:
            leaves, tree = jax.tree_util.tree_flatten(args)
            traced = [a if isinstance(a, np.ndarray | jax.Array | float) else None for a in leaves]
            fixed = tuple(b if a is None else None for a, b in zip(traced, leaves, strict=True))
            return compiled(jax.numpy.asarray(x), traced, fixed, tree)

        return call

    def apply(linear_map: Any, v: Vector) -> Any:
        return linear_map(v)

    return _on_numpy(
        lambda: enable_x64(True),
        value=staged(lambda f, x: f(x)),
        gradient=staged(lambda f, x: jax.grad(f)(x)),
        linearise=staged(lambda f, x: jax.linearize(jax.grad(f), x)[1]),
        apply=jax.jit(apply) if jit else apply,
    )


def from_torch(objective: Callable[..., Any]) -> Derivatives:
    """Differentiate a PyTorch objective, in double precision.

    The default dtype is float64 only during each call. Tensors and modules made beforehand should be
    converted with ``.double()``. The gradient's graph is built once per point, and further products
    there reuse it.

    Parameters
    ----------
    objective : callable
        ``objective(x, *args)`` returns a scalar tensor. It receives `x`, and any NumPy array in
        `args`, as a tensor on the CPU.

    Returns
    -------
    fun, jac, hessp : callable
        A named tuple of ``fun(x, *args)``, ``jac(x, *args)`` and ``hessp(x, v, *args)``.

    Examples
    --------
    >>> import pytest
    >>> torch = pytest.importorskip("torch")
    >>> fun, jac, hessp = from_torch(lambda x: torch.sum(x**4))
    >>> hessp([1.0, 2.0], [1.0, 1.0])
    array([12., 48.])
    """
    torch = require("torch", "torch", "from_torch")

    @contextmanager
    def double_precision() -> Iterator[None]:
        with _TORCH_DTYPE_LOCK, torch.inference_mode(False), torch.enable_grad():
            previous = torch.get_default_dtype()
            torch.set_default_dtype(torch.float64)
            try:
                yield
            finally:
                torch.set_default_dtype(previous)

    def tensor(a: np.ndarray) -> Any:
        return torch.from_numpy(np.array(a, dtype=np.float64 if a.dtype.kind == "f" else None, order="C"))

    def evaluate(x: Vector, args: tuple[Any, ...]) -> tuple[Any, Any]:
        leaf = torch.from_numpy(x).requires_grad_()
        f = objective(leaf, *(tensor(a) if isinstance(a, np.ndarray) else a for a in args))
        if not torch.is_tensor(f):
            raise TypeError(f"objective must return a tensor computed from x, not {type(f).__name__}.")
        return leaf, _scalar(f)

    def pull_back(leaf: Any, y: Any, v: Any = None, **options: bool) -> Any:
        """Return vᵀ ∂y/∂leaf, which is zero where y is constant."""
        if not y.requires_grad:
            return torch.zeros_like(leaf)
        return torch.autograd.grad(y, leaf, v, allow_unused=True, materialize_grads=True, **options)[0]

    def linearise(x: Vector, args: tuple[Any, ...]) -> tuple[Any, Any]:
        leaf, f = evaluate(x, args)
        return leaf, pull_back(leaf, f, create_graph=True)

    return _on_numpy(
        double_precision,
        value=lambda x, args: evaluate(x, args)[1].detach(),
        gradient=lambda x, args: pull_back(*evaluate(x, args)).numpy(),
        linearise=linearise,
        apply=lambda graph, v: pull_back(graph[0], graph[1], torch.from_numpy(v), retain_graph=True).numpy(),
    )


def _scalar(f: Any) -> Any:
    """Check the objective's value, an array of either package."""
    if any(length != 1 for length in f.shape):
        raise ValueError(f"objective must return a scalar, not an array of shape {tuple(f.shape)}.")
    if not str(f.dtype).endswith("float64"):
        raise TypeError(f"objective must return float64, not {f.dtype}. Remove any cast to another type.")
    return f.reshape(())


def _on_numpy(
    double_precision: Callable[[], AbstractContextManager[Any]],
    value: Callable[..., Any],
    gradient: Callable[..., Any],
    linearise: Callable[..., Any],
    apply: Callable[..., Any],
) -> Derivatives:
    """Copy arrays in and out, and keep the last linearisation for further products at its point."""
    last: tuple[Vector, tuple[Any, ...], Any] | None = None

    def evaluate(function: Callable[..., Any], x: Vector, args: tuple[Any, ...]) -> Vector:
        nonlocal last
        last = None  # frees its memory, and lets a new run see args that were changed in place
        with double_precision():
            return _copy(function(_copy(x), args))

    def fun(x: Vector, *args: Any) -> float:
        return float(evaluate(value, x, args))

    def jac(x: Vector, *args: Any) -> Vector:
        return evaluate(gradient, x, args)

    def hessp(x: Vector, v: Vector, *args: Any) -> Vector:
        nonlocal last
        with double_precision():
            kept = last
            if kept is None or [*map(id, kept[1])] != [*map(id, args)] or not np.array_equal(kept[0], x):
                last = kept = _copy(x), args, linearise(_copy(x), args)
            return _copy(apply(kept[2], _copy(v)))

    return Derivatives(fun, jac, hessp)


def _copy(a: Any) -> Vector:
    return np.asarray(a, dtype=np.float64).copy()
