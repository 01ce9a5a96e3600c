"""A `Constraint` term as one of SciPy's constraints."""

from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from ..._base.types import Mask, Vector
from .assembly import Assembly
from .kinds import GRADIENT, HESSIAN, VALUE

if TYPE_CHECKING:
    from .elements import Elements


def as_constraint(term: Any, elements: "Elements", fixed: Mask) -> SimpleNamespace:
    nodes, width, size = elements.nodes, elements.width, fixed.size
    if not len(nodes):
        return SimpleNamespace(A=sparse.csr_array((0, size)), lb=0.0, ub=0.0)
    count, assembly = len(nodes), Assembly([nodes], size // width, width)
    columns = (width * nodes[:, :, None].astype(np.intp) + np.arange(width)).reshape(count, -1)
    starts = np.arange(count + 1) * columns.shape[1]

    def of_each(what: str, x: Vector) -> Vector:
        return np.concatenate([values for _, values in elements.evaluate(what, x, fixed)], axis=-1)

    def fun(x: Vector) -> Vector:
        return of_each(VALUE, x).sum(keepdims=True) if term.summed else of_each(VALUE, x)

    def jac(x: Vector) -> Vector | sparse.csr_array:
        entries = of_each(GRADIENT, x).T.ravel()
        if term.summed:
            return np.bincount(columns.ravel(), entries, size)[None]
        return sparse.csr_array((entries, columns.ravel(), starts), (count, size))

    def hess(x: Vector, y: Vector) -> sparse.csr_array:
        total, weights = assembly.zeros(), np.broadcast_to(y, count)
        for some, values in elements.evaluate(HESSIAN, x, fixed):
            assembly.add(total, 0, some, weights[some] * values, squares=False)
        return total

    low, high = -np.inf if term.low is None else term.low, np.inf if term.high is None else term.high
    return SimpleNamespace(fun=fun, jac=jac, hess=hess, lb=low, ub=high)
