"""A framework's derivatives as the functions that `minimize` takes."""

import math
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from scipy import sparse

from ..._api.covariance import refuse_constraints
from ..._base.box import Box
from ..._base.meter import Meter
from ..._base.space import Space
from ..._base.types import Vector
from ..layout import Layout
from ..shaped import as_bounds, covariance_shaped, minimize_shaped
from .bridge import Bridge as Bridge  # Old pickles look for it here.
from .constraints import differentiated
from .implicit import Argmin

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

    from ..._covariance.operator import Covariance


class Derivatives(NamedTuple):
    """The arguments of `minimize` with the same names, on float64 NumPy arrays."""

    fun: Callable[..., float]
    jac: Callable[..., Vector]
    hessp: Callable[..., Vector]


class DifferentiatedProblem(Derivatives):
    """What `from_jax` and `from_torch` return. It unpacks into ``fun, jac, hessp``.

    Each function takes x in the user's own shape, and a gradient or a product comes back in that shape.

    Attributes
    ----------
    fun, jac, hessp
        ``fun(x, *args)``, ``jac(x, *args)`` and ``hessp(x, v, *args)``.
    hessp_approx
        ``hessp_approx(x, v, *args)`` gives Gauss–Newton products if there is a `residual`, and is None
        otherwise.
    hess
        Only from `from_jax`: ``hess(x, *args)`` returns the sparse Hessian, for a flat x.
    """

    hessp_approx: Callable[..., Vector] | None = None

    def minimize(self, x0: Any, args: Any = (), **options: Any) -> "OptimizeResult":
        """Solve from `x0`. The result's `x` and `jac` are NumPy arrays, in the shape and the tree of `x0`.

        The `options` are those of `minimize`. `bounds` is a `Bounds` or a pair (low, high) for all the
        unknowns, or a tree of them like that of `x0`. Where the model cannot be differentiated twice,
        differences of the gradient take the place of `hessp`. A constraint without `jac` is a function of the
        same framework, which gets x in the shape of `x0`, and is differentiated.
        """
        layout, before = Layout.of(x0), Space()
        # The trial of the products counts as part of the run, and may take half of its evaluations.
        limit: Any = options.get("max_evaluations")
        is_limited = isinstance(limit, numbers.Real) and math.isfinite(limit)
        before.meter = Meter(before.comm, limit / 2 if is_limited else math.inf)
        arguments = self._arguments(layout, start := layout.start(x0), args, options, None, before)
        if is_limited:
            arguments["max_evaluations"] -= before.meter.evaluations
        result = minimize_shaped(layout.unflatten, start, arguments)
        result.njev += before.meter.calls["jac"]
        result.nhessp += before.meter.calls["hessp"]
        return result

    def covariance(self, x: Any, args: Any = (), **options: Any) -> "Covariance":
        """The inverse of the Hessian at x, whose variances and samples have the shape and the tree of x.

        The `options` are those of `covariance`, and `bounds` is as for `minimize`. With a `residual`, pass
        ``hessp=None`` to invert Gauss–Newton's matrix.
        """
        layout = Layout.of(x)
        flat = layout.start(x)
        return covariance_shaped(layout.unflatten, flat, self._arguments(layout, flat, args, options))

    def argmin(self, x0: Any, args: Any = (), **options: Any) -> Any:
        """The minimiser as a value of JAX or PyTorch, which is differentiable once in `args`.

        It works under ``jax.grad``, ``jax.jit`` and ``jax.vmap``, and with PyTorch's ``backward``. The
        derivative takes one solve with the Hessian, and unknowns on a bound stay there. The `options` are
        those of `minimize`. A solve that fails is a RuntimeError, and a singular Hessian a ValueError.
        """
        refuse_constraints(options.get("constraints"), "argmin")
        call = Argmin(self, layout := Layout.of(x0), layout.box(options.get("bounds")), options)
        return self._bridge.backend.argmin(call, x0, args if isinstance(args, tuple) else (args,))

    def _arguments(
        self,
        layout: Layout,
        x: Vector,
        args: Any,
        options: dict[str, Any],
        box: Box | None = None,
        before: Space | None = None,
    ) -> dict[str, Any]:
        """For a call that starts at the flat vector x. The products are tried in the space `before`."""
        args, before, options = args if isinstance(args, tuple) else (args,), before or Space(), dict(options)
        before.box = box = box or layout.box(options.get("bounds"))

        def flat(function: Any, vectors: int) -> Any:
            """The bridge takes a flat x for a tree if the layout comes first among the further arguments."""
            if function is None or layout.is_vector:
                return function
            return lambda *given: function(*given[:vectors], layout, *given[vectors:])

        functions = {"fun": flat(self.fun, 1), "jac": flat(self.jac, 1)}
        names = [name for name in ("hessp", "hessp_approx") if name not in options and getattr(self, name)]
        if self._bridge.can_multiply(
            names, box.clip(x), args if layout.is_vector else (layout, *args), before
        ):
            functions |= {name: flat(getattr(self, name), 2) for name in names}
        for name in options.keys() & {"hess", "hessp", "hessp_approx"}:
            if options[name] is getattr(self, name, None):  # The user has passed one of our own.
                options[name] = flat(options[name], 1 if name == "hess" else 2)
        if options.get("bounds") is not None:
            options["bounds"] = as_bounds(box)
        if "constraints" in options:
            options["constraints"] = differentiated(
                options["constraints"], self._bridge.backend, layout, box.clip(x)
            )
        return functions | options | {"args": args}

    @property
    def _bridge(self) -> Bridge:
        """Any of the functions may have been replaced. Only an older pickle lacks the attribute."""
        owners = (vars(self).get("_owner"), *(getattr(each, "__self__", None) for each in self))
        return next(each for each in owners if isinstance(each, Bridge))

    def _replace(self, **fields: Any) -> "DifferentiatedProblem":  # type: ignore[misc]
        changed = super()._replace(**fields)
        vars(changed).update(vars(self))
        return changed


class JaxDerivatives(DifferentiatedProblem):
    """With `hess` too, which is not among the three that it unpacks into."""

    hess: Callable[..., sparse.csr_array]
