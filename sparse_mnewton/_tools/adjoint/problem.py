"""The public `from_pyadjoint`, and the problem that it returns."""

import inspect
import math
from collections.abc import Mapping
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._api.bounds import read_bounds
from ..._base.extras import require
from ..._base.space import RUNNING
from ..._base.types import Vector
from ..._constraints.reading import listed
from ..shaped import as_bounds, covariance_shaped, minimize_shaped
from .controls import RIESZ_MAPS, Controls

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

    from ..._covariance.operator import Covariance

_NOT_CONVERGED = 82, 91  # These are PETSc's codes for a solve that has failed.


def from_pyadjoint(
    reduced_functional: Any, *, bounds: Any = None, riesz_map: str | None = None
) -> "AdjointProblem":
    """Make a problem from a `ReducedFunctional` of Firedrake's or FEniCS's adjoint.

    Parameters
    ----------
    reduced_functional : pyadjoint.ReducedFunctional
        It may have one control or several. Their present values on the tape are the start.
    bounds : (low, high) or a list of such pairs, optional
        One pair holds for all the controls. A list has a pair or None for each. A side is None, a number, an
        array, or an object of the control's type.
    riesz_map : {"L2", "H1", "l2"}, optional
        The inner product of the controls that are finite-element functions, which becomes the `metric`. By
        default it is each control's own `riesz_map`, or else L². "l2" is the Euclidean one.

    Returns
    -------
    AdjointProblem
    """
    require("pyadjoint", "pyadjoint", "from_pyadjoint")
    if not all(hasattr(reduced_functional, name) for name in ("controls", "derivative", "hessian")):
        raise TypeError(
            f"reduced_functional must be a ReducedFunctional, not a {type(reduced_functional).__name__}."
        )
    # A ReducedFunctionalNumPy ignores the x that its derivative is given, so the functional inside is used.
    reduced_functional = getattr(reduced_functional, "rf", reduced_functional)
    if riesz_map not in (None, *RIESZ_MAPS):
        raise ValueError(
            f"Unknown riesz_map {riesz_map!r}. Choose one of {', '.join(map(repr, RIESZ_MAPS))}."
        )
    return AdjointProblem(reduced_functional, bounds, riesz_map)


