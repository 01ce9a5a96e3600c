"""The values and derivatives of one term's elements, computed by JAX a chunk at a time."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from ..._base.types import Mask, Vector
from ..autodiff.jax_precision import double_precision
from ..layout import as_array
from .kinds import GRADIENT, HESSIAN, JACOBIAN, VALUE, Residual, Term

jax: Any = import_module("jax")
jnp = jax.numpy

# A chunk's Hessians have about this many entries. JAX's intermediate arrays then stay in the cache.
_CHUNK_ENTRIES = 2**18
# XLA would hand small reductions to the library YNNPACK, which is up to twice as slow on elements as its own
# fused loops.
_OWN_LOOPS = {"xla_cpu_experimental_ynn_fusion_type": ""}


@cache
def _compiler_options() -> dict[str, str] | None:
    """The option is experimental, so it is used only with a version of XLA that accepts it."""
    try:
        jax.jit(lambda: 0, compiler_options=_OWN_LOOPS).lower().compile()
    except (RuntimeError, ValueError):
        return None
    return _OWN_LOOPS


class Elements:
    """A node is one row of x0, with `width` real unknowns. Each element reads one row of `nodes`."""

    def __init__(self, term: Term, number: int, x0: np.ndarray) -> None:
        self.name = f"term {number} ({getattr(term.function, '__name__', type(term.function).__name__)})"
        self._term, self._is_complex = term, x0.dtype.kind == "c"
        self.is_residual = isinstance(term, Residual)
        index = self._read_index(len(x0))
        self._shape = index.shape[1:] + x0.shape[1:]  # The function sees its unknowns in this shape.
        self.nodes = index.reshape(len(index), math.prod(index.shape[1:]))
        self.width = math.prod(x0.shape[1:]) * (1 + self._is_complex)
        self._size = self.nodes.shape[1] * self.width
        self._data = [self._read_data(d, i) for i, d in enumerate(term.data)]

        count = len(index)
        chunks = math.ceil(count / max(_CHUNK_ENTRIES // self._size**2, 1))
        self._length = math.ceil(count / chunks) if count else 1
        self._chunks: list[Any] | None = None
        self._compiled: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_chunks": None, "_compiled": {}}

    def evaluate(self, what: str, x: Vector, held: Mask) -> Iterator[tuple[slice, Vector]]:
        """Each chunk's elements with their derivatives of that kind. The last axis runs over the elements.

        A derivative in an unknown that is `held` is not needed, so there a NaN or an infinity becomes zero.
        """
        if not len(self.nodes):
            return
        with double_precision():
            nodes, chunks = x.reshape(-1, self.width), self._all_chunks()
            if what not in self._compiled:
                self._compiled[what] = self._compile(what)
            if len(chunks) > 1:  # The chunks then share one copy of x.
                nodes = jnp.asarray(nodes)
            following = self._compiled[what](nodes, *chunks[0])

        for i, first in enumerate(range(0, len(self.nodes), self._length)):
            present = following
            if i + 1 < len(chunks):  # JAX works on the next one while this one is used.
                with double_precision():
                    following = self._compiled[what](nodes, *chunks[i + 1])
            elements = slice(first, min(first + self._length, len(self.nodes)))
            values = np.asarray(present)[..., : elements.stop - first]
            if what != VALUE and not np.isfinite(values).all():
                is_held = held.reshape(-1, self.width)[self.nodes[elements]].reshape(-1, self._size).T
                is_held = is_held | is_held[:, None] if what == HESSIAN else is_held
                values = np.where(is_held & ~np.isfinite(values), 0.0, values)
            yield elements, values

    def first_fault(self, what: str, x: Vector, held: Mask) -> str | None:
        """Describe the first element that is NaN. An infinite value counts too, but no infinite slope."""
        for elements, values in self.evaluate(what, x, held):
            is_bad = ~np.isfinite(values) if what == VALUE else np.isnan(values)
            if is_bad.any():
                local = int(is_bad.reshape(-1, is_bad.shape[-1]).any(axis=0).argmax())
                e, found = elements.start + local, values[local] if what == VALUE else "NaN"
                rows = self.nodes[e].tolist()
                return (
                    f"The {what} of {self.name} is {found} in element {e}, which reads the rows {rows} of x."
                )
        return None

    def _all_chunks(self) -> list[Any]:
        """They have one length, so that one compilation serves all. The last repeats its final element."""
        if self._chunks is None:
            count, self._chunks = len(self.nodes), []
            for first in range(0, count, self._length):
                rows = np.minimum(np.arange(first, first + self._length), count - 1)
                self._chunks.append([jnp.asarray(array[rows]) for array in (self.nodes, *self._data)])
        return self._chunks

    def _compile(self, what: str) -> Any:
        function: Callable[..., Any] = {
            VALUE: self._energy,
            GRADIENT: jax.grad(self._energy),
            HESSIAN: jax.hessian(self._energy),
            JACOBIAN: self._weighted_jacobian,
        }[what]

        def on_chunk(x: Any, nodes: Any, *data: Any) -> Any:
            return jax.vmap(function, out_axes=-1)(x[nodes].reshape(len(nodes), -1), *data)

        return jax.jit(on_chunk, compiler_options=_compiler_options())

    # One element, as a function of its real unknowns u.

    def _call(self, u: Any, *data: Any) -> Any:
        unknowns = (u[::2] + 1j * u[1::2] if self._is_complex else u).reshape(self._shape)
        try:
            result = jnp.asarray(self._term.function(unknowns, *data))
        except Exception as error:
            shapes = ", ".join(str(each.shape) for each in (unknowns, *data))
            error.add_note(f"This came from {self.name}, which gets one element's arrays, of shape {shapes}.")
            raise
        if result.dtype not in (np.float64, np.complex128):
            raise TypeError(f"{self.name} must return float64, not {result.dtype}. Remove any cast.")
        return result

    def _residual(self, u: Any, *data: Any) -> Any:
        r = self._call(u, *data).ravel()
        return jnp.concatenate([r.real, r.imag]) if jnp.iscomplexobj(r) else r

    def _energy(self, u: Any, *data: Any) -> Any:
        if self.is_residual:
            return self._loss(jnp.sum(self._residual(u, *data) ** 2)) / 2
        energy = self._call(u, *data)
        if energy.size != 1 or jnp.iscomplexobj(energy):
            raise ValueError(
                f"{self.name} must return a real scalar, not {energy.dtype} of shape {energy.shape}. "
                "Sum it, or use Residual for half its squared norm."
            )
        return energy.reshape(())

    def _loss(self, s: Any) -> Any:
        """ρ(s), where s = ‖r‖²."""
        assert isinstance(self._term, Residual)
        loss, limit = self._term.loss, self._term.scale**2
        if loss == "huber":
            # The inner `where` keeps the unused branch, and so its derivative, finite at s = 0.
            return jnp.where(s <= limit, s, 2 * jnp.sqrt(limit * jnp.where(s <= limit, limit, s)) - limit)
        return limit * jnp.log1p(s / limit) if loss == "cauchy" else s

    def _weighted_jacobian(self, u: Any, *data: Any) -> Any:
        """√ρ′ J, whose square is the Gauss–Newton matrix of iteratively reweighted least squares."""
        r = self._residual(u, *data)
        differentiate = jax.jacrev if r.size < u.size else jax.jacfwd
        return jnp.sqrt(jax.grad(self._loss)(jnp.sum(r**2))) * differentiate(self._residual)(u, *data)

    # The user's arrays.

    def _read_index(self, rows: int) -> np.ndarray:
        try:
            index = as_array(self._term.index)
        except ValueError:
            raise ValueError(
                f"The rows of the index of {self.name} differ in length. Make a term for each length."
            ) from None
        if index.ndim == 0 or 0 in index.shape[1:] or (index.size and index.dtype.kind not in "iu"):
            raise TypeError(
                f"The index of {self.name} must hold integers, with one row for each element. "
                f"It holds {index.dtype}, and has the shape {index.shape}."
            )
        # JAX would silently clamp an index past the end, and wrap a negative one.
        if (outside := np.argwhere((index < 0) | (index >= rows))).size:
            raise ValueError(
                f"The index of {self.name} has {index[tuple(outside[0])]} in element {outside[0, 0]}, "
                f"but x0 has the rows 0 to {rows - 1}."
            )
        return index.astype(np.int32 if rows <= np.iinfo(np.int32).max else np.int64)

    def _read_data(self, data: Any, position: int) -> np.ndarray:
        array = as_array(data)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"Data array {position} of {self.name} must hold numbers, not {array.dtype}.")
        if array.shape[:1] != (len(self.nodes),):
            raise ValueError(
                f"Data array {position} of {self.name} has the shape {array.shape}, but needs one row "
                f"for each of the {len(self.nodes)} elements. Put shared values into the function itself."
            )
        return array.astype({"f": np.float64, "c": np.complex128}.get(array.dtype.kind, array.dtype))
