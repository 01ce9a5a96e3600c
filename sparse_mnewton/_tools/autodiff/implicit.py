"""What the two frameworks share in differentiating a minimiser.

At the minimiser x(θ), the gradient g(x, θ) vanishes on the free unknowns. So dx/dθ = −H⁻¹ ∂g/∂θ, and a
cotangent w of x pulls back to −(H⁻¹w)ᵀ ∂g/∂θ.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._api.covariance import solve_with_hessian
from ..._base.box import Box
from ..._base.types import Vector
from ..layout import Layout
from .bridge import Args

_SAME = 1e-9  # The same model gives f again to this relative accuracy, even through an iterative solver.
# Automatic differentiation gives wrong second derivatives at isolated points, as that of abs(r)² at r = 0.
# So they are taken this fraction of each unknown away from the minimiser.
_BESIDE = 1e-13


@dataclass(frozen=True)
class Argmin:
    """One call of `argmin`, on flat vectors."""

    problem: Any
    layout: Layout
    box: Box
    options: dict[str, Any]

    def solve(self, x0: Vector, args: Args) -> tuple[Vector, Vector, float]:
        """The minimiser, the point beside it at which to differentiate, and f there."""
        result = self.problem.minimize(self.layout.unflatten(x0), args, **self.options)
        if not result.success:
            error = RuntimeError(f"argmin has found no minimiser. {result.message}")
            vars(error)["partial_result"] = result
            raise error
        x = self.layout.flatten(result.x)
        sizes = np.where(x == 0, min(abs(x).max(), 1.0) or 1.0, x) * ~self.box.touches(x)
        beside = x + _BESIDE * sizes * np.random.default_rng(0).uniform(1, 2, x.size)
        beside = np.where(self.box.touches(self.box.clip(beside)), x, beside)
        return x, beside, self.problem.fun(beside, *self.for_backend(args))

    def adjoint(self, x: Vector, f: float, args: Args, cotangent: Vector) -> Vector:
        """−H⁻¹ times the cotangent."""
        arguments = self.problem._arguments(self.layout, x, args, self.options, self.box)
        if not math.isclose(now := arguments["fun"](x, *args), f, rel_tol=_SAME):
            raise RuntimeError(
                f"The model has changed since argmin solved it: f was {f}, and is now {now}. "
                "Pass whatever changes between solves in args."
            )
        if "hessp" not in arguments:
            raise ValueError("The derivative of argmin needs a model that can be differentiated twice.")
        if not math.isfinite(cotangent.sum()):
            return cotangent * math.nan
        try:
            return solve_with_hessian(x, -cotangent, arguments)
        except ValueError as error:
            raise ValueError(f"argmin has no derivative here. {error}") from None

    def for_backend(self, args: Args) -> Args:
        return args if self.layout.is_vector else (self.layout, *args)
