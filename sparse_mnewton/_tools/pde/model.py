"""The user's J, R and their derivatives: checked, and copied on the way in and on the way out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..._base.inputs import as_operator, as_vector
from ..._base.types import Vector

Matrix: TypeAlias = Any  # sparse, dense or a LinearOperator
Pair: TypeAlias = tuple[Vector, Vector]  # a part for u and a part for m
Blocks: TypeAlias = tuple[Matrix | None, Matrix | None, Matrix | None]  # uu, um, mm


def own_vector(value: Any, size: int, name: str) -> Vector:
    return as_vector(value, size, name).copy()


def _describe(value: Any) -> str:
    return type(value).__name__ + (f" of {value.dtype}" if hasattr(value, "dtype") else "")


def _own_matrix(value: Any, name: str, shape: tuple[int, int]) -> Matrix:
    """Return a CSR copy of a matrix, or a LinearOperator as it is."""
    matrix = as_operator(value, shape, name)
    return matrix if isinstance(matrix, LinearOperator) else sparse.csr_array(matrix, copy=True)


def _unpack(value: Any, name: str, *parts: str) -> tuple[Any, ...]:
    if not isinstance(value, tuple | list) or len(value) != len(parts):
        raise TypeError(f"{name} must give a tuple ({', '.join(parts)}), not this {_describe(value)}")
    return tuple(value)


def _as_blocks(value: Any, name: str, nu: int, nm: int) -> Blocks:
    shapes = {"uu": (nu, nu), "um": (nu, nm), "mm": (nm, nm)}
    uu, um, mm = (
        None if block is None else _own_matrix(block, f"the {key} block of {name}", shapes[key])
        for key, block in zip(shapes, _unpack(value, name, *shapes), strict=True)
    )
    return uu, um, mm


@dataclass(frozen=True)
class Model:
    """The arguments of `ReducedProblem`, and their values under the textbook's symbols."""

    objective: Callable[..., float]
    gradient: Callable[..., Pair]
    residual: Callable[..., Vector]
    state_jacobian: Any
    parameter_jacobian: Any
    objective_hessian: Any
    residual_hessian: Any
    args: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        for name in ("objective", "gradient", "residual"):
            if not callable(value := getattr(self, name)):
                raise TypeError(f"{name} must be a function of (u, m), not {_describe(value)}")

    def _evaluate(self, source: Any, *vectors: Vector) -> Any:
        """Call a callback, or pass on a constant."""
        if callable(source) and not isinstance(source, LinearOperator):
            return source(*(vector.copy() for vector in vectors), *self.args)
        return source

    def J(self, u: Vector, m: Vector) -> float:
        value = np.asarray(self._evaluate(self.objective, u, m))
        if value.size != 1 or value.dtype.kind not in "fiu":
            raise TypeError(f"objective must return one real number, not {value.size} of {value.dtype}")
        return float(value.item())

    def dJ(self, u: Vector, m: Vector) -> Pair:
        J_u, J_m = _unpack(self._evaluate(self.gradient, u, m), "gradient", "dJ/du", "dJ/dm")
        return own_vector(J_u, u.size, "dJ/du from gradient"), own_vector(J_m, m.size, "dJ/dm from gradient")

    def d2J(self, u: Vector, m: Vector) -> Blocks:
        return _as_blocks(self._evaluate(self.objective_hessian, u, m), "objective_hessian", u.size, m.size)

    def R(self, u: Vector, m: Vector) -> Vector:
        return own_vector(self._evaluate(self.residual, u, m), u.size, "residual")

    def R_u(self, u: Vector, m: Vector) -> Matrix:
        return _own_matrix(self._evaluate(self.state_jacobian, u, m), "state_jacobian", (u.size, u.size))

    def R_m(self, u: Vector, m: Vector) -> Matrix:
        return _own_matrix(
            self._evaluate(self.parameter_jacobian, u, m), "parameter_jacobian", (u.size, m.size)
        )

    def dpR(self, u: Vector, m: Vector, p: Vector) -> Pair:
        """The gradient of pᵀR."""
        return self.R_u(u, m).T @ p, self.R_m(u, m).T @ p

    def d2pR(self, u: Vector, m: Vector, p: Vector) -> Blocks:
        return _as_blocks(self._evaluate(self.residual_hessian, u, m, p), "residual_hessian", u.size, m.size)
