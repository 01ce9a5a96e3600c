"""The public `minimize`."""

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from .._base.space import RUNNING
from .._constraints.reading import listed
from .._method.options import Options
from .._problem.hessian import Source
from .arguments import read_options, read_path
from .warm_start import WarmStart, borrowed

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def minimize(
    fun: Callable[..., Any],
    x0: Any,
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
    rule: str = "adaptive",
    linear_solver: str = "auto",
    gtol: float | None = None,
    xtol: float = 1e-5,
    ftol: float | None = None,
    maxiter: int | None = None,
    max_time: float | None = None,
    max_evaluations: int | None = None,
    max_step: float | None = None,
    check_curvature: bool = True,
    costs: Mapping[str, float] | str | None = None,
    min_eigenvalue: float | None = None,
    max_condition: float | None = None,
    callback: Callable[..., Any] | None = None,
    verbose: bool = False,
    warm_start: WarmStart | None = None,
    checkpoint: "str | os.PathLike[str] | None" = None,
    seed: int | None = 0,
    comm: Any = None,
    petsc_prefix: str = "mnewton_",
) -> "OptimizeResult":
    """Minimise a smooth function by Yang's modified Newton method.

    A Newton step solves ``(γI + (1 − γ)H) d = −g``, with γ chosen from the extreme eigenvalues of H.
    Between two such steps, L-BFGS steps are taken for as long as they gain more for their cost.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns the objective. Outside its domain it may return NaN or infinity.
    x0 : array_like
        The start: real, finite and one-dimensional.
    args : tuple
        Extra arguments for `fun`, `jac` and the Hessians' functions.
    jac : callable or True
        ``jac(x, *args)`` returns the gradient. True means that `fun` returns ``(f, gradient)``.
    hess : callable, optional
        ``hess(x, *args)`` returns the whole symmetric Hessian: any sparse matrix or array, a
        LinearOperator, a dense array or a PETSc Mat.
    hessp : callable, optional
        ``hessp(x, v, *args)`` returns the Hessian times v, and is used when there is no `hess`. With
        neither, products come from differences of the gradient.
    hess_sparsity : sparse matrix or array, optional
        The Hessian's pattern, from which the matrix is built with a few products.
    hess_approx, hessp_approx : callable, optional
        A positive semidefinite approximation, such as Gauss–Newton's, in the forms of `hess` and `hessp`.
        With the true Hessian too, each is used where it pays, and the true one judges curvature. Alone, it
        serves as the Hessian, and the message says that curvature was not tested.
    bounds : scipy.optimize.Bounds, or a sequence of (low, high), optional
        Limits on the unknowns, with None or infinity for none. No function is called outside them, and a
        start outside is moved onto them. Equal bounds fix an unknown. `gtol` then bounds the projected
        gradient.
    constraints : LinearConstraint, NonlinearConstraint or dict, or a list of them, optional
        Equalities, inequalities and ranges, in SciPy's forms. A Jacobian is required, as a sparse matrix, an
        array or a LinearOperator. A missing Hessian comes from its differences. The start need not be
        feasible. `gtol` then bounds the gradient of the Lagrangian.
    precond : matrix, LinearOperator, PETSc PC or KSP, or callable, optional
        An SPD approximation of the inverse Hessian, or ``precond(x, shift)`` that returns one for
        ``H + shift * I`` (``H + shift * M`` under a metric). It selects CG.
    metric : sparse matrix, LinearOperator, array or PETSc Mat, optional
        An SPD matrix M, such as a mass matrix, to take the place of I. The gradient is then measured in
        the M⁻¹ norm, and M is the default preconditioner.
    metric_inverse : matrix, LinearOperator, or PETSc KSP or PC, optional
        Applies M⁻¹, which is then never solved for. It needs `metric`.
    near_nullspace : array of shape (n, k) or PETSc NullSpace, optional
        Modes of little energy for multigrid, such as the rigid-body modes of elasticity.
    rule : {"adaptive", "paper"}
        How γ is chosen. ``"paper"`` is the published algorithm, which is slow on large nonconvex problems.
    linear_solver : {"auto", "cholmod", "superlu", "dense", "cg", "amg"}
        ``"auto"`` goes by predicted cost, and may change its mind during a run.
    gtol : float, optional
        Stop once ``max|g| ≤ gtol``. The default test does not depend on units: an accurate Newton step is
        negligible, and the slope changes sign beyond it.
    xtol : float
        The default test's tolerance: the fraction of an unknown's size that is negligible. The run takes the
        step that has passed, so its error is usually far smaller. It has no effect beside `gtol`.
    ftol : float, optional
        Also stop once two iterations in a row each lower f by no more than ``ftol * |f|``. That is no
        success, and has the status ``F_SETTLED``.
    maxiter : int, optional
        The default is 10,000. An iteration is one step, with a bounded group of quasi-Newton steps after it.
    max_time : float, optional
        Seconds. One call of your function, one factorisation or one multigrid set-up is never cut short.
    max_evaluations : int, optional
        A limit on the calls of `fun`, `jac` and the Hessians' products together, which is never passed. With
        ``jac=True`` a call counts as two. The status is then ``EVALUATION_LIMIT``.
    max_step : float, optional
        No trial moves an unknown further than this in one step. Use it where a long move could pass through
        a thin barrier, as between ions, or leave the range in which a model is valid.
    check_curvature : bool
        False skips the final search for negative curvature, so that a saddle may pass. The message says so.
    costs : dict or "measure", optional
        The seconds that one call of ``"fun"``, ``"jac"``, ``"hessp"`` and ``"hess"`` takes; any may be left
        out. They decide how a run shares its work between quasi-Newton and Newton steps, and how
        much it remembers. ``"measure"`` times the calls, and is the only way in which the clock can change
        a run. The functions of a `ReducedProblem` bring their own costs.
    min_eigenvalue, max_condition : float, optional
        The paper's δ and Δ: bounds on the modified Hessian, 1e-8 and 1e12 under ``rule="paper"``. Giving
        either makes every step a plain one, from converged eigenvalues.
    callback : callable, optional
        ``callback(xk)`` or ``callback(intermediate_result)``, after each iteration. It may raise
        StopIteration.
    verbose : bool
        Print a row for each iteration. The logger ``"sparse_mnewton"`` gets the same rows at level INFO.
        A long iteration also shows a line every few seconds.
    warm_start : WarmStart, optional
        Holds what the runs that are given it have learned, which makes a sequence of related solves faster.
    checkpoint : path, optional
        A file in which the run is saved as it goes, at its end, and on SIGTERM. If the file exists, the run
        goes on from there. The limits then apply to each call, while the result counts all of them.
    seed : int or None
        For the random vectors. The same input and seed give the same run.
    comm : mpi4py communicator, optional
        All vectors are then this rank's slices, and `fun` returns the global value.
    petsc_prefix : str
        The PETSc options prefix of the KSP that is used when `hess` returns a Mat.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With ``x fun jac success status message nit nfev njev``; ``curvature``, the evidence that x is
        no saddle: "proved", "likely", "incomplete" if the search was cut short, or "untested";
        ``nhev`` (Hessians evaluated) and ``nhessp``
        (products); ``factorizations`` of the modified Hessian, of which ``failed_factorizations`` found it
        indefinite; ``lambda_min`` and ``lambda_max`` (estimates from inside the last Hessian's spectrum);
        ``linear_solver`` (the last used); ``timings`` (seconds by stage); and ``history``, a dict for each
        iteration, with ``fun`` and ``gnorm`` after the step, the ``evaluations`` (as `max_evaluations` counts
        them) and ``seconds`` so far, and the ``kind gamma shift step lambda_min
        lambda_max linear_solver`` of the step that made it.
        With `bounds`, also ``active_mask`` (−1 on a lower bound, 1 on an upper,
        else 0) and ``multipliers`` (the gradient of the Lagrangian where a bound is active, else 0).
        With `constraints`, also ``constraint_multipliers``, an array y for each, such that g + ΣJᵀy vanishes
        on the free unknowns, and ``constraint_violation``, the largest. The history has ``violation`` and
        ``barrier`` too, and the eigenvalues are NaN.

    Notes
    -----
    Ctrl-C returns the best point so far. An exception in your function propagates, and carries the best
    point as its attribute ``partial_result``.

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der, rosen_hess
    >>> result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, hess=rosen_hess)
    >>> result.success, result.x.round(6).tolist()
    (True, [1.0, 1.0])
    """
    # These import scipy.optimize, which is slow to load and in turn loads scikit-sparse.
    from .._constraints.loop import ConstrainedRun
    from .._constraints.rows import Rows
    from .._method.history import History
    from .._method.loop import Run
    from .problem import open_problem

    def options() -> Options:
        read = read_options(
            rule,
            gtol,
            ftol,
            maxiter,
            max_time,
            min_eigenvalue,
            max_condition,
            max_evaluations,
            check_curvature,
            max_step,
            xtol,
        )
        if read.xtol >= 1:
            raise ValueError(f"xtol is a fraction of an unknown's size, and must be below 1, not {xtol}.")
        if not isinstance(warm_start, WarmStart | None):
            raise TypeError(f"warm_start must be a WarmStart(), not {warm_start!r}.")
        read_path(checkpoint)
        return read

    is_nested, constraints = RUNNING.get() is not None, listed(constraints)
    with (
        borrowed(warm_start) as kept,
        open_problem(
            fun,
            x0,
            args,
            options,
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
            callback=callback,
            costs=costs,
            kept=kept,
            checkpoint=checkpoint,
            constraints=constraints or None,
        ) as problem,
    ):
        history = History(problem.space, callback, verbose)
        setting = problem, history, kept.inheritance if kept else None, read_path(checkpoint)
        run = ConstrainedRun(*setting, Rows(constraints, problem)) if constraints else Run(*setting)
        # Ctrl-C must reach an outer run, and must not end one rank alone.
        result = run.result(may_catch_interrupt=not (is_nested or problem.space.comm.distributed))
        history.say(result.message)
        return result
