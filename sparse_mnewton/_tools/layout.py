"""Unknowns as the user holds them, and the flat real vector that the solver works on.

They may be an array of any shape, real or complex, or a tree of such arrays: dicts, lists, tuples, and any
class that is registered with JAX. A complex entry takes two places in the vector, with its real part first.
"""

import copy
import math
import numbers
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np

from .._api.bounds import read_bounds
from .._base.box import Box
from .._base.types import Vector

_SCIPYS = list, tuple, tuple  # Bounds of these types are plainly a pair for each unknown.


@dataclass(frozen=True)
class _Array:
    name: str  # This is its path, such as x0['cameras'].
    shape: tuple[int, ...]
    is_complex: bool
    start: int

    @property
    def stop(self) -> int:
        return self.start + math.prod(self.shape) * (1 + self.is_complex)


@dataclass(frozen=True)
class _Branch:
    name: str
    kind: Any  # This is a type of container, or one level of a JAX tree.
    keys: tuple[Any, ...]
    children: tuple["_Node", ...]


_Node: TypeAlias = _Array | _Branch


@dataclass(frozen=True)
class Layout:
    """Two layouts are equal if their trees and shapes are, so one can serve as a key of compiled code."""

    root: _Node
    size: int

    @classmethod
    def of(cls, x: Any) -> "Layout":
        return cls(*_describe(x, "x0", 0))

    @property
    def is_real_array(self) -> bool:
        return isinstance(self.root, _Array) and not self.root.is_complex

    @property
    def is_vector(self) -> bool:
        """Whether the user's unknowns are a flat real vector already."""
        return isinstance(self.root, _Array) and self.root.shape == (self.size,)

    def flatten(self, x: Any) -> Vector:
        """A new vector from a tree of this layout."""
        return self.join(self.arrays(x))

    def arrays(self, x: Any) -> list[Any]:
        return [value for _, value in _arrays(self.root, x)]

    def join(self, arrays: list[Any]) -> Vector:
        flat = np.empty(self.size)
        for node, value in zip(_leaves(self.root), arrays, strict=True):
            array = as_array(value)
            if array.shape != node.shape or (array.dtype.kind == "c" and not node.is_complex):
                raise ValueError(
                    f"An array of {array.dtype} with shape {array.shape} does not match {node.name}, "
                    f"which is {'complex' if node.is_complex else 'real'} and has the shape {node.shape}."
                )
            flat[node.start : node.stop].view(complex if node.is_complex else float)[:] = array.ravel()
        return flat

    def start(self, x0: Any) -> Vector:
        """`flatten`, for a start, which must be finite."""
        flat = self.flatten(x0)
        for node in _leaves(self.root):
            if not np.isfinite(flat[node.start : node.stop]).all():
                raise ValueError(f"{node.name} must be finite, but it holds NaN or infinity.")
        return flat

    def unflatten(self, flat: Any) -> Any:
        """The tree for a vector of NumPy, JAX or PyTorch. Its real arrays may share the vector's memory.

        For several vectors in rows, each array has a first axis that runs over them.
        """
        return _build(self.root, flat)

    def box(self, bounds: Any) -> Box:
        """Bounds for all the unknowns, or a tree of bounds for its parts, as bounds on the flat vector."""
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for node, given in _bounded_arrays(self.root, bounds):
            try:
                box = _box_of(node, given)
            except ValueError as error:
                raise ValueError(f"The bounds of {node.name} are not valid: {error}") from None
            lower[node.start : node.stop], upper[node.start : node.stop] = box.lower, box.upper
        return Box(lower, upper)


def as_array(value: Any) -> np.ndarray:
    """A plain array in the machine's byte order, also from a PyTorch tensor or pandas' nullable types."""
    if np.ma.is_masked(value):
        raise ValueError(
            "An array has masked entries, and the mask would be lost. Leave them out, or fill them."
        )
    array = np.asarray(value.detach().cpu().resolve_conj() if hasattr(value, "detach") else value)
    if array.dtype == object and hasattr(value, "dtypes"):
        array = np.array(array.tolist())
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder())


@dataclass(frozen=True)
class _Registered:
    """A subclass of dict that JAX knows how to build, from its values in that `order`."""

    level: Any
    order: tuple[int, ...]

    def unflatten(self, children: list[Any]) -> Any:
        return self.level.unflatten([children[i] for i in self.order])


def _parts(x: Any) -> tuple[Any, dict[Any, Any]] | None:
    """The kind of a container and its parts by key, or None for an array."""
    jax = sys.modules.get("jax")
    if jax and isinstance(x, dict) and type(x) is not dict and not jax.tree_util.all_leaves([x]):
        dict.update(numbered := copy.copy(x), {key: i for i, key in enumerate(x)})
        order, level = jax.tree.flatten(numbered)
        if sorted(order) == list(range(len(x))):
            return _Registered(level, tuple(order)), dict(x)
    if isinstance(x, Mapping):
        return (type(x) if isinstance(x, dict) else dict), dict(x)
    if isinstance(x, tuple) and hasattr(x, "_fields"):
        return type(x), dict(zip(x._fields, x, strict=True))
    if isinstance(x, list | tuple):
        is_mixed = isinstance(x, tuple) and _holds_numbers(x) and len(set(map(np.iscomplexobj, x))) > 1
        return None if _holds_numbers(x) and not is_mixed else (type(x), dict(enumerate(x)))
    if hasattr(x, "__array__") or isinstance(x, numbers.Number) or jax is None:
        return None
    # With every child taken for a leaf, JAX takes a registered class apart by one level only.
    children, level = jax.tree_util.tree_flatten_with_path(x, is_leaf=lambda child: child is not x)
    if len(children) == 1 and children[0][1] is x:
        return None
    return level, {getattr(path[0], "name", i): child for i, (path, child) in enumerate(children)}


