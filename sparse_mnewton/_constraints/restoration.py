"""Where the Newton steps fail, the method without constraints minimises the violation within the bounds."""

from contextlib import closing
from dataclasses import replace
from typing import Any

from scipy.sparse.linalg import LinearOperator

from .._base.status import Stop
from .._base.types import Vector
from .._direction.modes import NearNullspace
from .._direction.stage import SolverChoice
from .._method.options import DEFAULT_XTOL
from .._method.step import initial_state, step
from .._method.workspace import Workspace
from .._problem.hessian import Hessians, Source
from .._problem.objective import Objective
from .iterate import Program
from .jacobian import Jacobian

_ITERATIONS = 500  # A restoration that takes more is following a valley to nowhere.


class _Violation:
    """½‖weights · excess‖², with its derivatives."""

    def __init__(self, program: Program, weights: Vector) -> None:
        self._program, self._squares = program, weights**2
        self._x: Vector | None = None
        self._J: Jacobian | None = None

    def _excess(self, x: Vector) -> Vector:
        rows = self._program.rows
        if self._x is None or self._program.space.anywhere(x != self._x):
            self._x, self._values, self._J = x.copy(), rows.values(x), None
        return rows.excess(self._values)

    def _jacobian(self, x: Vector) -> Jacobian:
        self._excess(x)
        self._J = self._J or self._program.rows.jacobian(x)
        return self._J

    def fun(self, x: Vector) -> float:
        return float(self._squares @ self._excess(x) ** 2) / 2

    def jac(self, x: Vector) -> Vector:
        return self._jacobian(x).transposed(self._squares * self._excess(x))

    def gauss_newton(self, x: Vector, W: Any = None) -> Any:
        J, weights = (
            self._jacobian(x),
            self._squares * ((self._excess(x) != 0) | self._program.rows.is_equality),
        )
        if J.short_rows.size == J.count and not (W and W.parts):
            return J.gram(weights) if W is None or W.entries is None else J.gram(weights) + W.entries

        def product(v: Vector) -> Vector:
            return J.transposed(weights * J(v.ravel())) + (W(v.ravel()) if W else 0.0)

        return LinearOperator((x.size, x.size), product, dtype=float)

    def hess(self, x: Vector) -> Any:
        W = self._program.lagrangians.at(x, self._jacobian(x), self._squares * self._excess(x), None)
        return self.gauss_newton(x, W)


def restored(program: Program, x: Vector, weights: Vector, gain: float) -> tuple[Vector, Stop | None]:
    """A point whose violation is that fraction of x's, or else the last one, with the reason."""
    outer, violation = program.problem, _Violation(program, weights)
    space = outer.space.plain()
    objective = Objective(violation.fun, violation.jac, (), space, outer.timings)
    choice = SolverChoice("auto", None, NearNullspace(), outer.solver.petsc_prefix, True)
    sources = Source(violation.hess, None), Source(violation.gauss_newton, None, suffix="_approx")
    true, approximate = (
        Hessians(objective, each, (), space, choice.prefers_dense(space)) for each in sources
    )
    for each in (true, approximate):
        each.hold_only_proved_rows()
    problem = replace(
        outer,
        start=objective.start(x),
        objective=objective,
        true=true,
        approximate=None if program.rows.is_linear else approximate,
        space=space,
        solver=choice,
        options=replace(
            outer.options,
            gtol=None,
            xtol=min(outer.options.xtol, DEFAULT_XTOL),
            ftol=None,
            maxiter=_ITERATIONS,
            check_curvature=True,
        ),
    )
    with closing(Workspace(problem)) as workspace:
        state = initial_state(problem, workspace, problem.start)
        while state.stop is None and state.point.f > gain**2 * problem.start.f:
            state = step(problem, workspace, state)
    return state.point.x, None if state.point.f <= gain**2 * problem.start.f else state.stop
