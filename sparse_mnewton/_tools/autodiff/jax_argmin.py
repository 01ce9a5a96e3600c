"""The minimiser as a JAX function of `args`.

Both passes run outside the caller's trace, and so in double precision whatever its mode.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..layout import as_array
from .bridge import Args
from .implicit import Argmin
from .program import jax

jnp = jax.numpy
_LEAKED = (
    "The objective or an option of argmin holds a value that JAX is tracing. Pass it in args, which alone "
    "may be traced."
)


def argmin(request: Argmin, pull_back: Callable[..., list[Any]], x0: Any, args: Args) -> Any:
    """`pull_back(x, args, v, positions)` is the gradient of vᵀg in the leaves of args at those positions."""
    layout, (leaves, tree) = request.layout, jax.tree.flatten(args)
    first, size = len(leaves), request.layout.size
    leaves += layout.arrays(x0)
    # NumPy's arrays stay as they are, which keeps their precision.
    traced = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]
    inexact = [i for i in traced if i < first and jnp.issubdtype(leaves[i].dtype, jnp.inexact)]
    kinds = [jax.ShapeDtypeStruct(leaves[i].shape, leaves[i].dtype) for i in inexact]
    constants = [None if i in traced else _copied(leaf) for i, leaf in enumerate(leaves)]
    answer = jax.ShapeDtypeStruct((size,), jnp.result_type(float))
    saved = jax.ShapeDtypeStruct((8 * size + 8,), np.uint8)  # This holds a point and f in double precision.

    def read(values: tuple[Any, ...]) -> tuple[Any, Args]:
        given = dict(zip(traced, map(_doubled, values), strict=True))
        whole = [given.get(i, constant) for i, constant in enumerate(constants)]
        return layout.join(whole[first:]), tree.unflatten(whole[:first])

    def solve(*values: Any) -> list[Any]:
        x, beside, f = request.solve(*read(values))
        return [x, np.append(beside, f).view(np.uint8)]

    def differentiate(point: Any, cotangent: Any, *values: Any) -> list[Any]:
        point, args = np.array(point).view(float), read(values)[1]
        v = request.adjoint(point[:-1], point[-1], args, _doubled(cotangent))
        extra = len(request.for_backend(()))
        return pull_back(point[:-1], request.for_backend(args), v, tuple(i + extra for i in inexact))

    def forward(*values: Any) -> tuple[Any, Any]:
        x, point = _on_host(solve, [answer, saved], values)
        return x, (point, values)

    def backward(kept: Any, cotangent: Any) -> tuple[Any, ...]:
        found = _on_host(differentiate, kinds, (kept[0], cotangent, *kept[1])) if kinds else []
        return tuple(map(dict(zip(inexact, found, strict=True)).get, traced))

    minimiser = jax.custom_vjp(lambda *values: forward(*values)[0])
    minimiser.defvjp(forward, backward)
    return layout.unflatten(minimiser(*(leaves[i] for i in traced)))


def _on_host(function: Callable[..., list[Any]], results: list[Any], values: tuple[Any, ...]) -> list[Any]:
    """Call it now if the values are known, so that it raises its own exceptions, and else when they are.

    A callback's thread may be in another mode of precision, so the arrays pass to and fro as bytes.
    """
    values = tuple(map(jnp.asarray, values))
    kinds = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in values]

    def checked(*arrays: Any) -> list[Any]:
        try:
            found = function(*arrays)
        except (jax.errors.TracerArrayConversionError, jax.errors.UnexpectedTracerError) as error:
            raise ValueError(_LEAKED) from error
        return [np.asarray(each, kind.dtype) for each, kind in zip(found, results, strict=True)]

    def on_bytes(*given: Any) -> list[Any]:
        found = checked(*(_from_bytes(np.array(each), kind) for each, kind in zip(given, kinds, strict=True)))
        return [each.ravel().view(np.uint8) for each in found]

    # Under jit even an operation on constants is traced, and so would be those of the solve.
    if not any(isinstance(each, jax.core.Tracer) for each in (*values, jnp.zeros(1) + 1)):
        return list(map(jnp.asarray, checked(*map(np.asarray, values))))
    sizes = [jax.ShapeDtypeStruct((each.size * each.dtype.itemsize,), np.uint8) for each in results]

    @jax.custom_jvp
    def later(*values: Any) -> list[Any]:
        packed = (jnp.ravel(each).view(np.uint8) for each in values)
        found = jax.pure_callback(on_bytes, sizes, *packed, vmap_method="sequential")
        return list(map(_from_bytes, found, results))

    later.defjvp(_refuse)  # Bytes have no tangents, so a further derivative would silently be zero.
    return later(*values)


def _refuse(*_: Any) -> None:
    raise TypeError("argmin can be differentiated only once, and not inside another derivative.")


def _from_bytes(array: Any, kind: Any) -> Any:
    return array.view(kind.dtype).reshape(kind.shape)


def _doubled(array: Any) -> Any:
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array
    return array.astype(complex if np.iscomplexobj(array) else float)


def _copied(leaf: Any) -> Any:
    """The user may edit an array in place before the backward pass."""
    return as_array(leaf).copy() if isinstance(leaf, np.ndarray) else leaf
