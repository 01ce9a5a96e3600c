"""Solves with the state Jacobian and its transpose: factorised once per matrix, and counted."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias
from weakref import WeakSet

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..._base.types import LinearMap, Vector
from .direct import DefaultSolver
from .model import Matrix, own_vector

Solver: TypeAlias = Callable[[Matrix], LinearMap | tuple[LinearMap, LinearMap]]

_ADJOINT_RESIDUAL = 1e-4  # relative. It allows a loose iterative solver, and catches a wrong transpose.
_PROBES = 3  # random vectors, so that no row's products are all small by chance
_ASYMMETRY = 1e-12  # of a row: what a different order of summation in the assembly may leave


class StateSolveError(RuntimeError):
    """The state equation could not be solved at this parameter."""


@dataclass
class Tally:
    solves: int = 0
    factorizations: int = 0


class Factor:
    """Solves with one matrix A."""

    def __init__(
        self, A: Matrix, image: Vector, symmetric: bool, solver: Solver | DefaultSolver, tally: Tally
    ):
        self.image = image
        self._A, self._symmetric, self._solver, self._tally = A, symmetric, solver, tally
        self._forward, self._given_backward = self._set_up(A)

    def solve(self, b: Vector) -> Vector:
        return self._apply(self._forward, b)

    def solve_transposed(self, b: Vector) -> Vector:
        return self._apply(self._backward, b)

    def solve_adjoint(self, b: Vector) -> Vector:
        """`solve_transposed`, verified: no Newton iteration makes up for a bad solver here."""
        x = self.solve_transposed(b)
        if not isinstance(self._solver, DefaultSolver):
            error, size = np.linalg.norm(self._A.T @ x - b), np.linalg.norm(b)
            if error > _ADJOINT_RESIDUAL * size:
                raise ValueError(
                    f"solver left a relative residual of {error / size:.1e} in the adjoint equation, so the "
                    "gradient would be wrong: tighten its tolerance, and check its transposed solve"
                )
        return x

    @cached_property
    def _backward(self) -> LinearMap:
        return self._given_backward or (self._forward if self._symmetric else self._set_up(self._A.T)[0])

    def _set_up(self, A: Matrix) -> tuple[LinearMap, LinearMap | None]:
        self._tally.factorizations += 1
        try:
            if isinstance(self._solver, DefaultSolver):
                return self._solver(A, self._symmetric)
            solves = self._solver(A if isinstance(A, LinearOperator) else A.tocsr(copy=True))
        except (RuntimeError, np.linalg.LinAlgError) as error:
            raise StateSolveError(f"state_jacobian could not be factorised ({error})") from error
        if callable(solves):
            return solves, None
        if isinstance(solves, tuple) and len(solves) == 2 and all(map(callable, solves)):
            return solves
        raise TypeError(f"solver must return solve or (solve, solve_transposed), not {type(solves).__name__}")

    def _apply(self, solve: LinearMap, b: Vector) -> Vector:
        self._tally.solves += 1
        try:
            x = solve(b.copy())
        except (RuntimeError, np.linalg.LinAlgError) as error:
            raise StateSolveError(f"a solve with state_jacobian failed ({error})") from error
        return own_vector(x, b.size, "the solution from solver")


class Factorizer:
    """Turns a matrix into a `Factor`, which is an old one if that matrix has one still in use.

    Matrices are told apart by their product with a random vector, which works for operators too.
    So an equation need not be declared linear, nor a Jacobian constant or symmetric.
    """

    def __init__(self, size: int, solver: Solver | None) -> None:
        if solver is not None and not callable(solver):
            raise TypeError(f"solver must be a function of the state Jacobian, not {type(solver).__name__}")
        self.tally = Tally()
        self._solver = DefaultSolver() if solver is None else solver
        self._probes = np.random.default_rng(0).standard_normal((_PROBES, size))
        self._in_use: WeakSet[Factor] = WeakSet()

    def __call__(self, A: Matrix) -> Factor:
        if isinstance(self._solver, DefaultSolver) and isinstance(A, LinearOperator):
            raise TypeError("a LinearOperator cannot be factorised: with such a state_jacobian, pass solver=")
        image = np.array(A @ self._probes[0])
        if not np.isfinite(image).all():
            raise StateSolveError("state_jacobian is not finite")
        for factor in self._in_use:
            if np.array_equal(factor.image, image):
                return factor
        factor = Factor(A, image, self._is_symmetric(A), self._solver, self.tally)
        self._in_use.add(factor)
        return factor

    def _is_symmetric(self, A: Matrix) -> bool:
        """Compare row by row, so that a few huge rows (penalised boundary values) hide nothing."""
        right = np.array([np.array(A @ z) for z in self._probes])
        left = np.array([np.array(A.T @ z) for z in self._probes])
        return bool(np.all(abs(right - left) <= _ASYMMETRY * abs(right).max(axis=0)))
