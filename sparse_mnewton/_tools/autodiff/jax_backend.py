"""Derivatives by JAX."""

from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.types import LinearMap, Vector
from .derivatives import copied, scalar
from .jax_precision import double_precision

jax: Any = import_module("jax")

_CUTS = ("stop_gradient", "custom_vjp", "custom_jvp", "pure_callback", "io_callback")  # primitives' names
_EAGER = "jit=False, under which `item`, `stop_gradient` and the like go unseen"


class JaxBackend:
    name = "JAX"

    def __init__(self, objective: Callable[..., Any], jit: bool) -> None:
        self._objective, self._jit = objective, jit
        self.cuts = set() if jit else {_EAGER}
        self._modes = ["forward", "reverse"]  # the one that worked last is first
        self._compiled: dict[Callable[..., Any], Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": {}}

    def bound(self, args: Any) -> Callable[[Any], Any]:
        """The objective as a function of x alone."""
        return lambda x: scalar(jax.numpy.asarray(self._objective(x, *args)))

    def value(self, x: Vector, args: tuple[Any, ...]) -> float:
        return float(self._run("value", x, args))

    def gradient(self, x: Vector, args: tuple[Any, ...]) -> Vector:
        return copied(self._run("gradient", x, args))

    def linearise(self, x: Vector, args: tuple[Any, ...]) -> LinearMap:
        """Forward mode cannot pass a `custom_vjp`, nor reverse mode a `while_loop`. So both are tried."""
        linear_map = None

        def product(v: Vector) -> Vector:
            nonlocal linear_map
            if linear_map is not None:
                return self._apply(linear_map, v)
            errors = []
            for mode in self._modes:
                try:
                    trial = self._run(mode, x, args)
                    image = self._apply(trial, v)
                except (TypeError, ValueError, NotImplementedError) as error:
                    errors.append(f"In {mode} mode: {error}")
                    continue
                linear_map, self._modes = trial, sorted(self._modes, key=mode.__ne__)
                return image
            self.gradient(x, args)  # raises, if the fault is in the objective or in x
            raise ValueError(
                "JAX cannot differentiate this objective twice. Leave hess and hessp out, and minimize takes "
                "differences of the gradient.\n" + "\n".join(errors)
            )

        return product

    def _apply(self, linear_map: Any, v: Vector) -> Vector:
        with double_precision():
            return copied(self._staged(_call)(linear_map, v))

    def _run(self, job: str, x: Vector, args: tuple[Any, ...]) -> Any:
        leaves, tree = jax.tree_util.tree_flatten(args)
        traced = [a if isinstance(a, np.ndarray | jax.Array | float) else None for a in leaves]
        fixed = tuple(b if a is None else None for a, b in zip(traced, leaves, strict=True))
        with double_precision():
            return self._staged(self._do, 2, 3, 4)(jax.numpy.asarray(x), traced, fixed, tree, job)

    def _staged(self, function: Callable[..., Any], *static: int) -> Any:
        if self._jit and function not in self._compiled:
            self._compiled[function] = jax.jit(function, static_argnums=static)
        return self._compiled.get(function, function)

    def _do(self, x: Any, traced: list[Any], fixed: tuple[Any, ...], tree: Any, job: str) -> Any:
        f = self.bound(tree.unflatten([b if a is None else a for a, b in zip(traced, fixed, strict=True)]))
        if job == "value":
            return f(x)
        if self._jit:  # so this runs once for each compilation
            self.cuts.update(_cuts_in(jax.make_jaxpr(lambda y: (f(y), jax.grad(f)(y)))(x)))
        if job == "gradient":
            return jax.grad(f)(x)
        return (jax.linearize if job == "forward" else jax.vjp)(jax.grad(f), x)[1]


def _call(linear_map: Any, v: Vector) -> Any:
    return jax.tree_util.tree_leaves(linear_map(v))[0]


def _cuts_in(program: Any) -> Iterator[str]:
    """Through a jaxpr and those nested in it, except for JAX's own custom rules, such as that of `relu`."""
    for equation in getattr(program, "jaxpr", program).eqns:
        if _has_own_rule(equation):
            continue
        yield from (f"`{name}`" for name in _CUTS if equation.primitive.name.startswith(name))
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if hasattr(inner, "eqns"):
                    yield from _cuts_in(inner)


def _has_own_rule(equation: Any) -> bool:
    if not equation.primitive.name.startswith("custom_jvp"):
        return False
    source = getattr(equation.params["call_jaxpr"].jaxpr.debug_info, "func_src_info", None) or ""
    return str(Path(jax.__file__).parent / "_src") in source
