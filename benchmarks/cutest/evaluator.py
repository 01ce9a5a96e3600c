"""A fast evaluator for small S2MPJ problems.

CUTEst writes an objective as  f(x) = x'Qx/2 + sum_i G_i(t_i)/s_i,  t = Ax + W e(x) - c,  where each
element e_j depends on a few variables and each group function G_i is scalar. All the index arrays
are worked out once. The Hessian is assembled densely, which suits up to a few hundred variables.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sparse_mnewton._types import Vector

from .kernels import batches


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

    def __init__(self, model: Any) -> None:
        self.name: str = model.name
        self.x0: Vector = np.array(model.x0, dtype=float).ravel()
        n, groups, elements = self.x0.size, len(model.objgrps), len(getattr(model, "elftype", ()))
        self._Q = _padded(model.H, n, n).toarray() if hasattr(model, "H") else None
        A, W = _padded(getattr(model, "A", (1, 1)), groups, n), _weights(model, groups, elements)
        self._A, self._c = A.toarray(), _numbers(model, "gconst", groups)
        scale = _numbers(model, "gscale", groups)
        self._s = np.where(abs(scale) > 1e-15, scale, 1.0)
        types = {
            i: kind for i in range(groups) if (kind := _entry(model, "grftype", i)) not in (None, "TRIVIAL")
        }
        self._groups = list(batches(model, types, getattr(model, "grpar", ())))
        self._index_elements(model, W)
        self._fix_pattern(A, list(types))
        self._cached: tuple[bytes, Vector] = (b"", np.empty(0))

    def _index_elements(self, model: Any, W: Any) -> None:
        """Say whose each entry is, in the kernels' values, gradients and Hessians laid end to end."""
        n, self._elements = self.x0.size, []
        values, gradients, variables, hessians, cells = [], [], [], [], []
        types = {int(j): model.elftype[j] for j in np.unique(W.indices)}
        for uses, kernel in batches(model, types, getattr(model, "elpar", ())):
            reads = np.array([model.elvar[j] for j in uses.flat], dtype=int).T.reshape(-1, *uses.shape)
            self._elements.append((reads, kernel))
            values.append(uses)
            gradients.append(np.broadcast_to(uses, reads.shape))
            variables.append(reads)
            cells.append(reads[:, None] * n + reads[None, :])
            hessians.append(np.broadcast_to(uses, cells[-1].shape))
        self._W, self._Wt = W[:, _join(values, int)], W.T.tocsr()
        self._g_element, self._g_variable = _join(gradients, int), _join(variables, int)
        self._h_element, self._h_cell = _join(hessians, int), _join(cells, int)
        links = W[:, self._g_element].tocoo()  # how the elements' gradients enter the Jacobian of t
        self._j_source, self._j_weight = links.col, links.data
        self._j_cell = links.row * n + self._g_variable[links.col]

    def _fix_pattern(self, A: Any, nonlinear: list[int]) -> None:
        n = self.x0.size
        J = (A != 0).toarray().astype(float)
        J.flat[self._j_cell] = 1
        pattern = J[nonlinear].T @ J[nonlinear] + np.eye(n) + (0 if self._Q is None else abs(self._Q))
        pattern.flat[self._h_cell] = 1
        self._pattern, self._stored = sp.csr_array(pattern), np.flatnonzero(pattern)

    def fun(self, x: Vector) -> float:
        t = self._arguments(x, [kernel(1, x[reads]) for reads, kernel in self._elements])
        for uses, kernel in self._groups:
            t[uses] = kernel(1, t[uses])
        return self._total(x, t)

    def fun_and_jac(self, x: Vector) -> tuple[float, Vector]:
        (element_gradients,), (value, slope) = self._derivatives(x, 2)
        g = slope @ self._A
        g += _scatter(self._g_variable, (self._Wt @ slope)[self._g_element] * element_gradients, x.size)
        return self._total(x, value), g if self._Q is None else g + self._Q @ x

    def jac(self, x: Vector) -> Vector:
        return self.fun_and_jac(x)[1]

    def hess(self, x: Vector) -> Any:
        pattern = self._pattern
        data = self.dense_hessian(x).ravel()[self._stored]
        return sp.csr_array((data, pattern.indices.copy(), pattern.indptr.copy()), pattern.shape)

    def hessp(self, x: Vector, v: Vector) -> Vector:
        return self.dense_hessian(x) @ v

    def dense_hessian(self, x: Vector) -> Vector:
        """Return the Hessian as a read-only array. The latest one is kept, for products."""
        if (key := x.tobytes()) != self._cached[0]:
            (gradients, hessians), (_, slope, curvature) = self._derivatives(x, 3)
            J = _scatter(self._j_cell, self._j_weight * gradients[self._j_source], self._A.size)
            J = J.reshape(self._A.shape) + self._A
            H = _scatter(self._h_cell, (self._Wt @ slope)[self._h_element] * hessians, x.size**2)
            H = H.reshape(x.size, x.size) + (J.T * curvature) @ J + (0 if self._Q is None else self._Q)
            H = (H + H.T) / 2
            H.flags.writeable = False
            self._cached = key, H
        return self._cached[1]

    def _arguments(self, x: Vector, element_values: list[Any]) -> Vector:
        return self._A @ x - self._c + self._W @ _join(element_values)

    def _total(self, x: Vector, group_values: Vector) -> float:
        return float((group_values / self._s).sum() + (0 if self._Q is None else x @ self._Q @ x / 2))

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
