"""The loop over sizes and settings."""

import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Real
from typing import Any

from .isolation import Aborted, run_isolated
from .measure import Run, Setting, measure
from .report import ScalingStudy


def scaling_study(
    problem: Callable[[int], Any],
    sizes: Iterable[float],
    settings: Mapping[str, Setting] | None = None,
    *,
    timeout: float | None = None,
    max_memory: float | None = None,
    csv: str | os.PathLike[str] | None = None,
    verbose: bool = True,
) -> ScalingStudy:
    """Measure how the time and memory of `minimize` grow with the size of a problem.

    Each run has a new process. One that raises, crashes or passes a limit is recorded, and the study
    goes on. Imports, loading compiled kernels and building the problem are not timed.

    Parameters
    ----------
    problem : callable
        ``problem(size)`` returns a dict of arguments for `minimize`, or an object with the attributes
        ``fun`` and ``x0`` and any of ``args``, ``jac``, ``hess``, ``hessp``, ``hess_sparsity``,
        ``hess_approx``, ``hessp_approx``, ``bounds``, ``precond``, ``metric``, ``metric_inverse``
        and ``near_nullspace``. Given both ``hess`` and ``hessp``, ``hess`` is used.
        Lambdas, closures and functions defined in a notebook all work.
    sizes : iterable of int
        The arguments for `problem`, which are run in increasing order. They need not be numbers of
        unknowns: plots and exponents go by the length of ``x0``.
    settings : dict, optional
        The settings to compare, by name. Each is a dict of arguments for `minimize` that override
        the problem's, or a function that returns one from ``problem(size)``. ``{"hess": None}`` leaves
        only Hessian-vector products. By default there is one setting, with no options.
    timeout : float, optional
        Seconds after which a solve is killed. Setting it up may take as long again, or two minutes if
        that is more.
    max_memory : float, optional
        Resident bytes above which a run is killed. Linux only.
    csv : path, optional
        A file that is rewritten after every run, so that an interrupted study keeps its results.
    verbose : bool
        Print a line for each run.

    Returns
    -------
    ScalingStudy
        The runs, with methods for a table, a CSV file, a plot and the fitted exponents.

    Examples
    --------
    >>> import numpy as np
    >>> def problem(n):
    ...     return dict(fun=lambda x: np.cosh(x).sum(), x0=np.linspace(-1, 2, n), jac=np.sinh)
    >>> study = scaling_study(problem, [10, 100], verbose=False)
    >>> [(run.n, run.status) for run in study.runs]
    [(10, 'solved'), (100, 'solved')]
    """
    settings = {"default": {}} if settings is None else settings
    _check(problem, settings, timeout=timeout, max_memory=max_memory)
    plan = [(size, name) for size in _whole_numbers(sizes) for name in settings]
    study = ScalingStudy([])
    if csv is not None:
        study.to_csv(csv)  # a bad path fails now rather than after the first run
    for count, (size, name) in enumerate(plan, 1):
        if verbose:
            print(f"[{count}/{len(plan)}] {name}, size {size:,}: ", end="", flush=True)
        try:
            run = run_isolated(partial(measure, problem, size, name, settings[name]), timeout, max_memory)
        except Aborted as failure:
            run = Run(name, size, failure.status, failure.message)
        study.runs.append(run)
        if verbose:
            detail = f"{run.value('total'):.3g} s" if run.status == "solved" else run.message
            print(f"{run.status}, {detail}", flush=True)
        if csv is not None:
            study.to_csv(csv)
    return study


def _check(problem: object, settings: object, **limits: float | None) -> None:
    if not callable(problem):
        raise TypeError("problem must be a function of the size that builds the problem, not a problem.")
    if not (
        isinstance(settings, Mapping)
        and settings
        and all(isinstance(setting, Mapping) or callable(setting) for setting in settings.values())
    ):
        raise TypeError('settings must map names to options, as in {"cg": {"linear_solver": "cg"}}.')
    for name, limit in limits.items():
        if limit is not None and not (isinstance(limit, Real) and limit > 0):
            raise ValueError(f"{name} must be a positive number or None, not {limit!r}.")


def _whole_numbers(sizes: Iterable[Any]) -> list[int]:
    values: list[Any] = list(sizes) if isinstance(sizes, Iterable) else []
    if not values or not all(isinstance(size, Real) and 1 <= float(size) < float("inf") for size in values):
        raise ValueError(f"sizes must be a list of positive numbers, such as [1000, 10_000], not {sizes!r}.")
    return sorted({round(float(size)) for size in values})
