"""The adjoint method at one solution (u, m) of the state equation, with L = J + pᵀR."""

from functools import cached_property, partial

from ..._base.types import Vector
from .curvature import PairMap, from_blocks, from_differences
from .linear import Factor, Factorizer
from .model import Matrix, Model, Pair


class Point:
    """Each quantity is computed when first needed, and then kept."""

    def __init__(self, model: Model, factorize: Factorizer, u: Vector, m: Vector, newton: Factor) -> None:
        self.u, self.m = u, m
        self._model, self._factorize = model, factorize
        self._newton: Factor | None = newton  # held so that `factor` finds it, if R_u has not changed

    @cached_property
    def value(self) -> float:
        return self._model.J(self.u, self.m)

    @cached_property
    def factor(self) -> Factor:
        factor = self._factorize(self._model.R_u(self.u, self.m))
        self._newton = None
        return factor

    @cached_property
    def gradient(self) -> Vector:
        return self._dJ[1] + self._R_m.T @ self._p

    def hessp(self, dm: Vector, gauss_newton: bool) -> Vector:
        du = -self.factor.solve(self._R_m @ dm)  # incremental state
        L_u, L_m = self._d2J(du, dm)
        if not gauss_newton:
            pR_u, pR_m = self._d2pR(du, dm)
            L_u, L_m = L_u + pR_u, L_m + pR_m
        dp = -self.factor.solve_transposed(L_u)  # incremental adjoint
        return L_m + self._R_m.T @ dp

    @cached_property
    def _p(self) -> Vector:
        return -self.factor.solve_adjoint(self._dJ[0])

    @cached_property
    def _dJ(self) -> Pair:
        return self._model.dJ(self.u, self.m)

    @cached_property
    def _R_m(self) -> Matrix:
        return self._model.R_m(self.u, self.m)

    @cached_property
    def _d2J(self) -> PairMap:
        if self._model.objective_hessian is None:
            return from_differences(self._model.dJ, self.u, self.m)
        return from_blocks(self._model.d2J(self.u, self.m))

    @cached_property
    def _d2pR(self) -> PairMap:
        if self._model.residual_hessian is None:
            return from_differences(partial(self._model.dpR, p=self._p), self.u, self.m)
        return from_blocks(self._model.d2pR(self.u, self.m, self._p))
