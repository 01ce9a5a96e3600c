"""The values and derivatives of one term's elements, computed by JAX a chunk at a time."""

import math
from collections.abc import Iterator
from functools import cache, cached_property, partial, reduce
from typing import Any

import numpy as np

from ..._base.types import Mask, Vector
from ..autodiff.jax_precision import double_precision
from ..autodiff.program import Program, jax
from ..layout import as_array
from .kinds import GRADIENT, HESSIAN, JACOBIAN, VALUE, Residual, Term

jnp = jax.numpy

# A chunk's Hessians have about this many entries. JAX's intermediate arrays then stay in the cache.
_CHUNK_ENTRIES = 2**18
# XLA would hand small reductions to the library YNNPACK, which is up to twice as slow on elements as its own
# fused loops.
_OWN_LOOPS = {"xla_cpu_experimental_ynn_fusion_type": ""}
# These are the ways to differentiate, best first. The two of a Jacobian are for long residuals and for short.
_WAYS: dict[str, Any] = {
    VALUE: [()],
    GRADIENT: [(jax.grad,), (jax.jacfwd,)],
    HESSIAN: [(jax.jacrev, jax.jacfwd), (jax.jacrev, jax.jacrev), (jax.jacfwd, jax.jacfwd)],
    JACOBIAN: [(jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacfwd)],
}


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
        self._rows = len(x0)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("program", "_pieces")}

    @cached_property
    def program(self) -> Program:
        """One element's function of its real unknowns, from which all its derivatives come."""
        examples = np.zeros(self._size), *(np.zeros(each.shape[1:], each.dtype) for each in self._data)
        # Each length of a chunk and of x gets code of its own, which must leave the cache with the program.
        return Program(self._call, examples, (self._length, vars(self).get("_rows")))

    @cached_property
    def _pieces(self) -> list[Any]:
        """The chunks have one length, so that they share their code. The last repeats its final element."""
        count = len(self.nodes)
        chunks = (
            np.minimum(np.arange(first, first + self._length), count - 1)
            for first in range(0, count, self._length)
        )
        with double_precision():
            return [[jax.device_put(array[rows]) for array in (self.nodes, *self._data)] for rows in chunks]

    def evaluate(self, what: str, x: Vector, held: Mask) -> Iterator[tuple[slice, Vector]]:
        """Each chunk's elements with their derivatives of that kind. The last axis runs over the elements.

        A derivative in an unknown that is `held` is not needed, so there a NaN or an infinity becomes zero.
        """
        if not len(self.nodes):
            return
        program, chunks, term = self.program, self._pieces, self._term
        loss, scale = (term.loss or "squares", term.scale) if isinstance(term, Residual) else (None, 1.0)
        with double_precision():  # Several chunks share one copy of x.
            nodes = (jax.device_put if len(chunks) > 1 else np.asarray)(x.reshape(-1, self.width))

        def run(ways: Any, i: int) -> Any:
            return program.run(
                (_on_chunk, what, ways, loss), nodes, scale, *chunks[i], options=_compiler_options()
            )

        ways, following = program.first_possible(what, _WAYS[what], lambda each: (each, run(each, 0)))
        for i, first in enumerate(range(0, len(self.nodes), self._length)):
            present = following
            if i + 1 < len(chunks):  # JAX works on the next one while this one is used.
                following = run(ways, i + 1)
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
        if self.is_residual:
            return jnp.concatenate(
                [
                    each.ravel()
                    for each in ((result.real, result.imag) if jnp.iscomplexobj(result) else (result,))
                ]
            )
        if result.size != 1 or jnp.iscomplexobj(result):
            raise ValueError(
                f"{self.name} must return a real scalar, not {result.dtype} of shape {result.shape}. "
                "Sum it, or use Residual for half its squared norm."
            )
        return result.reshape(())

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
        if np.ma.is_masked(data):
            raise ValueError(
                f"Data array {position} of {self.name} has masked entries. Leave those elements out."
            )
        array = as_array(data)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"Data array {position} of {self.name} must hold numbers, not {array.dtype}.")
        if array.shape[:1] != (len(self.nodes),):
            raise ValueError(
                f"Data array {position} of {self.name} has the shape {array.shape}, but needs one row "
                f"for each of the {len(self.nodes)} elements. Put shared values into the function itself."
            )
        return array.astype({"f": np.float64, "c": np.complex128}.get(array.dtype.kind, array.dtype))


def _on_chunk(
    function: Any, what: str, ways: Any, loss: str | None, x: Any, scale: Any, nodes: Any, *data: Any
) -> Any:
    """`function` gives one element's energy, or under a `loss` its residual."""
    rho = partial(_loss, loss, scale**2)

    def energy(*given: Any) -> Any:
        return function(*given) if loss is None else rho(jnp.sum(function(*given) ** 2)) / 2

    def weighted_jacobian(u: Any, *data: Any) -> Any:
        """√ρ′ J, whose square is the Gauss–Newton matrix of iteratively reweighted least squares."""
        r = function(u, *data)
        return jnp.sqrt(jax.grad(rho)(jnp.sum(r**2))) * ways[r.size < u.size](function)(u, *data)

    wanted = (
        weighted_jacobian
        if what == JACOBIAN
        else reduce(lambda f, differentiate: differentiate(f), ways, energy)
    )
    return jax.vmap(wanted, out_axes=-1)(x[nodes].reshape(len(nodes), -1), *data)


def _loss(loss: str | None, limit: Any, s: Any) -> Any:
    """ρ(s), where s = ‖r‖²."""
    if loss == "huber":
        # The inner `where` keeps the unused branch, and so its derivative, finite at s = 0.
        return jnp.where(s <= limit, s, 2 * jnp.sqrt(limit * jnp.where(s <= limit, limit, s)) - limit)
    return limit * jnp.log1p(s / limit) if loss == "cauchy" else s
