"""Check a gradient and a Hessian against the function that they belong to."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import norm

from .._base.inputs import as_operator, start_vector, user_map
from .._base.space import Space
from .._base.timing import Timings
from .._base.types import LinearMap, Vector
from .._problem.objective import Objective
from .taylor import Finding, derivative_test

REMEDIES = {
    "gradient": "jac is not the gradient of fun",
    "hess": "hess is not the derivative of jac",
    "hessp": "hessp is not the derivative of jac",
    "hess symmetry": "hess must return a symmetric matrix, with both triangles",
    "hessp symmetry": "hessp must apply a symmetric matrix",
}


@dataclass(frozen=True, repr=False)
class DerivativeReport:
    """One finding per test. True if no test found a fault."""

    findings: dict[str, Finding]

    @property
    def ok(self) -> bool:
        return all(finding.verdict != "wrong" for finding in self.findings.values())

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = []
        for name, finding in self.findings.items():
            detail = f"relative error {finding.error:.1e}"
            if not np.isfinite(finding.error):
                detail = "not finite at x0"
            elif finding.verdict == "inconclusive":
                detail = "too noisy, not smooth or not defined around x0; try another point"
            elif finding.verdict == "wrong":
                where = "" if finding.component is None else f", largest in row {finding.component}"
                detail += f"{where}: {REMEDIES[name]}"
            lines.append(f"{name:<16}{finding.verdict:<14}{detail}")
        return "\n".join(lines)


def check_derivatives(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    seed: int = 0,
) -> DerivativeReport:
    """Run Taylor tests on the gradient and the Hessian, and a symmetry test on the Hessian.

    The tests go along two random directions, so they take a few dozen evaluations at any n and form
    no matrix. They report an error above 1e-7 of the whole derivative, if it stands clear of the
    noise that they measure. Choose a generic `x0`: a wrong term that vanishes there cannot be seen.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp
        As for `minimize`. `jac` is required, and each of `hess` and `hessp` is tested if given.
    seed : int, optional
        Chooses the directions.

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
    if not (jac is True or callable(jac)):
        raise TypeError("jac must be a function that returns the gradient, or True if fun returns (f, g).")
    for name, given in ("fun", fun), ("hess", hess), ("hessp", hessp):
        if not callable(given) and (given is not None or name == "fun"):
            raise TypeError(f"{name} must be a function, not a {type(given).__name__}.")
    x, args = start_vector(x0), args if isinstance(args, tuple) else (args,)
    if x.size == 0:
        raise ValueError("x0 is empty. It needs at least one unknown.")

    def gradient_terms(y: Vector) -> LinearMap:
        g = objective.gradient(y)
        return lambda d: g * d

    def from_hess(y: Vector) -> LinearMap:
        assert hess is not None
        return user_map(as_operator(hess(y, *args), space.shape, "The Hessian from hess").dot, space, "hess")

    def from_hessp(y: Vector) -> LinearMap:
        assert hessp is not None
        return user_map(lambda v: hessp(y.copy(), v, *args), space, "hessp")

    with closing(Space()) as space:
        space.allocate(x.size, seed)
        objective = Objective(fun, jac, args, space, Timings())
        objective.start(x)
        findings = {"gradient": derivative_test(objective.value, gradient_terms, x, space.rng)}
        for name, given, hessian in ("hess", hess, from_hess), ("hessp", hessp, from_hessp):
            if given is not None:
                findings[name] = derivative_test(objective.gradient, hessian, x, space.rng)
                findings[f"{name} symmetry"] = _symmetry(hessian(x.copy()), space.random(), space.random())
    return DerivativeReport(findings)


def _symmetry(product: LinearMap, u: Vector, v: Vector) -> Finding:
    """Compare uᵀHv with vᵀHu."""
    uHv, vHu = u * product(v), v * product(u)
    size = norm(uHv, check_finite=False) + norm(vHu, check_finite=False)
    return Finding(float(abs(np.sum(uHv - vHu)) / (size or 1.0)) if np.isfinite(size) else np.inf)
