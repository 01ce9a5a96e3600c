"""The public face of the adjoint method, and its memory of recent points."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..._api.covariance import covariance
from ..._base.inputs import start_vector
from ..._base.types import Vector
from .arguments import Arguments
from .linear import Factorizer, Solver, StateSolveError
from .model import Blocks, Matrix, Model, Pair, own_vector
from .point import Point
from .state import solve_state

if TYPE_CHECKING:
    from ..._covariance.operator import Covariance

# Typical costs of a sparse factor on a mesh in the plane. Only their ratios matter much.
# For each unknown of the state; and the size that a call's overhead equals.
_SOLVE_SECONDS, _OVERHEAD = 2e-7, 5000
_FACTORISATION = 15  # solves


class ReducedProblem:
    """Turn "minimise J(u, m) subject to R(u, m) = 0" into `fun`, `jac` and `hessp` of m alone.

    The state u(m) comes from a damped Newton iteration, started from a recent solution, and the
    derivatives of J(u(m), m) from the adjoint method. The adjoint and all Hessian products at a
    point share one factorisation, and so does the state if R is linear in u.

    Parameters
    ----------
    objective : callable
        ``objective(u, m)`` returns J.
    gradient : callable
        ``gradient(u, m)`` returns the partial derivatives ``(dJ/du, dJ/dm)``.
    residual : callable
        ``residual(u, m)`` returns R, of the same length as u.
    state_jacobian, parameter_jacobian : callable or matrix
        dR/du and dR/dm: functions of ``(u, m)``, or the matrices themselves if constant. A matrix
        may be sparse, dense, or a `LinearOperator` with `matvec` and `rmatvec`.
    u0 : array_like
        The first guess of the state.
    objective_hessian : callable or tuple, optional
        The second derivatives ``(uu, um, mm)`` of J, or a function of ``(u, m)`` that returns them.
        ``um`` has a row for each entry of u, and None stands for a zero block. By default they are
        differences of `gradient`.
    residual_hessian : callable or tuple, optional
        ``residual_hessian(u, m, p)`` returns the same three blocks for ``p @ R(u, m)``. By default
        they are differences of the two Jacobians, which are then evaluated at least four times
        for each product.
    solver : callable, optional
        ``solver(A)`` prepares to solve with the state Jacobian and returns ``solve(b)``, or the pair
        ``(solve, solve_transposed)``. If it returns only ``solve`` and A is not symmetric, it is also
        called on ``A.T``. It reports failure by RuntimeError, LinAlgError or NaN. The default is
        CHOLMOD if it is installed and A is symmetric positive definite, and otherwise SuperLU.
    args : tuple, optional
        Extra arguments for all of those functions but `solver`, after their own. Each method also takes
        ``*args``, which replace these. So ``minimize(problem.fun, m0, (weight,), ...)`` changes a weight
        without a new object.

    Attributes
    ----------
    pde_solves : int
        Linear solves with the state Jacobian or its transpose so far, Newton's included.
    factorizations : int
        Factorisations, or calls of `solver`, so far.

    Examples
    --------
    Find the source m that brings the solution of ``u + u**3 = m`` closest to 1:

    >>> import numpy as np
    >>> problem = ReducedProblem(
    ...     objective=lambda u, m: np.sum((u - 1) ** 2) / 2,
    ...     gradient=lambda u, m: (u - 1, np.zeros_like(m)),
    ...     residual=lambda u, m: u + u**3 - m,
    ...     state_jacobian=lambda u, m: np.diag(1 + 3 * u**2),
    ...     parameter_jacobian=-np.eye(2),
    ...     u0=np.zeros(2),
    ... )
    >>> problem.state([2.0, 10.0]).round(8)
    array([1., 2.])
    >>> problem.hessp([2.0, 2.0], [16.0, 32.0]).round(8)
    array([1., 2.])
    """

    def __init__(
        self,
        objective: Callable[..., float],
        gradient: Callable[..., Pair],
        residual: Callable[..., Vector],
        state_jacobian: Callable[..., Matrix] | Matrix,
        parameter_jacobian: Callable[..., Matrix] | Matrix,
        u0: ArrayLike,
        *,
        objective_hessian: Callable[..., Blocks] | Blocks | None = None,
        residual_hessian: Callable[..., Blocks] | Blocks | None = None,
        solver: Solver | None = None,
        args: Any = (),
    ) -> None:
        self._model = Model(
            objective, gradient, residual, state_jacobian, parameter_jacobian,
            objective_hessian, residual_hessian,
        )  # fmt: skip
        self._u0 = start_vector(u0, "u0")
        if self._u0.size == 0:
            raise ValueError("u0 is empty. It needs at least one entry.")
        self._factorize = Factorizer(self._u0.size, solver)
        # The last two points, and those of the last gradient and the last Hessian product:
        # however long a line search runs, the point it started from stays.
        self._kept: dict[str, Point] = {}
        self._states = self._state_solves = 0  # the states that were asked for, and their linear solves
        self._failed: tuple[Vector, str] | None = None
        self._default_args = args if isinstance(args, tuple) else (args,)
        self._arguments: Arguments | None = None  # The kept points are for these.
        self._outdated: list[Point] = []  # Points for other arguments still give a guess, and lend a factor.

    @property
    def pde_solves(self) -> int:
        return self._factorize.tally.solves

    @property
    def factorizations(self) -> int:
        return self._factorize.tally.factorizations

    def state(self, m: ArrayLike, *args: Any) -> Vector:
        """Return u(m), or raise a RuntimeError that says why it could not be found."""
        return self._at(m, args).u.copy()

    def fun(self, m: ArrayLike, *args: Any) -> float:
        """Return J(u(m), m), or inf if the state solve fails, so that a line search backs off."""
        try:
            return self._at(m, args).value
        except StateSolveError:
            return np.inf

    def jac(self, m: ArrayLike, *args: Any) -> Vector:
        """Return the gradient of `fun`, or NaNs if the state solve fails. Costs one adjoint solve."""
        try:
            point = self._kept["jac"] = self._at(m, args)
            return point.gradient.copy()
        except StateSolveError:
            return np.full(np.shape(m), np.nan)

    def hessp(self, m: ArrayLike, v: ArrayLike, *args: Any) -> Vector:
        """Return the Hessian of `fun` times v. Costs two solves."""
        return self._product(m, v, args, gauss_newton=False)

    def gauss_newton_hessp(self, m: ArrayLike, v: ArrayLike, *args: Any) -> Vector:
        """Return `hessp` without the second derivatives of R: positive semidefinite if J is convex."""
        return self._product(m, v, args, gauss_newton=True)

    def covariance(self, m: ArrayLike, args: Any = (), **options: Any) -> "Covariance":
        """The inverse of the Hessian of `fun` at m. The `options` are those of `covariance`.

        Pass the prior's precision as `metric`, and ``hessp=None`` to invert Gauss–Newton's Hessian.
        """
        options = {"jac": self.jac, "hessp": self.hessp, "hessp_approx": self.gauss_newton_hessp} | options
        return covariance(self.fun, m, args, **options)

    def _seconds_per_call(self) -> dict[str, float]:
        """For `minimize`. They are counted and not timed, so that a run repeats exactly."""
        solve = _SOLVE_SECONDS * max(self._u0.size, _OVERHEAD)
        state = (self._state_solves + _FACTORISATION * self.factorizations) / max(self._states, 1)
        return {"fun": solve * max(state, 1), "jac": solve, "hessp": 2 * solve}

    def _product(self, m: ArrayLike, v: ArrayLike, args: tuple[Any, ...], gauss_newton: bool) -> Vector:
        point = self._kept["hessp"] = self._at(m, args)
        return point.hessp(own_vector(v, point.m.size, "v"), gauss_newton)

    def _at(self, parameter: ArrayLike, args: tuple[Any, ...]) -> Point:
        known, args = [*self._kept.values(), *self._outdated], args or self._default_args
        m = own_vector(parameter, known[0].m.size if known else np.size(parameter), "m")
        if not (self._arguments and self._arguments.hold_for(args)):
            self._arguments = Arguments(args)
            self._model = replace(self._model, args=self._arguments.values)
            self._kept, self._outdated, self._failed = {}, known, None
        del known
        last = self._kept.get("last")
        point = next((p for p in self._kept.values() if np.array_equal(p.m, m)), None) or self._solve(m)
        if last and last is not point:
            self._kept["previous"] = last
        self._kept["last"], self._outdated = point, []
        return point

    def _solve(self, m: Vector) -> Point:
        if self._failed is None or not np.array_equal(self._failed[0], m, equal_nan=True):
            try:
                with np.errstate(all="ignore"):  # overflow at a trial point is an ordinary failure
                    known = [*self._kept.values(), *self._outdated]
                    nearest = min(known, key=lambda p: np.linalg.norm(p.m - m), default=None)
                    guess = nearest.u if nearest else self._u0
                    before = self.pde_solves
                    u, factor = solve_state(self._model, self._factorize, guess, m)
                self._states += 1
                self._state_solves += self.pde_solves - before
                return Point(self._model, self._factorize, u, m, factor)
            except StateSolveError as error:
                self._failed = m, f"the state equation could not be solved: {error}"
        raise StateSolveError(self._failed[1])
