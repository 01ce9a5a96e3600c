"""The public `from_jax` and `from_torch`."""

from collections.abc import Callable
from typing import Any

from ..._base.extras import require
from .bridge import Bridge
from .derivatives import DifferentiatedProblem, JaxDerivatives


def from_jax(
    objective: Callable[..., Any] | None = None,
    *,
    residual: Callable[..., Any] | None = None,
    jit: bool = True,
    check: bool = True,
) -> JaxDerivatives:
    """Differentiate a JAX objective, in double precision.

    64-bit mode is on only during each call. Keep constants in NumPy arrays, since a JAX array made
    outside that mode is already rounded to single precision. The gradient is linearised once per
    point, and further products there reuse it.

    Parameters
    ----------
    objective : callable
        ``objective(x, *args)`` returns a scalar. x may be an array of any shape, real or complex, or a
        pytree.
    residual : callable, optional
        ``residual(x, *args)`` returns an array or a pytree of arrays, real or complex. Half its squared norm
        is minimised, plus `objective` if that is given too. `objective` should then be convex, as a
        regulariser is.
    jit : bool, optional
        Compile the functions. Each run traces them afresh, and compiles only a program that is new.
        Pass False if `objective` branches on the values in `x`.
    check : bool, optional
        Raise a ValueError if differences show that part of a derivative is missing, as after `stop_gradient`.
        That takes a few more calls of `objective`, near the answer.

    Returns
    -------
    DifferentiatedProblem
        A named tuple of `fun`, `jac` and `hessp`, with the method `minimize`. Its further attribute `hess`
        returns the sparse Hessian, whose pattern asdex finds at the first call. That needs the extra `asdex`.

    Examples
    --------
    >>> import pytest
    >>> jnp = pytest.importorskip("jax.numpy")
    >>> fun, jac, hessp = from_jax(lambda x: jnp.sum(x**4))
    >>> hessp([1.0, 2.0], [1.0, 1.0])
    array([12., 48.])
    >>> from_jax(lambda x: jnp.sum(x**4)).hess([1.0, 2.0]).diagonal()
    array([12., 48.])
    >>> line = from_jax(residual=lambda p: p["a"] * jnp.arange(3) + p["b"] - jnp.array([1, 3, 5]))
    >>> {name: float(value.round(8)) for name, value in line.minimize({"a": 0.0, "b": 0.0}).x.items()}
    {'a': 2.0, 'b': 1.0}
    """
    _require_a_function(objective, residual)
    require("jax", "jax", "from_jax")
    from .jax_backend import JaxBackend
    from .jax_hessian import SparseHessian

    backend = JaxBackend(objective, residual, jit)
    bridge = Bridge(backend, check)
    derivatives = JaxDerivatives(bridge.fun, bridge.jac, bridge.hessp)
    derivatives.hess = SparseHessian(backend.bound, bridge.hessp)
    derivatives.hessp_approx = None if residual is None else bridge.hessp_approx
    vars(derivatives)["_owner"] = bridge
    return derivatives


def from_torch(
    objective: Callable[..., Any] | None = None,
    *,
    residual: Callable[..., Any] | None = None,
    check: bool = True,
) -> DifferentiatedProblem:
    """Differentiate a PyTorch objective, in double precision.

    The default dtype is float64 only during each call. Tensors and modules made beforehand should be
    converted with ``.double()``. The gradient's graph is built once per point, and further products
    there reuse it.

    Parameters
    ----------
    objective : callable
        ``objective(x, *args)`` returns a scalar tensor. It receives `x`, and any NumPy array in
        `args`, as a tensor on the CPU. x may have any shape, be complex, or be a dict, list or tuple of
        tensors.
    residual : callable, optional
        As for `from_jax`.
    check : bool, optional
        Raise a ValueError if differences show that part of a derivative is missing, as after `detach`.
        That takes a few more calls of `objective`, near the answer.

    Returns
    -------
    DifferentiatedProblem
        A named tuple of `fun`, `jac` and `hessp`, with the method `minimize`.

    Examples
    --------
    >>> import pytest
    >>> torch = pytest.importorskip("torch")
    >>> fun, jac, hessp = from_torch(lambda x: torch.sum(x**4))
    >>> hessp([1.0, 2.0], [1.0, 1.0])
    array([12., 48.])
    """
    _require_a_function(objective, residual)
    require("torch", "torch", "from_torch")
    from .torch_backend import TorchBackend

    bridge = Bridge(TorchBackend(objective, residual), check)
    derivatives = DifferentiatedProblem(bridge.fun, bridge.jac, bridge.hessp)
    derivatives.hessp_approx = None if residual is None else bridge.hessp_approx
    vars(derivatives)["_owner"] = bridge
    return derivatives


def _require_a_function(objective: Any, residual: Any) -> None:
    if objective is None and residual is None:
        raise TypeError("Give an objective, a residual or both.")
    for name, function in (("objective", objective), ("residual", residual)):
        if not (function is None or callable(function)):
            raise TypeError(f"{name} must be a function, not a {type(function).__name__}.")
