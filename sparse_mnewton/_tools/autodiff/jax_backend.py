"""Derivatives by JAX."""

import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._base.space import present_run
from ..._base.types import LinearMap, Vector
from ..layout import Layout, as_array
from . import jax_argmin
from .bridge import Args, NoSecondDerivative, call, copied, real_parts, scalar
from .program import NOT_DIFFERENTIABLE, EagerProgram, Program, jax

jnp, Partial = jax.numpy, jax.tree_util.Partial
_FEW = 2000  # Forward mode gives a gradient for one pass per unknown, so it is tried only up to this many.
# These are the ways to linearise a gradient, best first: forward over reverse, and then each mode alone.
_SECOND_ORDER = (jax.linearize, jax.grad), (jax.vjp, jax.grad), (jax.linearize, jax.jacfwd)
_NEXT_RUN = "the next run"


class JaxBackend:
    name, sees_all_cuts = "JAX", True
    # These defaults also serve objects that were pickled without them.
    _residual: Callable[..., Any] | None = None
    _traced: tuple[object, object, Program] | None = None  # The program is for that run and those inputs.

    def __init__(
        self, objective: Callable[..., Any] | None, residual: Callable[..., Any] | None, jit: bool
    ) -> None:
        self._objective, self._residual, self._jit = objective, residual, jit

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_traced": None}

    @property
    def cuts(self) -> set[str]:
        return self._traced[2].cuts if self._traced else set()

    def renew(self, x: Vector, args: Args) -> None:
        self._traced = None
        self._program(x, args, _NEXT_RUN)

    def bound(self, args: Any) -> Callable[[Any], Any]:
        """The whole objective as a function of x alone."""
        return partial(_value, partial(self._parts, args), inputs=_numeric(args))

    def value(self, x: Vector, args: Args) -> tuple[float, Callable[[], Vector]]:
        program, inputs = self._program(x, args)
        found = program.first_possible(
            "value", (_with_pull_back, _value), lambda job: program.run((job,), *inputs)
        )
        if not isinstance(found, tuple):  # The value exists all the same, and only `jac` may raise.
            return float(found), partial(self.gradient, x, args)
        return float(found[0]), lambda: copied(program.run((_apply,), found[1], np.float64(1)))

    def gradient(self, x: Vector, args: Args) -> Vector:
        program, inputs = self._program(x, args)
        ways = (jax.grad, jax.jacfwd) if x.size <= _FEW else (jax.grad,)
        return copied(
            program.first_possible("gradient", ways, lambda way: program.run((_gradient, way), *inputs))
        )

    def linearise(self, x: Vector, args: Args) -> LinearMap:
        return self._linear_map(_hessian, x, args)

    def gauss_newton(self, x: Vector, args: Args) -> LinearMap:
        return self._linear_map(_gauss_newton, x, args)

    def residual(self, x: Vector, args: Args) -> Vector:
        program, inputs = self._program(x, args)
        return copied(program.run((_residual,), *inputs))

    def for_rows(self, rows: Callable[[Any], Any], n: int) -> tuple["JaxBackend", "JaxBackend"]:
        def paired(z: Any) -> Any:
            return z[n:] @ jnp.concatenate(
                [p for each in jax.tree.leaves(rows(z[:n])) for p in real_parts(each)]
            )

        return JaxBackend(None, rows, self._jit), JaxBackend(paired, None, self._jit)

    def argmin(self, request: Any, x0: Any, args: Args) -> Any:
        return jax_argmin.argmin(request, self._pull_back, x0, args)

    def _pull_back(self, x: Vector, args: Args, v: Vector, positions: tuple[int, ...]) -> list[Any]:
        program, inputs = self._program(x, args)
        return program.first_possible(
            "mixed", (jax.grad, jax.jacfwd), lambda way: program.run((_mixed, way, positions), *inputs, v)
        )

    def _linear_map(self, job: Any, x: Vector, args: Args) -> LinearMap:
        """A way that cannot work may show that only at the first product."""
        (program, inputs), linear_map = self._program(x, args), None

        def first_product(v: Vector, way: Any) -> tuple[Any, Any]:
            trial = program.run((job, *way), *inputs)
            return trial, program.run((_apply,), trial, v)

        def product(v: Vector) -> Vector:
            nonlocal linear_map
            if linear_map is not None:
                return copied(program.run((_apply,), linear_map, v))
            try:
                ways = _SECOND_ORDER if x.size <= _FEW else _SECOND_ORDER[:2]
                linear_map, image = program.first_possible(job.__name__, ways, partial(first_product, v))
            except NOT_DIFFERENTIABLE as error:
                self.gradient(x, args)  # This raises if the fault is in the objective or in x.
                raise NoSecondDerivative(
                    "JAX cannot differentiate this objective twice. Leave hess and hessp out, and minimize "
                    f"takes differences of the gradient. JAX says: {error}"
                ) from None
            return copied(image)

        return product

    def _program(self, x: Vector, args: Args, run: object = None) -> tuple[Program, tuple[Any, Any]]:
        """The program and its inputs, which are x and the arrays and floats in `args`.

        It is traced again in each new run, and whenever a shape or anything else in `args` has changed.
        A trace that `renew` has made belongs to the first run that uses it. Outside a run, the last will do.
        """
        numeric, run, traced = _numeric(args), run or present_run(), self._traced
        signature = x.shape, jax.tree.structure(args), list(map(_kind, jax.tree.leaves(args), numeric))
        if traced and traced[1] == signature and (run is None or traced[0] in (run, _NEXT_RUN)):
            program, run = traced[2], run or traced[0]
        else:
            parts = partial(self._parts, args)
            program = Program(parts, (x, numeric)) if self._jit else EagerProgram(parts)
        self._traced = run, signature, program
        return program, (x, numeric)

    def _parts(self, args: Args, x: Any, numeric: list[Any]) -> tuple[Any, Any]:
        """The value of `objective` and the residual as a real vector, with those `numeric` leaves in `args`.

        An object of pandas is tried as it is, and then as an array.
        """
        (leaves, tree), x = jax.tree.flatten(args), jnp.asarray(x)
        pairs = list(zip(leaves, numeric, strict=True))

        def evaluate(keeps_pandas: bool) -> tuple[Any, list[Any]]:
            given = tree.unflatten(
                [
                    leaf if array is None or (keeps_pandas and _is_pandas(leaf)) else array
                    for leaf, array in pairs
                ]
            )
            others = 0.0 if self._objective is None else scalar(jnp.asarray(call(self._objective, x, given)))
            arrays = [] if self._residual is None else jax.tree.leaves(call(self._residual, x, given))
            parts = [part for array in arrays for part in real_parts(array)]
            return others, jnp.concatenate(parts or [jnp.zeros(0)])

        try:
            return evaluate(keeps_pandas=True)
        except Exception:
            if not any(_is_pandas(leaf) and array is not None for leaf, array in pairs):
                raise
            return evaluate(keeps_pandas=False)


