"""The levels of algebraic multigrid, from pyamg."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse

from .._base.process import quiet
from .._base.types import Vector

COARSEST = 200  # LAPACK solves for this many unknowns in the time of one Python call for each level.
_LEVELS = 30  # A matrix that needs more levels hardly coarsens.
_STRONG = 0.25  # A coupling is strong if it reaches this fraction of its row's largest, as is usual.
_POSITIVE = 1.01  # A matrix with more positive entries than this in each row has positive couplings.
_PYAMG = r"pyamg\b|sparse_mnewton.*coarsening"  # pyamg's warnings are charged to these modules.

Level = tuple[sparse.csr_array, sparse.csr_array]  # This is the interpolation P, and the coarse matrix PᵀAP.


def coarse_levels(A: sparse.csr_array, modes: Vector | None, width: int = 1) -> Iterator[Level]:
    """Classical multigrid, or given the modes of no energy, smoothed aggregation of nodes of that width.

    A has int32 indices.
    """
    if modes is not None:
        yield from _aggregated(A, modes, width)
        return
    # Where there are positive couplings, the second pass of the coarsening repays its cost.
    second_pass = np.count_nonzero(A.data > 0) > _POSITIVE * A.shape[0]
    for _ in range(_LEVELS):
        if A.shape[0] <= COARSEST or (P := _interpolation(A, second_pass)) is None:
            return
        A = P.T.tocsr() @ A @ P
        yield P, A


def _interpolation(A: sparse.csr_array, second_pass: bool) -> sparse.csr_array | None:
    """Ruge and Stüben's splitting with direct interpolation, or None if A will not coarsen.

    pyamg's compiled kernels are called directly. Its Python functions would hold five copies of A at once.
    """
    from pyamg import amg_core

    n, parts = A.shape[0], (A.indptr, A.indices, A.data)
    indptr, indices, data = (np.empty_like(each) for each in parts)
    amg_core.classical_strength_of_connection_min(n, _STRONG, *parts, indptr, indices, data)
    strong = sparse.csr_array((data, indices, indptr), A.shape)
    np.minimum(strong.data, 0, out=strong.data)  # This drops the diagonal: only negative couplings count.
    strong.eliminate_zeros()
    graph = strong.indptr, strong.indices
    reverse = sparse.csr_array((np.ones(strong.nnz, dtype=bool), *graph[::-1]), A.shape).tocsc()
    is_coarse = np.empty(n, dtype=np.intc)
    amg_core.rs_cf_splitting(n, *graph, reverse.indptr, reverse.indices, np.zeros(n, np.intc), is_coarse)
    del reverse
    if second_pass:
        amg_core.rs_cf_splitting_pass2(n, *graph, is_coarse)
    if not 0 < (coarse := int(is_coarse.sum())) < n:
        return None
    starts = np.empty_like(A.indptr)
    amg_core.rs_direct_interpolation_pass1(n, *graph, is_coarse, starts)
    columns, weights = np.empty(starts[-1], dtype=starts.dtype), np.empty(starts[-1])
    amg_core.rs_direct_interpolation_pass2(
        n, *parts, *graph, strong.data, is_coarse, starts, columns, weights
    )
    return sparse.csr_array((weights, columns, starts), (n, coarse))


def _aggregated(A: sparse.csr_array, modes: Vector, width: int) -> list[Level]:
    # pyamg writes on what it is given, and would take stored zeros for couplings.
    A = A.tobsr((width, width)) if width > 1 else A.copy()
    A.eliminate_zeros()
    with quiet(Warning, module=_PYAMG):
        import pyamg

        levels = pyamg.smoothed_aggregation_solver(
            A,
            modes.copy(),
            smooth=("jacobi", {"weighting": "local"}),  # The default draws from np.random.
            improve_candidates=None,
            max_coarse=COARSEST // modes.shape[1],  # pyamg counts blocks, of one unknown for each mode.
            presmoother=None,
            postsmoother=None,
        ).levels
    return [(fine.P, coarse.A) for fine, coarse in pairwise(levels)]