def _holds_numbers(x: Any) -> bool:
    return all(map(_holds_numbers, x)) if isinstance(x, list | tuple) else isinstance(x, numbers.Number)


def _describe(x: Any, name: str, start: int) -> tuple[_Node, int]:
    """The node for x, and the place in the vector at which it ends."""
    if (parts := _parts(x)) is None:
        array = x if hasattr(x, "aval") else as_array(x)  # JAX may be tracing it.
        if array.dtype.kind not in "iufc":
            raise TypeError(f"{name} must hold real or complex numbers, not {x!r:.60}.")
        node = _Array(name, array.shape, array.dtype.kind == "c", start)
        return node, node.stop
    children = []
    for key, part in parts[1].items():
        child, start = _describe(part, f"{name}[{key!r}]", start)
        children.append(child)
    return _Branch(name, parts[0], tuple(parts[1]), tuple(children)), start


def _arrays(node: _Node, x: Any) -> Iterator[tuple[_Array, Any]]:
    if isinstance(node, _Array):
        yield node, x
        return
    parts = _parts(x)
    if parts is None or set(parts[1]) != set(node.keys):
        raise ValueError(f"{x!r:.60} does not match {node.name}, which has the parts {list(node.keys)}.")
    for key, child in zip(node.keys, node.children, strict=True):
        yield from _arrays(child, parts[1][key])


def _leaves(node: _Node) -> list[_Array]:
    return [node] if isinstance(node, _Array) else [leaf for each in node.children for leaf in _leaves(each)]


def _build(node: _Node, flat: Any) -> Any:
    if isinstance(node, _Array):
        part = flat[..., node.start : node.stop]
        part = part[..., ::2] + 1j * part[..., 1::2] if node.is_complex else part
        return part.reshape((*flat.shape[:-1], *node.shape))
    children = [_build(child, flat) for child in node.children]
    if not isinstance(node.kind, type):
        return node.kind.unflatten(children)
    if issubclass(node.kind, dict):
        return dict(zip(node.keys, children, strict=True))
    container: Any = node.kind
    return container(*children) if hasattr(container, "_fields") else container(children)


def _is_one_range(bounds: Any) -> bool:
    """Whether it is a Bounds, or a pair (low, high) of which each is None, a number or an array."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return True
    is_pair = isinstance(bounds, list | tuple) and len(bounds) == 2
    return is_pair and all(
        side is None or isinstance(side, numbers.Real) or hasattr(side, "__array__") for side in bounds
    )


def _bounded_arrays(node: _Node, bounds: Any) -> Iterator[tuple[_Array, Any]]:
    if bounds is None:
        return
    if isinstance(node, _Array):
        yield node, bounds
        return
    if _is_one_range(bounds):
        given = dict.fromkeys(node.keys, bounds)
    elif isinstance(bounds, Mapping):
        given = dict(bounds)
    elif isinstance(bounds, list | tuple) and len(bounds) == len(node.keys) and node.kind is not dict:
        given = dict(zip(node.keys, bounds, strict=True))
    else:
        raise ValueError(
            f"bounds for {node.name} must be one range, or a dict with keys from {list(node.keys)}."
        )
    if unknown := [key for key in given if key not in node.keys]:
        raise ValueError(f"bounds has the key {unknown[0]!r}, but {node.name} has only {list(node.keys)}.")
    for key, child in zip(node.keys, node.children, strict=True):
        yield from _bounded_arrays(child, given.get(key))


def _box_of(node: _Array, bounds: Any) -> Box:
    """A bound on a complex entry holds for its real and its imaginary part alike."""
    if _is_one_range(bounds):
        box = _range(node, (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds)
    elif (
        isinstance(bounds, list | tuple)
        and len(bounds) == 2
        and (type(bounds), *map(type, bounds)) != _SCIPYS
    ):
        box = _range_or_pairs(node, bounds)
    else:
        box = read_bounds(bounds, math.prod(node.shape))
    return Box(np.repeat(box.lower, 2), np.repeat(box.upper, 2)) if node.is_complex else box


def _range(node: _Array, sides: Any) -> Box:
    low, high = (_broadcast(side, node.shape) for side in sides)
    return read_bounds(SimpleNamespace(lb=low, ub=high), math.prod(node.shape))


def _range_or_pairs(node: _Array, bounds: Any) -> Box:
    """Two lists are (low, high). But for two unknowns they may also be SciPy's pairs, one for each."""
    try:
        pairs = read_bounds(bounds, math.prod(node.shape))
    except ValueError:
        return _range(node, bounds)
    sides = pairs
    with suppress(ValueError):
        sides = _range(node, bounds)
    if not np.array_equal([sides.lower, sides.upper], [pairs.lower, pairs.upper]):
        doubt = f"{bounds} may be (low, high), or a pair for each of the two unknowns"
        advice = "Write Bounds(low, high) for the first, or a list of tuples for the second."
        if pairs.fixed.all():
            raise ValueError(f"{doubt}, which would fix them both. {advice}")
        warnings.warn(f"bounds={doubt}, and is read as the second. {advice}", stacklevel=5)
    return pairs


def _broadcast(side: Any, shape: tuple[int, ...]) -> np.ndarray:
    side = as_array(side)
    if side.size == 1 or side.shape == (math.prod(shape),):
        return side.ravel()
    try:
        return np.broadcast_to(side, shape).ravel()
    except ValueError:
        raise ValueError(f"their shape {side.shape} does not broadcast to {shape}.") from None
