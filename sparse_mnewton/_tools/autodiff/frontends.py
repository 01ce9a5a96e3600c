"""The public `from_jax` and `from_torch`."""

from collections.abc import Callable
from typing import Any

from ..._base.extras import require
from .derivatives import Bridge, Derivatives, JaxDerivatives


def from_jax(objective: Callable[..., Any], *, jit: bool = True, check: bool = True) -> JaxDerivatives:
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
    check : bool, optional
        Raise a ValueError if differences show that part of a derivative is missing, as after `stop_gradient`.
        That takes a few more calls of `objective`, near `x`.

    Returns
    -------
    fun, jac, hessp : callable
        A named tuple of ``fun(x, *args)``, ``jac(x, *args)`` and ``hessp(x, v, *args)``. Its further
        attribute ``hess(x, *args)`` returns the sparse Hessian, whose pattern asdex finds at the first call.

    Examples
    --------
    >>> import pytest
    >>> jnp = pytest.importorskip("jax.numpy")
    >>> fun, jac, hessp = from_jax(lambda x: jnp.sum(x**4))
    >>> hessp([1.0, 2.0], [1.0, 1.0])
    array([12., 48.])
    >>> from_jax(lambda x: jnp.sum(x**4)).hess([1.0, 2.0]).diagonal()
    array([12., 48.])
    """
    require("jax", "jax", "from_jax")
    from .jax_backend import JaxBackend
    from .jax_hessian import SparseHessian

    backend = JaxBackend(objective, jit)
    bridge = Bridge(backend, check)
    derivatives = JaxDerivatives(bridge.fun, bridge.jac, bridge.hessp)
    derivatives.hess = SparseHessian(backend.bound, bridge.hessp)
    return derivatives


def from_torch(objective: Callable[..., Any], *, check: bool = True) -> Derivatives:
    """Differentiate a PyTorch objective, in double precision.

    The default dtype is float64 only during each call. Tensors and modules made beforehand should be
    converted with ``.double()``. The gradient's graph is built once per point, and further products
    there reuse it.

    Parameters
    ----------
    objective : callable
        ``objective(x, *args)`` returns a scalar tensor. It receives `x`, and any NumPy array in
        `args`, as a tensor on the CPU.
    check : bool, optional
        Raise a ValueError if differences show that part of a derivative is missing, as after `detach`.
        That takes a few more calls of `objective`, near `x`.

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
    require("torch", "torch", "from_torch")
    from .torch_backend import TorchBackend

    bridge = Bridge(TorchBackend(objective), check)
    return Derivatives(bridge.fun, bridge.jac, bridge.hessp)
