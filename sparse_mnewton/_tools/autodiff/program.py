"""A JAX function as it stands at one moment, and the compiled code that all equal programs share.

Tracing is cheap, and compiling is not. So a function is traced afresh for each run, which shows any change in
its closures. Its constants become arguments, and the code is looked up by what is left.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from functools import lru_cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .jax_precision import double_precision, double_precision_in_all_threads

jax: Any = import_module("jax")
core: Any = import_module("jax.extend.core")
T = TypeVar("T")

NOT_DIFFERENTIABLE = TypeError, ValueError, NotImplementedError
_KEPT = 64  # The code of this many programs is kept.
_MOST_SCALARS = 200  # More come from an unrolled loop, and would make each call slow. They are compiled in.
_CUTS = ("stop_gradient", "custom_vjp", "custom_jvp", "pure_callback", "io_callback")  # primitives' names
# JAX keeps the trace of each loop body and jitted function, with its closure. A new value here hides those.
_TRACE = jax.make_user_context(default_value=None)


class Program:
    """A traced function. A job is a computation with it, such as its gradient, and has code of its own.

    `cuts` names its operations that can hide a derivative. A way is a choice of forward and reverse modes.
    """

    def __init__(
        self, function: Callable[..., Any], examples: tuple[Any, ...], setting: object = None
    ) -> None:
        """Derivatives are taken in the first argument. The `setting` is whatever else the code depends on."""
        with double_precision(), _TRACE(object()):
            closed, result = jax.make_jaxpr(function, return_shape=True)(*examples)
            jaxpr, constants = _with_scalars_lifted(closed)
            self._constants = [jax.device_put(np.array(each)) for each in constants]
            self._evaluate = partial(_evaluate, jaxpr, jax.tree.structure(result))
            self.cuts = set(_cuts_in(jaxpr))
            key = _fingerprint(jaxpr), jax.tree.structure((result, examples)), setting
            self._code, self._choices = _shared((*key, self._rules(examples)))

    def _rules(self, examples: tuple[Any, ...]) -> object:
        """The user's own rules are no part of the trace, but show in that of a derivative.

        That is the second derivative in any modes that work, or else the first. Its cuts are added too.
        """
        if not any("custom" in cut for cut in self.cuts):
            return None

        def derivative(ways: Sequence[Any], constants: Any, x: Any, *others: Any) -> Any:
            inner = partial(derivative, ways[1:]) if ways[1:] else self._evaluate

            def total(y: Any) -> Any:
                return sum(jax.numpy.sum(each).real for each in jax.tree.leaves(inner(constants, y, *others)))

            return ways[0](total, x)

        reverse, forward = (lambda f, x: jax.value_and_grad(f)(x)), (lambda f, x: jax.jvp(f, (x,), (x,)))
        for ways in ((reverse, reverse), (forward, reverse), (forward, forward), (reverse,), (forward,)):
            with suppress(*NOT_DIFFERENTIABLE):
                traced = jax.make_jaxpr(partial(derivative, ways))(self._constants, *examples)
                self.cuts.update(_cuts_in(traced.jaxpr))
                return _fingerprint(traced)
        return None

    def run(self, job: tuple[Any, ...], *inputs: Any, options: Any = None) -> Any:
        """`job[0](function, *job[1:], *inputs)`, compiled. The job must be hashable, and hold no closure."""
        if job not in self._code:
            self._code[job] = jax.jit(partial(_do, self._evaluate, job), compiler_options=options)
        # XLA runs a Python callback on a thread of its own, and later than this call unless it is waited for.
        calls_back = any("callback" in cut for cut in self.cuts)
        with double_precision(), double_precision_in_all_threads if calls_back else nullcontext():
            result = self._code[job](self._constants, *inputs)
            return jax.block_until_ready(result) if calls_back else result

    def first_possible(self, name: str, ways: Sequence[Any], attempt: Callable[[Any], T]) -> T:
        """Forward mode cannot pass a `custom_vjp`, nor reverse mode a `while_loop`. So the ways are tried."""
        errors = []
        for way in sorted(ways, key=lambda each: each != self._choices.get(name)):
            try:
                result = attempt(way)
            except NOT_DIFFERENTIABLE as error:
                errors.append(error)
                continue
            self._choices[name] = way
            return result
        raise errors[0]


class EagerProgram(Program):
    """The function itself, which may branch on its values."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._choices = function, {}
        self.cuts = {"jit=False, under which `item`, `stop_gradient` and the like go unseen"}

    def run(self, job: tuple[Any, ...], *inputs: Any, options: Any = None) -> Any:
        with double_precision():
            return job[0](self._function, *job[1:], *inputs)