class AdjointProblem:
    """What `from_pyadjoint` returns.

    Attributes
    ----------
    x0, bounds
        The start, as one flat vector of all the controls' coefficients, and the bounds on it or None.
    fun, jac, hessp
        The arguments of `minimize` with those names, as functions of such a vector. Each first replays the
        tape at its x, unless the tape is there already.
    """

    def __init__(self, functional: Any, bounds: Any, riesz_map: str | None) -> None:
        self._functional, self._controls = functional, Controls(functional.controls)
        self.x0 = self._controls.on_tape()
        self._inner_product = self._controls.inner_product(riesz_map)
        self.bounds = None if bounds is None else as_bounds(self._controls.box(bounds))
        # Older versions return derivatives in the representation that an option names.
        is_older = "options" in inspect.signature(functional.derivative).parameters
        self._raw = {"options": {"riesz_representation": "l2"}} if is_older else {}
        self._x: Vector | None = None  # The tape was last replayed here.
        self._value, self._gradient = math.nan, np.empty(0)

    def minimize(self, **options: Any) -> "OptimizeResult":
        """Solve from `x0`, with the Riesz map as the metric, and leave the tape at the result.

        The result's `x` holds new objects of the controls' types, and its `jac` one array for each control.
        The `options` are those of `minimize`, and `bounds` is as for `from_pyadjoint`. Pass `x0`, in the
        controls' types, for another start. Where the tape has no second derivatives, differences take their
        place. The `fun` of a constraint may be a `ReducedFunctional` of the same controls.
        """
        controls, start = self._controls, self._vector(options.pop("x0", self.x0))
        result = minimize_shaped(controls.restore, start, self._arguments(start, options), controls.split)
        self.fun(controls.flatten(result.x))
        return result

    def covariance(self, x: Any, **options: Any) -> "Covariance":
        """The inverse of the Hessian at x. The variances, and each sample, have the controls' types.

        The `options` are those of `covariance`. The Riesz map serves as the prior unless you pass `metric`.
        """
        restore, flat = self._controls.restore, self._vector(x)
        return covariance_shaped(
            lambda v: restore(v) if v.ndim == 1 else list(map(restore, v)),
            flat,
            self._arguments(flat, options),
        )

    def _vector(self, x: Any) -> Vector:
        return x if type(x) is np.ndarray and x.shape == self.x0.shape else self._controls.flatten(x)

    def _arguments(self, start: Vector, options: dict[str, Any]) -> dict[str, Any]:
        controls, self._x = self._controls, None  # The model's other inputs may have changed.
        bounds = options.pop("bounds", self.bounds)
        box = read_bounds(bounds, start.size) if bounds and bounds is self.bounds else controls.box(bounds)
        if chosen := getattr(self._functional, "derivative_components", None):
            for part in (part for i, part in enumerate(controls.parts) if i not in chosen):
                box.lower[part] = box.upper[part] = start[part]
        defaults: dict[str, Any] = {"fun": self.fun, "jac": self.jac}
        if np.isfinite([box.lower, box.upper]).any():
            defaults["bounds"] = as_bounds(box)
        if not options.keys() & {"metric", "precond"}:
            defaults |= self._inner_product
        self.fun(box.clip(start))  # A failure here is the user's to see, unlike one at a trial point.
        given = listed(options.get("constraints"))
        options["constraints"] = constraints = list(map(self._with_derivatives, given))
        # A product needs the adjoint of its own functional on the tape, which another's gradient overwrites.
        chosen = chosen or any(new is not old for new, old in zip(constraints, given, strict=True))
        # pyadjoint's Hessian fails where only some of the controls are differentiated.
        if "hessp" not in options and not chosen and self._has_hessian(box.clip(start)):
            defaults["hessp"] = self.hessp
        return defaults | options

    def _with_derivatives(self, given: Any) -> Any:
        """A constraint whose `fun` is a functional of the same controls."""
        fields = given if isinstance(given, Mapping) else getattr(given, "__dict__", {})
        functional: Any = fields.get("fun")
        if not hasattr(functional, "controls"):
            return given
        if [id(each.control) for each in functional.controls] != [
            id(each.control) for each in self._functional.controls
        ]:
            raise ValueError(
                "A constraint's functional must have the objective's controls, in the same order."
            )
        row = AdjointProblem(functional, None, "l2")
        fields = {**fields, "fun": row.fun, "jac": row.jac}
        return fields if isinstance(given, Mapping) else SimpleNamespace(**fields)

    def fun(self, x: Vector) -> float:
        x = np.array(x, dtype=float)
        if self._x is not None and np.array_equal(x, self._x) and np.array_equal(x, self._controls.on_tape()):
            return self._value
        self._x, self._gradient = None, np.empty(0)
        try:
            value = self._functional(self._controls.restore(x))
        except Exception as error:
            if RUNNING.get() and _is_outside_domain(error):
                return math.inf
            raise
        self._x, self._value = x, math.nan if isinstance(value, complex) else float(value)
        return self._value

    def jac(self, x: Vector) -> Vector:
        if not math.isfinite(self.fun(x)):
            return np.full(self.x0.size, math.nan)
        if not self._gradient.size:
            self._gradient = self._controls.flatten(self._functional.derivative(**self._raw))
        return self._gradient.copy()

    def hessp(self, x: Vector, v: Vector) -> Vector:
        self.jac(x)  # The product uses the adjoint solution that the gradient has left on the tape.
        direction = self._controls.restore(np.asarray(v, dtype=float))
        return self._controls.flatten(self._functional.hessian(direction, **self._raw))

    def _has_hessian(self, x: Vector) -> bool:
        if getattr(self._functional.tape, "_checkpoint_manager", None):  # Only the adjoint can replay it.
            return False
        try:
            self.hessp(x, np.ones(x.size))
        except NotImplementedError:
            return False
        return True


def _is_outside_domain(error: Exception) -> bool:
    """A state solve has failed in PETSc, Firedrake or FEniCS, or arithmetic on pyadjoint's floats has."""
    if isinstance(error, ArithmeticError) or type(error).__name__ == "ConvergenceError":
        return True
    if getattr(error, "ierr", None) in _NOT_CONVERGED:
        return True
    signs = ("did not converge", "failed to converge", "math domain error", "'complex'")
    return isinstance(error, RuntimeError | ValueError | TypeError) and any(
        each in str(error) for each in signs
    )
