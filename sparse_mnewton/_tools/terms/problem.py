"""The public `from_terms`, and the problem that it returns."""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from ..._base.box import Box
from ..._base.communicator import Communicator
from ..._base.extras import require
from ..._base.meter import Meter
from ..._base.process import replaced
from ..._base.space import RUNNING
from ..._base.status import Status
from ..._base.types import Mask, Vector
from ..._constraints.reading import listed
from ..._direction.modes import NearNullspace
from ..._problem.hessian import Fallback
from ..autodiff.audit import Audit
from ..layout import Layout, as_array
from ..shaped import as_bounds, covariance_shaped, minimize_shaped
from .assembly import Assembly
from .constraints import as_constraint
from .kinds import GRADIENT, HESSIAN, JACOBIAN, VALUE, Constraint, Term

if TYPE_CHECKING:
    from scipy.optimize import Bounds, OptimizeResult

    from ..._covariance.operator import Covariance
    from .elements import Elements

_NAN_ADVICE = (
    "Common causes are an inverted element, a norm, a square root or Rodrigues' formula at zero, an SVD with "
    "equal singular values, and a NaN in the branch of `where` that is not taken."
)


def from_terms(
    terms: Term | Sequence[Term], x0: Any, *, bounds: Any = None, fixed: Any = None, check: bool = True
) -> "TermsProblem":
    """Make a problem from a sum over elements, each of which reads a few rows of the unknowns.

    JAX differentiates one element, in double precision, and the results are summed into sparse matrices.

    Parameters
    ----------
    terms : Energy, Residual, Constraint or a sequence of them
        The objective is the sum of all the elements of the first two kinds.
    x0 : array_like
        The start, real or complex, of any shape. Each term's `index` picks along its first axis.
    bounds : (low, high) or scipy.optimize.Bounds, optional
        Each side is None, a number, or an array that is broadcast to the shape of `x0`.
    fixed : array_like, optional
        The unknowns that keep their values: the numbers of rows of `x0`, or a boolean mask with the shape of
        `x0` or of its first axis. They stay there even outside the `bounds`.
    check : bool, optional
        Raise a ValueError if differences near `x0` or an answer show that part of the gradient is missing,
        as after `stop_gradient`.

    Returns
    -------
    TermsProblem

    Raises
    ------
    ValueError
        If an index is out of range, or an element is not finite at `x0`. The message names the term and the
        element.

    Examples
    --------
    Five points on a line, of which each should be 1 beyond the last:

    >>> import pytest
    >>> _ = pytest.importorskip("jax")
    >>> from sparse_mnewton import Residual
    >>> spacing = Residual(lambda p: p[1] - p[0] - 1, [[0, 1], [1, 2], [2, 3], [3, 4]])
    >>> from_terms(spacing, np.zeros(5), fixed=[0]).minimize().x.round(8)
    array([0., 1., 2., 3., 4.])
    """
    require("jax", "jax", "from_terms")
    terms = [terms] if isinstance(terms, Term) else terms
    if not (isinstance(terms, Sequence) and terms and all(isinstance(term, Term) for term in terms)):
        raise TypeError(f"terms must be an Energy, a Residual or a list of them, not {terms!r:.60}.")
    if all(isinstance(term, Constraint) for term in terms):
        raise ValueError("terms has only constraints. Add an Energy or a Residual to minimise.")
    start = as_array(x0)
    if start.dtype.kind not in "iufc" or not (start.ndim and start.size):
        raise TypeError(f"x0 must be one array of numbers, whose rows the terms pick, not {x0!r:.60}.")
    if (bad := np.argwhere(~np.isfinite(start))).size:
        raise ValueError(f"x0 must be finite, but its row {bad[0, 0]} is {start[bad[0, 0]]}.")
    problem = TermsProblem(terms, start, bounds, fixed)
    problem._check = check
    problem._audit(problem._box.clip(problem.x0), Meter(Communicator()))
    return problem


