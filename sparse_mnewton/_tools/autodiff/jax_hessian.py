"""The sparse Hessian of a JAX objective, on the pattern that asdex finds. No other module imports asdex."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.extras import require
from ..._base.types import Vector
from ..._problem.sparsity import SparsityPattern
from .jax_precision import double_precision

_WIDEST = 1000  # entries in a typical column. Each costs a product for every Hessian.
_SAMPLE = 32  # columns whose entries are counted before all are
_TYPICAL = 90  # the percentile of those counts that is judged, so that a few dense columns pass
_INSTEAD = "Pass hessp instead of hess, with hess_sparsity if you know the pattern."


class SparseHessian:
    """`hess(x, *args)`. The pattern is kept until the product that checks each Hessian finds it short."""

    def __init__(self, bound: Callable[[Any], Callable[[Any], Any]], hessp: Callable[..., Vector]) -> None:
        self._bound, self._hessp = bound, hessp
        self._kept: tuple[int, SparsityPattern] | None = None

    def __call__(self, x: Vector, *args: Any) -> sparse.csr_array:
        x = np.asarray(x, dtype=np.float64)
        if x.ndim != 1:
            raise ValueError(f"x must be one-dimensional, not of shape {x.shape}.")

        def recover(pattern: SparsityPattern) -> sparse.csr_array:
            return pattern.recover(lambda v: self._hessp(x, v, *args), 0.0, np.random.default_rng(0))

        self._hessp(x, np.zeros(x.size), *args)  # its own errors come first, and in its own words
        if (kept := self._kept) and kept[0] == x.size:
            with suppress(ValueError):  # other args have changed the pattern
                return recover(kept[1])
        self._kept = kept = x.size, SparsityPattern(_find_pattern(self._bound(args), x), x.size)
        try:
            return recover(kept[1])
        except ValueError as error:
            raise ValueError(f"The pattern that asdex found misses entries. {_INSTEAD}") from error


def _find_pattern(f: Callable[[Any], Any], x: Vector) -> sparse.coo_array:
    jax, n = require("jax", "jax", "from_jax"), x.size
    gradient = _with_constants_folded(jax, f, x)
    if n > _WIDEST:  # asdex would fill the memory with a dense pattern, so a few columns go first
        some = np.sort(np.random.default_rng(0).choice(n, _SAMPLE, replace=False))
        sample = _dependence(lambda z, y: gradient(y.at[some].set(z)), x[some], x)
        width = np.percentile(np.bincount(sample.col, minlength=_SAMPLE), _TYPICAL)
        if width > _WIDEST:
            raise ValueError(
                f"The Hessian is not sparse, as far as asdex can tell: columns have {width:.0f} entries. "
                f"A function of a sum over all unknowns does that, and so can jnp.linalg, or an index "
                f"that depends on x. {_INSTEAD}"
            )
    return _dependence(gradient, x)


def _with_constants_folded(jax: Any, f: Callable[[Any], Any], x: Vector) -> Callable[[Any], Any]:
    """The gradient, traced so that asdex sees the values of computed indices, and need not assume any.

    That unrolls every loop. So it is left out if there are loops and none of them picks single entries.
    """
    try:
        with double_precision():
            program = str(jax.make_jaxpr(f)(x))
    except TypeError:  # It branches on x, which asdex will report.
        program = ""
    if ("scan[" in program or "while[" in program) and "dynamic_slice[" not in program:
        return jax.grad(f)

    def gradient(y: Any) -> Any:
        with jax.ensure_compile_time_eval(), jax.disable_jit():
            return jax.grad(f)(y)

    return gradient


def _dependence(function: Callable[..., Any], *points: Vector) -> sparse.coo_array:
    """Which entries of the result can depend on which of the first argument, at any point."""
    asdex = require("asdex", "asdex", "hess from from_jax")
    try:
        with double_precision():
            found = asdex.jacobian_sparsity(function, *points)
    except Exception as error:  # not the objective's, whose product has just been taken
        raise ValueError(f"asdex cannot find the Hessian's pattern. {_INSTEAD}\nIt says: {error}") from error
    return sparse.coo_array((np.ones(len(found.rows), bool), (found.rows, found.cols)), shape=found.shape)
