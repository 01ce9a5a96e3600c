"""The public `covariance`."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .._base.inputs import start_vector
from .._base.types import Vector
from .._constraints.reading import listed
from .._method.options import Options
from .._problem.hessian import Source
from .arguments import count, read_options
from .kept import Kept

if TYPE_CHECKING:
    from .._covariance.inverse import Inverse
    from .._covariance.operator import Covariance


def covariance(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    hess_sparsity: Any = None,
    hess_approx: Callable[..., Any] | None = None,
    hessp_approx: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    precond: Any = None,
    metric: Any = None,
    metric_inverse: Any = None,
    near_nullspace: Any = None,
    linear_solver: str = "auto",
    rank: int | None = None,
    seed: int | None = 0,
    comm: Any = None,
    petsc_prefix: str = "mnewton_",
) -> "Covariance":
    """The inverse of the Hessian at x, which is the covariance if f is a negative log-posterior.

    A sparse or dense Hessian is factorised, and all is then exact. From products it solves by CG, and with a
    `metric` it also builds the low-rank posterior.

    Parameters
    ----------
    fun, args, jac, hess, hessp, hess_sparsity, bounds
        As for `minimize`. The unknowns that are on a bound count as known, and get zeros.
    x : array_like
        The point, usually ``result.x``. It must lie within the bounds.
    hess_approx, hessp_approx : callable, optional
        An approximation, such as Gauss–Newton's. It is inverted only if the true Hessian is not given.
    constraints
        Refused with a ValueError, since H⁻¹ is not the covariance under them.
    metric, metric_inverse
        The prior's precision and its inverse, in the forms that `minimize` takes. A multiple of it will do.
    rank : int, optional
        The number of eigenpairs in the low-rank posterior. By default, all that change a variance by 2%.
    precond, near_nullspace, linear_solver, seed, comm, petsc_prefix
        As for `minimize`. With ``"amg"`` or ``"cg"``, a matrix is factorised only for what needs that.

    Returns
    -------
    Covariance
        A LinearOperator with ``diagonal()``, ``block(indices)``, ``logdet()``, ``sample(count, seed)`` and
        ``eigenpairs(k)``. It may call your functions again, so leave the model as it is while you use it.

    Raises
    ------
    ValueError
        If x is a saddle, or the Hessian is singular. The message says which.

    Examples
    --------
    >>> import numpy as np
    >>> H = np.array([[2.0, 1.0], [1.0, 1.0]])
    >>> C = covariance(lambda x: x @ H @ x / 2, [0.0, 0.0], jac=lambda x: H @ x, hess=lambda x: H)
    >>> C.diagonal().round(8), C.block([0, 1]).round(8).tolist()
    (array([1., 2.]), [[1.0, -1.0], [-1.0, 2.0]])
    """
    from .._covariance.operator import Covariance  # It imports scipy.optimize, which is slow to load.

    refuse_constraints(constraints, "covariance")
    x = start_vector(x, "x") if comm is None else x  # On ranks, bad input must raise on all of them.
    rank = None if rank is None else count(rank, "rank")
    inverse = _inverse(
        fun,
        x,
        args,
        jac=jac,
        true=Source(hess, hessp, hess_sparsity),
        approximate=Source(hess_approx, hessp_approx, suffix="_approx"),
        bounds=bounds,
        precond=precond,
        metric=metric,
        metric_inverse=metric_inverse,
        near_nullspace=near_nullspace,
        linear_solver=linear_solver,
        seed=seed,
        comm=comm,
        petsc_prefix=petsc_prefix,
    )
    with inverse.in_use():
        inverse.prepare(rank)
    return Covariance(inverse, has_metric=metric is not None and inverse.H.matrix is None)


def refuse_constraints(constraints: Any, name: str) -> None:
    if listed(constraints):
        raise ValueError(
            f"{name} honours bounds, but not general constraints. Eliminate them, or replace each active one "
            "by a stiff quadratic penalty in f."
        )


def solve_with_hessian(x: Vector, b: Vector, arguments: dict[str, Any]) -> Vector:
    """H⁻¹b with the true Hessian, given the `arguments` of the run of `minimize` that has found x."""
    given = {
        name: arguments.get(name, p.default) for name, p in inspect.signature(covariance).parameters.items()
    }
    true = Source(*(given.pop(name) for name in ("hess", "hessp", "hess_sparsity")))
    for name in ("x", "hess_approx", "hessp_approx", "rank", "constraints"):
        del given[name]
    inverse = _inverse(x=x, true=true, approximate=Source(None, None), **given)
    with inverse.in_use():
        return inverse.solve_once(b)


def _inverse(fun: Callable[..., Any], x: Any, args: Any, **given: Any) -> "Inverse":
    from .._covariance.inverse import Inverse
    from .problem import open_problem, require_within_bounds

    def options() -> Options:
        return read_options("adaptive", None, None, None, None, None, None)

    with open_problem(fun, x, args, options, kept=Kept(), **given) as problem:
        require_within_bounds(problem, x)
        return Inverse(problem)
