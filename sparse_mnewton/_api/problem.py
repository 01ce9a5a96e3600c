"""From the arguments of a public function to the problem that the method works on."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from .._base.box import Box
from .._base.inputs import start_vector
from .._base.meter import Meter
from .._base.mpi import open_space
from .._base.space import Space, running
from .._base.timing import Timings
from .._base.types import Vector
from .._method import parameters
from .._method.options import Options
from .._method.problem import Problem
from .._problem.hessian import Hessians, Source
from .._problem.metric import read_metric
from .._problem.objective import Objective
from .arguments import check_callables, read_costs, read_solver, seed_value
from .bounds import read_bounds
from .kept import Kept


@contextmanager
def open_problem(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    read_options: Callable[[], Options],
    *,
    jac: Callable[..., Any] | bool | None,
    true: Source,
    approximate: Source,
    bounds: Any,
    precond: Any,
    metric: Any,
    metric_inverse: Any,
    near_nullspace: Any,
    linear_solver: str,
    seed: int | None,
    comm: Any,
    petsc_prefix: str,
    callback: Callable[..., Any] | None = None,
    costs: Any = None,
    kept: Kept | None = None,
    checkpoint: object = None,
    constraints: object = None,
) -> Iterator[Problem]:
    """Check the arguments, and evaluate f and g at the start. Bad input on one rank raises on all.

    `kept` is what earlier runs have set up. It is emptied unless it fits, and takes what this run sets up.
    """
    args = args if isinstance(args, tuple) else (args,)
    with open_space(comm, keeps_objects=kept is not None) as space:
        with space.comm.together():
            check_callables(fun, jac, true, approximate, callback)
            x, seed = start_vector(x0), seed_value(seed)
            options, seconds = read_options(), read_costs(costs, fun)
            box = None if bounds is None else read_bounds(bounds, x.size)
            solver = read_solver(
                linear_solver,
                precond,
                near_nullspace,
                petsc_prefix,
                x.size,
                approximate.is_given,
            )
            if space.comm.distributed and true.sparsity is not None:
                raise ValueError("hess_sparsity does not work with comm. Give hess or hessp, or neither.")
            if metric is None and metric_inverse is not None:
                raise ValueError(
                    "metric_inverse needs metric too. To precondition CG alone, pass it as precond."
                )
        local = {
            "hess": true.hess,
            "hessp": true.hessp,
            "hess_approx": approximate.hess,
            "hessp_approx": approximate.hessp,
            "metric": metric,
            "metric_inverse": metric_inverse,
            "bounds": bounds,
            "constraints": constraints,
            "precond": precond,
            "near_nullspace": near_nullspace,
            "hess_sparsity": true.sparsity,
            "warm_start": kept,
            "checkpoint": checkpoint,
        }
        absent = {name: value is None for name, value in local.items()}
        space.comm.require_same(
            vars(options)
            | {"max_time": None, "linear_solver": linear_solver, "petsc_prefix": petsc_prefix}
            | {"costs": sorted(costs) if isinstance(costs, Mapping) else costs}
            | absent
        )
        space.allocate(x.size, seed)
        if space.n == 0:
            raise ValueError("x0 is empty. It needs at least one entry.")
        x = x if box is None else _confine(space, box, x, options)
        space.max_step = options.max_step
        space.clock.deadline = space.clock.started + options.max_time
        kept = kept or Kept()
        kept.keep_if_fitting(
            (
                x.size,
                comm,
                absent | {"bounds": None, "checkpoint": None},
                linear_solver,
                petsc_prefix,
                options.bounds_eigenvalues,
            ),
            space,
        )
        if metric is not None:
            space.metric = kept.metric = read_metric(metric, space, metric_inverse, kept.metric)
        if true.sparsity is not None:
            from .._problem.sparsity import SparsityPattern

            kept.sparsity = SparsityPattern(true.sparsity, space.n, kept.sparsity)
            true = replace(true, sparsity=kept.sparsity)

        timings = Timings()
        space.meter = Meter(space.comm, options.max_evaluations, seconds)
        objective = Objective(fun, jac, args, space, timings, space.meter)
        hessians = partial(Hessians, objective, args=args, space=space, dense=solver.prefers_dense(space))
        uses_approximate = approximate.is_given and not (options.bounds_eigenvalues and true.is_given)
        given = hessians(true), hessians(approximate) if uses_approximate else None
        try:
            with running(space):
                start = objective.start(x)
                objective.require_same_value()
                yield Problem(
                    start, objective, *given, space, box, options, solver, parameters.DEFAULT, timings
                )
        finally:
            space.final_checks.clear()
            # A warm start keeps the space, but must not keep the user's costs.
            space.meter = Meter(space.comm)


def require_within_bounds(problem: Problem, x: Any) -> None:
    """For a function that judges x itself, which must therefore not have been moved."""
    if problem.space.anywhere(problem.start.x != start_vector(x)):
        raise ValueError("x lies outside the bounds. Move it onto them first, as numpy.clip does.")


def _confine(space: Space, box: Box, x: Vector, options: Options) -> Vector:
    """Give the space the bounds, if any of them is finite, and return the start within them."""
    if not space.anywhere(box.fixed | box.limited):
        return x
    if options.rule == "paper":
        raise ValueError('rule="paper" is for unconstrained problems. Use the default rule with bounds.')
    space.box, space.has_limits = box, space.anywhere(box.limited)
    return box.clip(x)
