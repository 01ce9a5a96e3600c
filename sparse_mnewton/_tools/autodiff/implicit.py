"""What the two frameworks share in differentiating a minimiser.

At the minimiser x(θ), the gradient g(x, θ) vanishes on the free unknowns. So dx/dθ = −H⁻¹ ∂g/∂θ, and a
cotangent w of x pulls back to −(H⁻¹w)ᵀ ∂g/∂θ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..._api.covariance import solve_with_hessian
from ..._base.types import Vector
from ..layout import Layout
from .bridge import Args

_SAME = 1e-9  # The same model gives f again to this relative accuracy, even through an iterative solver.


@dataclass(frozen=True)
class Implicit:
    """One call of `argmin`, on flat vectors."""

    minimize: Callable[..., Any]
    arguments: Callable[..., dict[str, Any]]  # It gives those of a run, from x, the args and the options.
    layout: Layout
    options: dict[str, Any]

    def solve(self, x0: Vector, args: Args) -> tuple[Vector, float]:
        """The minimiser, and f there."""
        result = self.minimize(self.layout.unflatten(x0), args, **self.options)
        if not result.success:
            error = RuntimeError(f"argmin has found no minimiser. {result.message}")
            vars(error)["partial_result"] = result
            raise error
        return self.layout.flatten(result.x), result.fun

    def adjoint(self, x: Vector, f: float, args: Args, cotangent: Vector) -> Vector:
        """−H⁻¹ times the cotangent."""
        arguments = self.arguments(self.layout, x, args, self.options)
        now = arguments["fun"](x, *args)
        if not math.isclose(now, f, rel_tol=_SAME):
            raise RuntimeError(
                f"The model has changed since argmin solved it: f at the minimiser was {f}, and is {now}. "
                "Pass whatever changes between solves in args."
            )
        if "hessp" not in arguments:
            raise ValueError("The derivative of argmin needs a model that can be differentiated twice.")
        if not math.isfinite(cotangent.sum()):
            return cotangent * math.nan
        return solve_with_hessian(x, -cotangent, arguments)

    def for_backend(self, args: Args) -> Args:
        return args if self.layout.is_vector else (self.layout, *args)