class TermsProblem:
    """What `from_terms` returns.

    Attributes
    ----------
    x0, bounds
        The start as a flat real vector, and the bounds on that vector or None. Fixed unknowns have equal
        bounds.
    fun, jac, hess, hess_approx
        The arguments of `minimize` with those names, as functions of such a vector. `hess_approx` sums the
        residuals' Gauss–Newton matrices, and the energies' Hessians with their eigenvalues made positive.
    """

    _check = False  # This default serves an older pickle.

    def __init__(self, terms: Sequence[Term], x0: np.ndarray, bounds: Any, fixed: Any) -> None:
        self._layout = Layout.of(x0)
        self.x0, self._count = self._layout.flatten(x0), len(x0)
        self._terms: list[Elements] = []
        self._listed = list(terms)
        self._read(terms)
        self._fixed = _fixed_mask(fixed, x0)
        self._given = self._layout.box(bounds)
        self._box = self._with_fixed(self._given, self.x0)  # A run with other bounds replaces it for a while.
        self.bounds = self._first_bounds = _as_argument(self._box)
        self._last_fault: tuple[str, Vector] | None = None  # This is the latest result that was not finite.
        self._require_finite(self.x0)

    def _read(self, terms: Sequence[Term]) -> None:
        """Take the terms as they now stand. The pattern is found again only if an index has changed."""
        from .elements import Elements  # It imports JAX.

        read = [Elements(term, number, self._layout.unflatten(self.x0)) for number, term in enumerate(terms)]
        self._constraints = [each for each in read if isinstance(each._term, Constraint)]
        read = [each for each in read if each not in self._constraints]
        nodes, self._width = [each.nodes for each in read], read[0].width
        if not (self._terms and all(map(np.array_equal, nodes, (each.nodes for each in self._terms)))):
            self._assembly = Assembly(nodes, self._count, self._width)
            # Each of these sums the rows of one term's element gradients into the nodes.
            self._scatters = [_scatter(each, self._count) for each in nodes]
        self._terms = read

    def minimize(self, **options: Any) -> "OptimizeResult":
        """Solve the terms as they now stand. The result's `x` and `jac` have the shape of the given `x0`.

        The `options` are those of `minimize`, and `bounds` is as for `from_terms`. Pass `x0` for another
        start, which also gives the fixed unknowns their values. ``constraint_multipliers`` has an array for
        each `Constraint`, and then for any `constraints` that you pass, which act on the flat vector.
        """
        start = self._vector(options.pop("x0", self.x0))
        box, arguments = self._arguments(start, options)
        self._last_fault = None
        with replaced(self, "_box", box):
            try:
                result = minimize_shaped(self._layout.unflatten, start, arguments)
            except ValueError as error:
                if self._last_fault and "partial_result" not in vars(error):
                    self._require_finite(start)
                raise
        if result.status == Status.NON_FINITE and self._last_fault:
            result.message += f" {self._describe_fault(*self._last_fault) or ''}".rstrip()
        return result

    def covariance(self, x: Any, **options: Any) -> "Covariance":
        """The inverse of the Hessian at x, whose variances and samples have the shape of `x0`.

        The `options` are those of `covariance`. Pass ``hess=None`` to invert Gauss–Newton's matrix.
        """
        box, arguments = self._arguments(x := self._vector(x), options)
        with replaced(self, "_box", box):
            return covariance_shaped(self._layout.unflatten, x, arguments)

    def _arguments(self, start: Vector, options: dict[str, Any]) -> tuple[Box, dict[str, Any]]:
        """Read the terms, and return the bounds and the arguments for a call that starts there."""
        bounds = options.get("bounds", self.bounds)
        is_first = bounds is vars(self).get("_first_bounds", self.bounds)  # An older pickle lacks it.
        box = self._with_fixed(self._given if is_first else self._layout.box(bounds), start)
        self._read(
            vars(self).get("_listed") or [each._term for each in self._terms]
        )  # An older pickle lacks it.
        own = [as_constraint(each._term, each, self._fixed) for each in self._constraints]
        # Gauss–Newton is the better start for residuals. For energies, the true Hessian is.
        has_residuals = any(each.is_residual for each in self._terms)
        approximate = self.hess_approx if has_residuals else Fallback(self.hess_approx)
        functions = {"fun": self.fun, "jac": self.jac, "hess": self.hess, "hess_approx": approximate}
        modes = NearNullspace(options.get("near_nullspace"), self._width)
        return box, functions | options | {
            "near_nullspace": modes,
            "bounds": _as_argument(box),
            "constraints": [*own, *listed(options.get("constraints"))],
        }

    def fun(self, x: Vector) -> float:
        x = self._vector(x)
        chunks = (values for term in self._terms for _, values in term.evaluate(VALUE, x, self._box.fixed))
        total = float(np.sum([values.sum() for values in chunks]))
        self._note_fault(total, VALUE, x)
        return total

    def jac(self, x: Vector) -> Vector:
        x, total = self._vector(x), np.zeros((self._count, self._width))
        for term, scatter in zip(self._terms, self._scatters, strict=True):
            gradients = np.empty((len(term.nodes), term.nodes.shape[1] * self._width))
            for elements, values in term.evaluate(GRADIENT, x, self._box.fixed):
                gradients[elements] = values.T
            total += scatter @ gradients.reshape(-1, self._width)
        self._note_fault(total.sum(), GRADIENT, x)
        if space := RUNNING.get():  # A hidden term may have been flat at the start.
            space.final_checks[self] = partial(self._audit, x, space.meter)
        return total.ravel()

    def hess(self, x: Vector) -> sparse.csr_array:
        return self._matrix(self._vector(x), is_exact=True)

    def hess_approx(self, x: Vector) -> sparse.csr_array:
        return self._matrix(self._vector(x), is_exact=False)

    def _audit(self, x: Vector, meter: Meter) -> None:
        cuts = {cut for term in self._terms if len(term.nodes) for cut in term.program.cuts}
        if self._check and cuts and Audit(x, self._box, meter, cuts).convicts_gradient(self.fun, self.jac):
            raise ValueError(
                "The gradient is not the derivative of the sum: a term hides part of its dependence on x "
                "from JAX, as stop_gradient or a custom rule can. If that is meant, pass check=False."
            )

    def _matrix(self, x: Vector, is_exact: bool) -> sparse.csr_array:
        assembly = self._assembly
        # Curvature may be infinite on a bound, as that of x^1.5 is. It then counts as none.
        total, held = assembly.zeros(), self._box.touches(x)
        for number, term in enumerate(self._terms):
            what = JACOBIAN if term.is_residual and not is_exact else HESSIAN
            for elements, values in term.evaluate(what, x, held):
                if math.isnan(values.sum()) and (fault := term.first_fault(what, x, held)):
                    raise ValueError(f"{fault} {_NAN_ADVICE}")
                if not (is_exact or term.is_residual):
                    values = assembly.projected(values)
                assembly.add(total, number, elements, values, squares=what == JACOBIAN)
        return total

    def _vector(self, x: Any) -> Vector:
        x = as_array(x)
        if x.shape == self.x0.shape and x.dtype.kind != "c":
            return x.astype(np.float64)
        return self._layout.flatten(x)

    def _note_fault(self, total: float, what: str, x: Vector) -> None:
        """A trial point may lie outside the domain, so this is no error unless it ends the run."""
        if not math.isfinite(total):
            self._last_fault = what, x

    def _describe_fault(self, what: str, x: Vector) -> str | None:
        return next(filter(None, (term.first_fault(what, x, self._box.fixed) for term in self._terms)), None)

    def _require_finite(self, start: Vector) -> None:
        for what in (VALUE, GRADIENT):
            if fault := self._describe_fault(what, self._box.clip(start)):
                raise ValueError(f"{fault} That is at the start, x0. {_NAN_ADVICE}")

    def _with_fixed(self, box: Box, start: Vector) -> Box:
        return Box(np.where(self._fixed, start, box.lower), np.where(self._fixed, start, box.upper))


