"""What the linear solvers share: the system (H + μM) d = b, and the ways to answer it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._base.derived import metric_on_face, plus_diagonal
from .._base.operator import Operator
from .._base.space import Space
from .._base.types import LinearMap, Vector
from .cholesky import Factor
from .costs import Costs
from .journal import Journal

Record = Callable[[Vector, Vector], None]


class Indefinite(Exception):
    """H + μM has proved not to be positive definite, with a vector that shows it where there is one."""

    def __init__(self, vector: Vector | None = None) -> None:
        super().__init__("the shifted Hessian is not positive definite")
        self.vector = vector


@dataclass
class Tally:
    """The work of the linear solvers."""

    factorisations: int = 0  # that were begun
    failures: int = 0  # those of them that met an indefinite matrix
    hierarchies: int = 0  # of multigrid, or PETSc's preconditioners
    cost: float = 0.0  # of the factors, hierarchies and cycles, in the unit of `Costs`

    @contextmanager
    def counting(self) -> Iterator[None]:
        self.factorisations += 1
        try:
            yield
        except Indefinite:
            self.failures += 1
            raise


@dataclass(frozen=True)
class System:
    """H + μM, which is the paper's B = γM + (1 − γ)H divided by 1 − γ."""

    space: Space
    hessian: Operator
    shift: float
    x: Vector  # where H was evaluated
    condition: float = 1.0  # as far as the eigen stage knows it: a lower bound
    tally: Tally = field(default_factory=Tally)
    known_costs: Costs | None = None
    precondition: LinearMap | None = None  # for CG, in place of its own choice
    record: Record | None = None  # CG shows it each direction p with its product Hp.
    journal: Journal | None = None  # CG keeps its iterate there.

    @cached_property
    def costs(self) -> Costs:
        return self.known_costs or Costs.of(self.hessian, self.space)

    def assembled(self) -> Any:
        """H + μM as CSR, not to be written to."""
        H = self.hessian.matrix
        H = H if sparse.issparse(H) else sparse.csr_array(H)
        if self.shift == 0:
            return H
        metric = self.space.metric
        if metric and metric.diagonal is not None:
            return sparse.csr_array(plus_diagonal(self.hessian, self.shift * metric.diagonal).matrix)
        return H + self.shift * (
            metric_on_face(self.space).matrix if metric else sparse.eye_array(H.shape[0], format="csr")
        )

    def diagonal(self) -> Vector:
        metric = self.space.metric
        if self.shift == 0:
            return self.hessian.diagonal
        return self.hessian.diagonal + self.shift * (metric.matrix.diagonal() if metric else 1.0)

    def require_positive_diagonal(self) -> None:
        diagonal = self.diagonal()
        if diagonal.min() <= 0:
            raise Indefinite((diagonal <= 0) * self.space.random())

    def require_positive_along(self, v: Vector) -> None:
        vHv, vMv = self.space.dots((v, self.hessian(v)), (v, self.space.mass(v)))
        if vHv + self.shift * vMv < 0:
            raise Indefinite(v.copy())

    @property
    def has_entries(self) -> bool:
        matrices = [self.hessian.matrix] + ([self.space.metric.matrix] if self.space.metric else [])
        return all(sparse.issparse(matrix) or isinstance(matrix, np.ndarray) for matrix in matrices)


@dataclass(frozen=True)
class SolveTolerances:
    """When an iterative solver may stop."""

    tol: float  # the relative residual
    radius: float = math.inf  # or once an entry of the solution is this large


@dataclass(frozen=True)
class Solution:
    vector: Vector
    residual: float = 0.0  # relative
    spectrum: tuple[float, float] | None = None  # values inside that of (H, M), met on the way
    cut: bool = False  # whether it stopped at the radius
    finished: bool = True  # False if it ran out of iterations too far from the tolerance
    definite: bool = False  # whether a factorisation has proved the system positive definite


class LinearSolver(ABC):
    name: str
    inverse: LinearMap | None = None  # the last system's factor or multigrid cycle, if it has one
    inverse_cost = setup_cost = 0.0  # of applying that, and of factorising a new system

    @abstractmethod
    def solve(self, system: System, b: Vector, wanted: SolveTolerances) -> Solution:
        """Solve to the tolerance, or as near as bounded work gets. May raise Indefinite."""

    @abstractmethod
    def certify(self, system: System, effort: int) -> Solution | None:
        """Raise Indefinite unless the system appears positive definite, within `effort` iterations."""

    def prepare(self, hessian: Operator, space: Space) -> None:  # noqa: B027
        """See the Hessian before the eigen stage does."""

    def expire(self) -> None:  # noqa: B027
        """Let the next solve build a new hierarchy, however well the last one seems to serve."""

    def close(self) -> None:  # noqa: B027
        """Free what the garbage collector must not be left to free."""


class Dispatcher(LinearSolver):
    """A solver that hands each system to another, and answers for the one that it used last."""

    current: LinearSolver

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.current.name

    @property
    def inverse(self) -> LinearMap | None:  # type: ignore[override]
        return self.current.inverse

    @property
    def inverse_cost(self) -> float:  # type: ignore[override]
        return self.current.inverse_cost

    @property
    def setup_cost(self) -> float:  # type: ignore[override]
        return self.current.setup_cost

    def expire(self) -> None:
        self.current.expire()


class DirectSolver(LinearSolver):
    """A Cholesky factorisation of every system. That it succeeds proves definiteness."""

    @abstractmethod
    def factorise(self, system: System) -> Factor:
        """The inverse of the system. It may replace, and so spoil, the one returned before."""

    @abstractmethod
    def _effort(self, system: System) -> tuple[float, float]:
        """The costs of a factorisation and of a solve."""

    def refresh(self, system: System) -> LinearMap:
        self.inverse = None
        system.space.clock.poll()
        try:
            with system.tally.counting():
                self.inverse = self.factorise(system)
        finally:
            self.setup_cost, self.inverse_cost = self._effort(system)
            system.tally.cost += self.setup_cost + self.inverse_cost
        return self.inverse

    def solve(self, system: System, b: Vector, wanted: SolveTolerances) -> Solution:
        return Solution(self.refresh(system)(b), definite=True)

    def certify(self, system: System, effort: int) -> Solution | None:
        self.refresh(system)
        return None
