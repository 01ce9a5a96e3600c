"""The user's J, R and their derivatives: checked, and copied on the way in and on the way out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._types import Vector

Matrix: TypeAlias = Any  # sparse, dense or a LinearOperator
Pair: TypeAlias = tuple[Vector, Vector]  # a part for u and a part for m
Blocks: TypeAlias = tuple[Matrix | None, Matrix | None, Matrix | None]  # uu, um, mm


def as_vector(value: Any, name: str, size: int | None = None) -> Vector:
    """Return a float64 copy of a real 1-D array."""
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be an array of real numbers, not {_describe(value)}")
    if array.ndim != 1 or array.size == 0 or size not in (None, array.size):
        raise ValueError(f"{name} must have shape ({size or 'n'},), not {array.shape}")
    return array.astype(np.float64)


def _describe(value: Any) -> str:
    return type(value).__name__ + (f" of {value.dtype}" if hasattr(value, "dtype") else "")


def _as_matrix(value: Any, name: str, shape: tuple[int, int]) -> Matrix:
    """Return a CSR copy of a matrix, or a LinearOperator as it is."""
    is_operator = isinstance(value, LinearOperator)
    matrix = value if is_operator or sparse.issparse(value) else np.asarray(value)
    if np.dtype(matrix.dtype).kind not in "fiu":
        raise TypeError(f"{name} must be a real matrix or LinearOperator, not {_describe(value)}")
    if matrix.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {matrix.shape}")
    return matrix if is_operator else sparse.csr_array(matrix, dtype=np.float64, copy=True)


def _unpack(value: Any, name: str, *parts: str) -> tuple[Any, ...]:
    if not isinstance(value, tuple | list) or len(value) != len(parts):
        raise TypeError(f"{name} must give a tuple ({', '.join(parts)}), not this {_describe(value)}")
    return tuple(value)


def _evaluate(source: Any, *vectors: Vector) -> Any:
    """Call a callback, or pass on a constant."""
    if callable(source) and not isinstance(source, LinearOperator):
        return source(*(vector.copy() for vector in vectors))
    return source


def _as_blocks(value: Any, name: str, nu: int, nm: int) -> Blocks:
    shapes = {"uu": (nu, nu), "um": (nu, nm), "mm": (nm, nm)}
    uu, um, mm = (
        None if block is None else _as_matrix(block, f"the {key} block of {name}", shapes[key])
        for key, block in zip(shapes, _unpack(value, name, *shapes), strict=True)
    )
    return uu, um, mm


@dataclass(frozen=True)
class Model:
    """The arguments of `ReducedProblem`, and their values under the textbook's symbols."""

    objective: Callable[[Vector, Vector], float]
    gradient: Callable[[Vector, Vector], Pair]
    residual: Callable[[Vector, Vector], Vector]
    state_jacobian: Any
    parameter_jacobian: Any
    objective_hessian: Any
    residual_hessian: Any

    def __post_init__(self) -> None:
        for name in ("objective", "gradient", "residual"):
            if not callable(value := getattr(self, name)):
                raise TypeError(f"{name} must be a function of (u, m), not {_describe(value)}")

    def J(self, u: Vector, m: Vector) -> float:
        value = np.asarray(_evaluate(self.objective, u, m))
        if value.size != 1 or value.dtype.kind not in "fiu":
            raise TypeError(f"objective must return one real number, not {value.size} of {value.dtype}")
        return float(value.item())

    def dJ(self, u: Vector, m: Vector) -> Pair:
        J_u, J_m = _unpack(_evaluate(self.gradient, u, m), "gradient", "dJ/du", "dJ/dm")
        return as_vector(J_u, "dJ/du from gradient", u.size), as_vector(J_m, "dJ/dm from gradient", m.size)

    def d2J(self, u: Vector, m: Vector) -> Blocks:
        return _as_blocks(_evaluate(self.objective_hessian, u, m), "objective_hessian", u.size, m.size)

    def R(self, u: Vector, m: Vector) -> Vector:
        return as_vector(_evaluate(self.residual, u, m), "residual", u.size)

    def R_u(self, u: Vector, m: Vector) -> Matrix:
        return _as_matrix(_evaluate(self.state_jacobian, u, m), "state_jacobian", (u.size, u.size))

    def R_m(self, u: Vector, m: Vector) -> Matrix:
        return _as_matrix(_evaluate(self.parameter_jacobian, u, m), "parameter_jacobian", (u.size, m.size))

    def dpR(self, u: Vector, m: Vector, p: Vector) -> Pair:
        """The gradient of pᵀR."""
        return self.R_u(u, m).T @ p, self.R_m(u, m).T @ p

    def d2pR(self, u: Vector, m: Vector, p: Vector) -> Blocks:
        return _as_blocks(_evaluate(self.residual_hessian, u, m, p), "residual_hessian", u.size, m.size)