@lru_cache(maxsize=_KEPT)
def _shared(key: object) -> tuple[dict[Any, Any], dict[str, Any]]:
    """The code for each job, and the way that has worked for each derivative."""
    return {}, {}


def _do(evaluate: Callable[..., Any], job: tuple[Any, ...], constants: Any, *inputs: Any) -> Any:
    return job[0](partial(evaluate, constants), *job[1:], *inputs)


def _evaluate(jaxpr: Any, tree: Any, constants: Any, *inputs: Any) -> Any:
    return tree.unflatten(
        core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, ()))(*constants, *jax.tree.leaves(inputs))
    )


def _with_scalars_lifted(closed: Any) -> tuple[Any, list[Any]]:
    """The program with its constants as its first arguments. Exponents stay, as XLA simplifies powers."""
    jaxpr, lifted = closed.jaxpr, []

    def operands(equation: Any) -> Iterator[Any]:
        for i, atom in enumerate(equation.invars):
            is_scalar = isinstance(atom, core.Literal) and atom.aval.dtype in (float, complex)
            if is_scalar and not (i and equation.primitive.name == "pow"):
                lifted.append((core.Var(atom.aval), atom.val))
                atom = lifted[-1][0]
            yield atom

    equations = [each.replace(invars=list(operands(each))) for each in jaxpr.eqns]
    equations, lifted = (equations, lifted) if len(lifted) <= _MOST_SCALARS else (jaxpr.eqns, [])
    arguments = [*jaxpr.constvars, *(variable for variable, _ in lifted), *jaxpr.invars]
    jaxpr = jaxpr.replace(
        constvars=[], invars=arguments, eqns=equations, debug_info=jaxpr.debug_info.with_unknown_names()
    )
    return jaxpr, [*closed.consts, *(value for _, value in lifted)]


def _fingerprint(thing: Any) -> object:
    """A hashable value that is equal only for programs, or parameters of operations, that act alike."""
    if isinstance(thing, core.Jaxpr):
        names: dict[Any, int] = {}

        def name(atom: Any) -> object:
            if isinstance(atom, core.Literal):
                return _fingerprint(np.asarray(atom.val)), atom.aval
            return names.setdefault(atom, len(names)), atom.aval

        inputs = tuple(map(name, [*thing.constvars, *thing.invars]))
        steps = [
            (*map(name, e.invars), e.primitive, *map(name, e.outvars), _parameters(e)) for e in thing.eqns
        ]
        return inputs, *steps, *map(name, thing.outvars), _fingerprint(getattr(thing, "consts", ()))
    if isinstance(thing, core.ClosedJaxpr):
        return _fingerprint(thing.jaxpr), _fingerprint([np.asarray(each) for each in thing.consts])
    if isinstance(thing, np.ndarray | jax.Array):
        return thing.shape, thing.dtype, hashlib.sha256(np.asarray(thing).tobytes()).digest()
    if isinstance(thing, tuple | list):
        return tuple(map(_fingerprint, thing))
    with suppress(TypeError):
        return hash(thing), thing
    return object()


def _parameters(equation: Any) -> object:
    """A custom rule is a new object in each trace, so its function and source stand for it."""
    if equation.primitive.name.startswith("custom_") and "call_jaxpr" in equation.params:
        return _fingerprint(equation.params["call_jaxpr"]), _source(equation)
    return _fingerprint(sorted(equation.params.items()))


def _source(equation: Any) -> str:
    return getattr(equation.params["call_jaxpr"].jaxpr.debug_info, "func_src_info", None) or ""


def _cuts_in(program: Any) -> Iterator[str]:
    """Through a jaxpr and those nested in it, except for JAX's own custom rules, such as that of `relu`."""
    for equation in getattr(program, "jaxpr", program).eqns:
        name = equation.primitive.name
        if name.startswith("custom_jvp") and str(Path(jax.__file__).parent / "_src") in _source(equation):
            continue
        yield from (f"`{cut}`" for cut in _CUTS if name.startswith(cut))
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from _cuts_in(inner)