def _is_pandas(leaf: Any) -> bool:
    return hasattr(leaf, "iloc")


def _numeric(args: Args) -> list[Any]:
    """Each leaf as an array or a float, or else None. A pandas Series is an array that JAX would not take."""

    def read(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array | float):
            return leaf
        is_array = hasattr(leaf, "__array__") and not isinstance(leaf, np.generic)
        return array if is_array and (array := as_array(leaf)).dtype.kind in "biufc" else None

    return list(map(read, jax.tree.leaves(args)))


def _kind(leaf: Any, numeric: Any) -> object:
    """What a trace depends on, of one leaf of `args`."""
    if numeric is not None and not _is_pandas(leaf):
        return np.shape(numeric), str(np.result_type(numeric))
    # Tuples compare by identity first, so no other object is ever asked whether it is equal.
    return (type(leaf), leaf) if isinstance(leaf, numbers.Number | str | Layout) else (id(leaf), leaf)


# The jobs. `parts(x, inputs)` gives the objective and the residual.


def _value(parts: Any, x: Any, inputs: Any) -> Any:
    others, r = parts(x, inputs)
    return others + jnp.sum(r**2) / 2


def _residual(parts: Any, x: Any, inputs: Any) -> Any:
    return parts(x, inputs)[1]


def _with_pull_back(parts: Any, x: Any, inputs: Any) -> tuple[Any, Any]:
    f, pull_back = jax.vjp(partial(_value, parts, inputs=inputs), x)
    jax.eval_shape(pull_back, f)  # Reverse mode may fail only now.
    return f, pull_back


def _gradient(parts: Any, differentiate: Any, x: Any, inputs: Any) -> Any:
    return differentiate(partial(_value, parts, inputs=inputs))(x)


def _hessian(parts: Any, linearise: Any, differentiate: Any, x: Any, inputs: Any) -> Any:
    return linearise(partial(_gradient, parts, differentiate, inputs=inputs), x)[1]


def _gauss_newton(parts: Any, linearise: Any, differentiate: Any, x: Any, inputs: Any) -> Any:
    """The map v ↦ JᵀJv, plus the product with the Hessian of the other terms."""
    others = linearise(differentiate(lambda y: parts(y, inputs)[0]), x)[1]
    if differentiate is jax.jacfwd:
        return Partial(_dense_square, differentiate(lambda y: parts(y, inputs)[1])(x), others)
    r, jacobian = linearise(lambda y: parts(y, inputs)[1], x)
    return (
        Partial(_reverse_square, jacobian, r, others)
        if linearise is jax.vjp
        else Partial(_forward_square, jacobian, others)
    )


def _mixed(parts: Any, differentiate: Any, positions: tuple[int, ...], x: Any, inputs: Any, v: Any) -> Any:
    """The derivative of the slope along v in the inputs at those positions."""

    def slope(chosen: list[Any]) -> Any:
        given = dict(zip(positions, chosen, strict=True))
        whole = [given.get(i, each) for i, each in enumerate(inputs)]
        return jnp.vdot(_gradient(parts, differentiate, x, whole), v)

    return differentiate(slope)([inputs[i] for i in positions])


def _apply(parts: Any, linear_map: Any, v: Any) -> Any:
    return _call(linear_map, v)


def _call(linear_map: Any, v: Any) -> Any:
    return jax.tree.leaves(linear_map(v))[0]


def _dense_square(J: Any, others: Any, v: Any) -> Any:
    return jnp.tensordot(jnp.tensordot(J, v, v.ndim), J, 1) + _call(others, v)


def _forward_square(J: Any, others: Any, v: Any) -> Any:
    return jax.linear_transpose(J, v)(J(v))[0] + _call(others, v)


def _reverse_square(transpose: Any, r: Any, others: Any, v: Any) -> Any:
    """The map Jᵀ is linear, so its own pull-back is J."""
    return _call(transpose, jax.vjp(partial(_call, transpose), r)[1](v)[0]) + _call(others, v)