def _as_argument(box: Box) -> "Bounds | None":
    return as_bounds(box) if np.isfinite([box.lower, box.upper]).any() else None


def _scatter(nodes: np.ndarray, count: int) -> sparse.csc_array:
    return sparse.csc_array(
        (np.ones(nodes.size), nodes.ravel(), np.arange(nodes.size + 1)), (count, nodes.size)
    )


def _fixed_mask(fixed: Any, x0: np.ndarray) -> Mask:
    """The mask of the fixed entries of the flat vector."""
    mask, fixed = np.zeros(x0.shape, bool), as_array([] if fixed is None else fixed)
    if fixed.dtype == bool and fixed.shape in (x0.shape, x0.shape[:1]):
        mask[fixed] = True
    elif fixed.size:
        if fixed.dtype.kind not in "iu" or fixed.ndim > 1:
            raise TypeError(
                f"fixed must list rows of x0, or be a boolean mask of shape {x0.shape} or of its first axis. "
                f"It holds {fixed.dtype}, and has the shape {fixed.shape}."
            )
        if (outside := fixed[(fixed < -len(x0)) | (fixed >= len(x0))]).size:
            raise ValueError(f"fixed has {outside[0]}, but x0 has the rows 0 to {len(x0) - 1}.")
        mask[fixed] = True
    return np.repeat(mask.ravel(), 1 + (x0.dtype.kind == "c"))
