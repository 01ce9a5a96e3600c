"""A fast evaluator for S2MPJ problems.

CUTEst writes an objective as  f(x) = x'Qx/2 + sum_i G_i(t_i)/s_i,  t = Ax + W e(x) - c,  where each
element e_j depends on a few variables and each group function G_i is scalar. All the index arrays
are worked out once. With J the Jacobian of t, the Hessian is Q + (the elements' Hessians) + J' diag(G''/s) J.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from problems.sums import Sums, SymmetricSums, pairs_in_rows
from sparse_mnewton._base.types import Vector

from .kernels import batches

_NO_BOUND = 1e20  # CUTEst's infinity


def _entry(model: Any, field: str, index: int) -> Any:
    """S2MPJ marks a default by a missing field, a short list or a None."""
    values = getattr(model, field, ())
    return values[index] if index < len(values) else None


def _numbers(model: Any, field: str, count: int) -> Vector:
    entries = (_entry(model, field, index) for index in range(count))
    return np.array([0.0 if entry is None else np.asarray(entry).item() for entry in entries], dtype=float)


def _padded(matrix: Any, rows: int, columns: int) -> Any:
    matrix = sp.coo_array(matrix)
    return sp.csr_array((matrix.data, (matrix.row, matrix.col)), (rows, columns))


def _weights(model: Any, groups: int, elements: int) -> Any:
    rows, columns, values = [], [], []
    for group in range(groups):
        members, weights = _entry(model, "grelt", group), _entry(model, "grelw", group)
        for position, element in enumerate(() if members is None else members):
            rows.append(group)
            columns.append(int(element))
            values.append(1.0 if weights is None else float(weights[position]))
    return sp.csr_array((values, (rows, columns)), (groups, elements), dtype=float)


def _join(arrays: list[Any], dtype: type = float) -> Any:
    return np.concatenate(arrays, axis=None) if arrays else np.empty(0, dtype)


def _scatter(index: Any, values: Vector, size: int) -> Vector:
    return np.bincount(index, values, size).astype(float, copy=False)


class Evaluator:
    """The objective of an S2MPJ problem. `hess` has the same pattern at every point."""

    bounds: tuple[Vector, Vector] | None = None

    def __init__(self, model: Any) -> None:
        self.name: str = model.name
        self.x0: Vector = np.array(model.x0, dtype=float).ravel()
        lower, upper = (np.array(side, dtype=float).ravel() for side in (model.xlower, model.xupper))
        lower[lower <= -_NO_BOUND], upper[upper >= _NO_BOUND] = -np.inf, np.inf
        if np.isfinite(lower).any() or np.isfinite(upper).any():
            self.bounds, self.x0 = (lower, upper), np.clip(self.x0, lower, upper)
        n, groups, elements = self.x0.size, len(model.objgrps), len(getattr(model, "elftype", ()))
        self._Q = _padded(model.H, n, n) if hasattr(model, "H") else None
        A, W = _padded(getattr(model, "A", (1, 1)), groups, n), _weights(model, groups, elements)
        self._A, self._At, self._c = A, A.T.tocsr(), _numbers(model, "gconst", groups)
        scale = _numbers(model, "gscale", groups)
        self._s = np.where(abs(scale) > 1e-15, scale, 1.0)
        types = {
            i: kind for i in range(groups) if (kind := _entry(model, "grftype", i)) not in (None, "TRIVIAL")
        }
        self._groups = list(batches(model, types, getattr(model, "grpar", ())))
        self._index_elements(model, W)
        self._index_hessian(W, np.array(list(types), dtype=int))
        self._cached: tuple[Vector, list[Any]] | None = None

    def _index_elements(self, model: Any, W: Any) -> None:
        """Say whose each entry is, in the kernels' values, gradients and Hessians laid end to end."""
        self._elements = []
        lists: list[list[Any]] = [[] for _ in range(6)]
        values, gradients, variables, hessians, rows, columns = lists
        types = {int(j): model.elftype[j] for j in np.unique(W.indices)}
        for uses, kernel in batches(model, types, getattr(model, "elpar", ())):
            reads = np.array([model.elvar[j] for j in uses.flat], dtype=int).T.reshape(-1, *uses.shape)
            self._elements.append((reads, kernel))
            values.append(uses)
            gradients.append(np.broadcast_to(uses, reads.shape))
            variables.append(reads)
            for found, each in zip(
                (hessians, rows, columns), np.broadcast_arrays(uses, reads[:, None], reads), strict=True
            ):
                found.append(each)
        self._W, self._Wt = W[:, _join(values, int)], W.T.tocsr()
        self._g_element, self._g_variable = _join(gradients, int), _join(variables, int)
        self._h_element, self._h_cells = _join(hessians, int), (_join(rows, int), _join(columns, int))

    def _index_hessian(self, W: Any, nonlinear: Any) -> None:
        """Only the lower triangle is summed, so that the matrix is exactly symmetric."""
        n, A = self.x0.size, self._A.tocoo()
        links = W[:, self._g_element].tocoo()  # how the elements' gradients enter J
        self._j_source, self._j_weight = links.col, links.data
        self._J = J = Sums(_join([A.row, links.row]), _join([A.col, self._g_variable[links.col]]), A.shape)
        self._j_row = np.repeat(np.arange(A.shape[0]), np.diff(J.indptr))
        self._pairs = pairs_in_rows(J.indptr, nonlinear)

        self._h_lower = np.flatnonzero(self._h_cells[0] >= self._h_cells[1])
        self._h_element = self._h_element[self._h_lower]
        constant = sp.tril(sp.coo_array((n, n)) if self._Q is None else self._Q)
        self._constant = _join([constant.data, np.zeros(n)])  # the whole diagonal is stored
        rows, columns = (
            _join([cells[self._h_lower], fixed, np.arange(n)])
            for cells, fixed in zip(self._h_cells, (constant.row, constant.col), strict=True)
        )
        self._E = SymmetricSums(rows, columns, n)
        self._H = SymmetricSums(
            _join([rows, J.indices[self._pairs[0]]]), _join([columns, J.indices[self._pairs[1]]]), n
        )
        del self._h_cells

    def fun(self, x: Vector) -> float:
        t = self._arguments(x, [kernel(1, x[reads]) for reads, kernel in self._elements])
        for uses, kernel in self._groups:
            t[uses] = kernel(1, t[uses])
        return self._total(x, t)

    def fun_and_jac(self, x: Vector) -> tuple[float, Vector]:
        (element_gradients,), (value, slope) = self._derivatives(x, 2)
        g = self._At @ slope
        g += _scatter(self._g_variable, (self._Wt @ slope)[self._g_element] * element_gradients, x.size)
        return self._total(x, value), g if self._Q is None else g + self._Q @ x

    def jac(self, x: Vector) -> Vector:
        return self.fun_and_jac(x)[1]

    def hess(self, x: Vector) -> Any:
        direct, J, curvature = self._second_order(x)
        outer = (curvature[self._j_row] * J.data)[self._pairs[0]] * J.data[self._pairs[1]]
        return self._H(_join([direct, outer]))

    def hessp(self, x: Vector, v: Vector) -> Vector:
        """Through the assembled Hessian or through its parts, whichever has fewer entries."""
        if self._cached is None or not np.array_equal(x, self._cached[0]):
            if self._H.entries <= self._E.entries + 2 * self._J.indices.size:
                self._cached = x.copy(), [self.hess(x)]
            else:
                direct, J, curvature = self._second_order(x)
                self._cached = x.copy(), [self._E(direct), J, J.T, curvature]
        matrix, *parts = self._cached[1]
        if not parts:
            return matrix @ v
        J, Jt, curvature = parts
        return matrix @ v + Jt @ (curvature * (J @ v))

    def _second_order(self, x: Vector) -> tuple[Vector, Any, Vector]:
        """The terms of Q and of the elements' Hessians; J; and G''/s."""
        (gradients, hessians), (_, slope, curvature) = self._derivatives(x, 3)
        direct = _join([(self._Wt @ slope)[self._h_element] * hessians[self._h_lower], self._constant])
        return direct, self._J(_join([self._A.data, self._j_weight * gradients[self._j_source]])), curvature

    def _arguments(self, x: Vector, element_values: list[Any]) -> Vector:
        return self._A @ x - self._c + self._W @ _join(element_values)

    def _total(self, x: Vector, group_values: Vector) -> float:
        return float((group_values / self._s).sum() + (0 if self._Q is None else x @ (self._Q @ x) / 2))

    def _derivatives(self, x: Vector, count: int) -> tuple[list[Vector], Vector]:
        """Return the elements' derivatives of order 1 to count-1; and G, G'/s, ... as rows."""
        outputs = [kernel(count, x[reads]) for reads, kernel in self._elements]
        t = self._arguments(x, [output[0] for output in outputs])
        G = np.zeros((count, t.size))
        G[0], G[1] = t, 1.0
        for uses, kernel in self._groups:
            for row, derivative in zip(G, kernel(count, t[uses]), strict=True):
                row[uses] = derivative
        G[1:] /= self._s
        return [_join([output[order] for output in outputs]) for order in range(1, count)], G
