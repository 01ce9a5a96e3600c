"""CHOLMOD through cvxopt, whose wheels hold it. No other module imports cvxopt."""

import ctypes
import operator
import threading
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np
from scipy import sparse

from .._base.extras import optional
from .._base.types import Vector
from .binding import Analysis, Ordering
from .cholesky import Factor, Triangle
from .fill import Indices
from .system import Indefinite

_MOST_ENTRIES = 2**28 - 1  # This holds for one triangle, whose size in bytes cvxopt counts in an int.
_SIMPLICIAL, _EITHER = 0, 1  # values of the option "supernodal"
_ONLY_D = 6  # the system of `solve` that applies D⁻¹
_OPTIONS = threading.RLock()  # costs nothing, as cvxopt's CHOLMOD keeps the GIL anyway

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


class _FactorHead(ctypes.Structure):
    """The first fields of CHOLMOD's public `cholmod_factor`. cvxopt shows none before it has factorised."""

    _fields_ = (
        ("n", ctypes.c_size_t),
        ("minor", ctypes.c_size_t),
        ("order", ctypes.POINTER(ctypes.c_ssize_t)),
        ("counts", ctypes.POINTER(ctypes.c_ssize_t)),
    )


def library() -> Any:
    """The package with its CHOLMOD loaded, or None."""
    return optional("cvxopt.cholmod") and optional("cvxopt")


class CvxoptAnalysis(Analysis):
    has_metis = False
    copy_bytes = 85.0  # measured: its indices are wide, and it builds and packs a matrix of its own

    def __init__(self, pattern: sparse.csr_array, ordering: Ordering, simplicial: bool) -> None:
        if (pattern.nnz + pattern.shape[0]) // 2 > _MOST_ENTRIES:
            raise MemoryError(f"cvxopt takes at most {_MOST_ENTRIES} entries in a triangle.")
        self._cvxopt, self._n = library(), pattern.shape[0]
        self._mode = _SIMPLICIAL if simplicial else _EITHER
        # The upper part of each row is the lower part of a column.
        rows = np.repeat(np.arange(self._n), np.diff(pattern.indptr))
        self._kept = pattern.indices >= rows
        below, columns = pattern.indices[self._kept], rows[self._kept]
        self._diagonal = np.flatnonzero(below == columns)
        # `spmatrix` takes a time that is quadratic in the length of a column. This product does not.
        self._matrix = self._selection(below) * self._selection(columns).T
        self._factor = self._symbolic(np.arange(self._n) if ordering == "natural" else None)

    def _selection(self, rows: Indices) -> Any:
        """The matrix whose column k holds a one in rows[k]."""
        i, j = self._integers(rows), self._integers(np.arange(rows.size))
        return self._cvxopt.spmatrix(1.0, i, j, (self._n, rows.size))

    def _integers(self, values: Indices) -> Any:
        vector = self._cvxopt.matrix(0, (values.size, 1))
        np.asarray(vector)[:, 0] = values
        return vector

    def _symbolic(self, order: Indices | None) -> Any:
        """For exactly this order, or else AMD's."""
        if order is None:
            return self._call("symbolic", self._matrix, supernodal=self._mode)
        return self._call("symbolic", self._matrix, self._integers(order), supernodal=self._mode, nmethods=1)

    def _field(self, name: str, factor: Any = None) -> Indices:
        factor = factor or self._factor
        head = _FactorHead.from_address(_capsule_pointer(factor, _capsule_name(factor)))
        return np.ctypeslib.as_array(getattr(head, name), (self._n,)).copy()

    def column_counts(self) -> Indices:
        return self._field("counts")

    def factorise(self, matrix: sparse.csr_array, beta: float, lasting: bool) -> Factor:
        values = matrix.data[self._kept].astype(np.float64, copy=False)
        values[self._diagonal] += beta
        self._matrix.V = self._cvxopt.matrix(values)
        del values
        factor = self._symbolic(self._field("order")) if lasting else self._factor
        try:
            self._call("numeric", self._matrix, factor)
        except ArithmeticError:
            raise Indefinite() from None
        except ValueError as error:  # the input is sound, so a block has outgrown the BLAS's integers
            raise MemoryError(f"The factor is too large for CHOLMOD: {error}") from error
        if not (self._pivot_signs(factor) > 0).all():
            raise Indefinite()
        return Factor(partial(self._solve, factor), self._triangle)

    def _triangle(self) -> Triangle:
        """cvxopt destroys a factor to give its entries, so the last matrix is factorised once more."""
        spare = self._symbolic(self._field("order"))
        self._call("numeric", self._matrix, spare)
        order, is_ldl = self._field("order", spare), self._diagonal_of_blocks(spare) is None
        indptr, indices, data = (np.asarray(each)[:, 0] for each in self._call("getfactor", spare).CCS)
        lower = sparse.csc_array((data, indices, indptr), (self._n, self._n))
        if is_ldl:  # D stands on the diagonal.
            roots, lower.data[indptr[:-1]] = np.sqrt(lower.diagonal()), 1.0
            lower.data *= np.repeat(roots, np.diff(indptr))
        return Triangle(lower, order)

    def _pivot_signs(self, factor: Any) -> Vector:
        """Without dense blocks CHOLMOD does LDLᵀ, and takes negative pivots. With them, NaN may pass."""
        diagonal = self._diagonal_of_blocks(factor)
        return self._solve(factor, np.ones(self._n), _ONLY_D) if diagonal is None else diagonal

    def _diagonal_of_blocks(self, factor: Any) -> Vector | None:
        try:
            return np.asarray(self._call("diag", factor))
        except ValueError:  # It has no dense blocks.
            return None

    def _solve(self, factor: Any, b: Vector, system: int = 0) -> Vector:
        x = self._cvxopt.matrix(np.ascontiguousarray(b, np.float64))
        self._call("solve", factor, x, system)
        return np.array(x).ravel()

    def _call(self, function: str, *arguments: Any, **options: int) -> Any:
        """Every call reads the module's `options`. The user's are set aside meanwhile, and never changed.

        Another thread must not see ours. Python switches threads only between bytecodes, and cvxopt keeps the
        GIL. So the three calls are made from C, by `starmap`, with no bytecode between them.
        """
        module = self._cvxopt.cholmod
        with _OPTIONS:
            users = module.options
            calls = (
                (setattr, module, "options", options),
                (getattr(module, function), *arguments),
                (setattr, module, "options", users),
            )
            try:
                return list(starmap(operator.call, calls))[1]
            finally:
                module.options = users
