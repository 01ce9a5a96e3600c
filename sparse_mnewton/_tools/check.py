"""Check a gradient and a Hessian against the function that they belong to."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._api.bounds import read_bounds
from .._base.box import Box
from .._base.inputs import as_map, is_petsc, start_vector, user_map
from .._base.mpi import open_space
from .._base.space import Space
from .._base.status import Stop
from .._base.timing import Timings
from .._base.types import LinearMap, Vector
from .._constraints.jacobian import summed
from .._constraints.reading import Given, as_jacobian, read_constraints
from .._eigen.geodesic import HIGHEST, LOWEST, geodesic_cg
from .._problem.objective import Objective
from .memory_of_calls import history_findings
from .taylor import Finding, derivative_test

REMEDIES = {
    "constraint jac": "its jac is not the Jacobian of its fun",
    "constraint hess": "its hess(x, y) is not the derivative of Jᵀy",
    "constraint hess symmetry": "its hess must return a symmetric matrix, with both triangles",
    "gradient": "jac is not the gradient of fun",
    "gradient's point": "jac ignores its argument, and uses the point of the last call of fun",
    "small moves": "the functions ignore a small change in x, as a cache that compares with a tolerance does",
    "hess": "hess is not the derivative of jac",
    "hessp": "hessp is not the derivative of jac",
    "hess symmetry": "hess must return a symmetric matrix, with both triangles",
    "hessp symmetry": "hessp must apply a symmetric matrix",
    "hess_approx symmetry": "hess_approx must return a symmetric matrix, with both triangles",
    "hessp_approx symmetry": "hessp_approx must apply a symmetric matrix",
    "hess_approx sign": "hess_approx must be positive semidefinite",
    "hessp_approx sign": "hessp_approx must be positive semidefinite",
}
# An unknown is tested at least this fraction of its own size from a bound, or of its range if that is less.
_INSIDE = 2e-2
_SIGN_ITERATIONS = 30  # of the geodesic CG, which find negative curvature above about 1% of the norm


@dataclass(frozen=True, repr=False)
class DerivativeReport:
    """One finding per test. True if no test found a fault."""

    findings: dict[str, Finding]
    held: int = 0  # unknowns that were taken to be fixed, and not tested

    @property
    def ok(self) -> bool:
        return all(finding.verdict != "wrong" for finding in self.findings.values())

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines, width = [], max(16, 2 + max(map(len, self.findings)))
        for name, finding in self.findings.items():
            detail = f"relative error {finding.error:.1e}"
            if not np.isfinite(finding.error):
                detail = "not finite at x0"
            elif finding.verdict == "inconclusive":
                detail = "too noisy, not smooth or not defined around x0; try another point"
            elif finding.verdict == "wrong":
                where = "" if finding.component is None else f", largest in row {finding.component}"
                detail += f"{where}: {REMEDIES[re.sub(' [0-9]+', '', name)]}"
            lines.append(f"{name:<{width}}{finding.verdict:<14}{detail}")
        if self.held:
            lines.append(f"Held still: {self.held} unknowns with an identity row and a zero gradient.")
        return "\n".join(lines)


def check_derivatives(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    hess_approx: Callable[..., Any] | None = None,
    hessp_approx: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    seed: int = 0,
    comm: Any = None,
) -> DerivativeReport:
    """Run Taylor tests on the gradient and the Hessian, and a symmetry test on the Hessian.

    The tests go along two random directions, so they take a few dozen evaluations at any n and form
    no matrix. They report an error above 1e-7 of the whole derivative, if it stands clear of the
    noise that they measure. Choose a generic `x0`: a wrong term that vanishes there cannot be seen.

    Two more tests appear in the report only if they fail. They find a `jac` that ignores its argument, and
    functions that ignore small changes in x. The Hessians are then not tested, since they would be blamed.

    Where `hess` returns a PETSc Mat, unknowns with an identity row and a zero gradient are taken for
    Dirichlet values, and held still. The report counts them in ``held``.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp
        As for `minimize`. `jac` is required, and each of `hess` and `hessp` is tested if given.
    hess_approx, hessp_approx
        As for `minimize`. These need not be derivatives, so only their symmetry and sign are tested.
    bounds : optional
        As for `minimize`. No function is called outside them. An unknown at a bound is first moved
        inside, by up to 2% of its size, or by 0.02 from zero. Those with equal bounds are not tested.
    constraints : optional
        As for `minimize`. The Jacobian of each nonlinear one is tested, and its Hessian if given, along
        random multipliers. The findings are named "constraint 0 jac", "constraint 0 hess" and so on.
    seed : int, optional
        Chooses the directions.
    comm : mpi4py communicator, optional
        As for `minimize`. All ranks get the same report, with rows numbered across the ranks. Outside its
        domain a function must then return NaN, since an exception propagates.

    Returns
    -------
    DerivativeReport
        Prints one line per test. It is true, as is its ``ok``, unless a test found a fault.
        ``findings`` maps each test to its ``error``, ``uncertainty`` and ``verdict``, which is
        "ok", "wrong", or "inconclusive" where `fun` is too rough or noisy to tell.

    Examples
    --------
    >>> check_derivatives(lambda x: sum(x**4), [1.0, 2.0], jac=lambda x: 4 * x**3).ok
    True
    >>> check_derivatives(lambda x: sum(x**4), [1.0, 2.0], jac=lambda x: 3 * x**3)  # doctest: +ELLIPSIS
    gradient        wrong         relative error ...: jac is not the gradient of fun
    """
    hessians = {"hess": hess, "hessp": hessp, "hess_approx": hess_approx, "hessp_approx": hessp_approx}
    args = args if isinstance(args, tuple) else (args,)

    def gradient_terms(y: Vector) -> LinearMap:
        g = objective.gradient(y)
        return lambda d: g * d

    def hessian(name: str, function: Callable[..., Any], y: Vector) -> LinearMap:
        y = y if box is None else box.clip(y)
        if name.startswith("hessp"):
            product = user_map(lambda v: function(y.copy(), v, *args), space, name)
        else:
            product = as_map(function(y, *args), space, f"The Hessian from {name}")
        fixed = None if box is None else box.fixed
        return product if fixed is None else lambda v: np.where(fixed, 0.0, product(v * ~fixed))

    with open_space(comm) as space:
        with space.comm.together():
            _require_functions(fun, jac, hessians)
            x = start_vector(x0)
            nonlinear = [each for each in read_constraints(constraints) if each.matrix is None]
            box = None if bounds is None else read_bounds(bounds, x.size)
        space.comm.require_same({name: given is None for name, given in (hessians | {"bounds": box}).items()})
        space.allocate(x.size, seed)
        if space.n == 0:
            raise ValueError("x0 is empty. It needs at least one unknown.")
        x = x if box is None else _inside(box, x)
        objective = _WithinBounds(box, fun, jac, args, space, Timings())
        g = objective.start(x).g
        moves = _free(hess(x.copy(), *args), g, space) if hess else np.ones(x.size)
        held, free = (
            space.n - int(space.comm.sum(moves.sum())[0]),
            moves if box is None else moves * ~box.fixed,
        )
        if not space.anywhere(free > 0):
            raise ValueError("The bounds fix every unknown, so there is nothing to test.")
        if faults := history_findings(objective, x, space, free):
            return DerivativeReport(faults, held)
        findings = {"gradient": derivative_test(objective.value, gradient_terms, x, space, free)}
        for name, given in hessians.items():
            if given is None:
                continue
            at = partial(hessian, name, given)
            if name.endswith("_approx"):
                findings[f"{name} sign"] = _sign(at(x.copy()), space)
            else:
                findings[name] = derivative_test(objective.gradient, at, x, space, free)
            findings[f"{name} symmetry"] = _symmetry(at(x.copy()), space)
        for each in nonlinear:
            findings |= _of_constraint(each, x, space, free, box, seed)
        return DerivativeReport(findings, held)


def _of_constraint(
    given: Given, x: Vector, space: Space, free: Vector, box: Box | None, seed: int
) -> dict[str, Finding]:
    """It tests yᵀc, with random multipliers that give the rows one size."""
    count = np.size(given.fun(x.copy()))

    def jacobian(z: Vector) -> Any:
        return as_jacobian(given.jac(z), count, x.size, given.name)

    slopes = abs(summed(np.array([jacobian(x.copy()) @ space.random() for _ in range(2)]), space)).sum(axis=0)
    y = np.random.default_rng(seed).uniform(1, 2, count) / np.where(
        slopes > 0, slopes, slopes.max(initial=0) or 1.0
    )
    total = _WithinBounds(
        box, lambda z: y @ np.ravel(given.fun(z)), lambda z: y @ jacobian(z), (), space, Timings()
    )

    def terms(z: Vector) -> LinearMap:
        return partial(np.multiply, total.gradient(z))

    def hessian(z: Vector) -> LinearMap:
        assert given.hess is not None
        product = as_map(
            given.hess(z if box is None else box.clip(z), y.copy()), space, f"The Hessian of {given.name}"
        )
        return product if box is None else lambda v: np.where(box.fixed, 0.0, product(v * ~box.fixed))

    findings = {f"{given.name} jac": derivative_test(total.value, terms, x, space, free)}
    if given.hess:
        findings[f"{given.name} hess"] = derivative_test(total.gradient, hessian, x, space, free)
        findings[f"{given.name} hess symmetry"] = _symmetry(hessian(x.copy()), space)
    return findings


class _WithinBounds(Objective):
    """Outside the bounds it calls nothing, and gives what a point outside the domain would."""

    def __init__(self, box: Box | None, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._box = box

    def value(self, x: Vector) -> float:
        return np.inf if self._is_outside(x) else super().value(x)

    def gradient(self, x: Vector) -> Vector:
        if self._is_outside(x):
            return np.full(x.size, np.nan)
        return (
            super().gradient(x) if self._box is None else np.where(self._box.fixed, 0.0, super().gradient(x))
        )

    def _is_outside(self, x: Vector) -> bool:
        return self._box is not None and self._space.anywhere(self._box.clip(x) != x)


def _inside(box: Box, x: Vector) -> Vector:
    """A point near x that keeps off the bounds, so that differences can be taken both ways."""
    x = box.clip(x)
    margin = _INSIDE * np.minimum(np.where(x == 0, 1.0, abs(x)), box.upper - box.lower)
    return np.clip(x, box.lower + margin, box.upper - margin)


def _require_functions(fun: Any, jac: Any, hessians: dict[str, Any]) -> None:
    if not (jac is True or callable(jac)):
        raise TypeError("jac must be a function that returns the gradient, or True if fun returns (f, g).")
    for name, given in {"fun": fun, **hessians}.items():
        if (not callable(given) or is_petsc(given)) and (given is not None or name == "fun"):
            raise TypeError(f"{name} must be a function, not a {type(given).__name__}.")


def _free(H: Any, g: Vector, space: Space) -> Vector:
    """0 at the Dirichlet rows of a PETSc Mat, which are no derivatives, and 1 elsewhere."""
    if is_petsc(H):
        v = space.random()
        free = (as_map(H, space, "The Hessian from hess")(v) != v) | (g != 0)
        if space.comm.any(free.any()):  # or else this is the minimiser of ½‖x − c‖²
            return free.astype(float)
    return np.ones(g.size)


def _sign(product: LinearMap, space: Space) -> Finding:
    """The most negative curvature that a short search finds, over the largest."""
    try:
        low, high = (
            geodesic_cg(product, space, space.random(), end, _SIGN_ITERATIONS).value
            for end in (LOWEST, HIGHEST)
        )
    except Stop:
        return Finding(np.inf)
    return Finding(max(-low, 0.0) / (max(abs(low), abs(high)) or 1.0))


def _symmetry(product: LinearMap, space: Space) -> Finding:
    """Compare uᵀHv with vᵀHu."""
    u, v = space.random(), space.random()
    uHv, vHu = u * product(v), v * product(u)
    size, (gap,) = space.two_norm(uHv) + space.two_norm(vHu), space.comm.sum(np.sum(uHv - vHu))
    return Finding(float(abs(gap)) / (size or 1.0) if np.isfinite(size) else np.inf)
