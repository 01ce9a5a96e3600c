"""What each rank runs to compare the covariance with LAPACK's inverse."""

import numpy as np
import pytest
from scenarios import CONVEX, MASS, SADDLE, N, comm, mat, own, sliced, whole
from scipy import sparse
from scipy.optimize import Bounds
from support import laplacian, quadratic

from sparse_mnewton import covariance


def spread(p, rows, **options):
    given = {"jac": lambda x: p.jac(whole(x))[rows], "hess": lambda x: sliced(p.hess(whole(x)), rows)}
    return covariance(lambda x: p.fun(whole(x)), p.x0[rows], **given | options, comm=comm)


def main(rows):
    v, H = np.cos(np.arange(N)), CONVEX.hess(CONVEX.x0).toarray()
    petsc = {"hess": lambda x: mat(CONVEX.hess(whole(x)), rows)}
    for options in ({}, petsc, petsc | {"linear_solver": "cholmod"}, petsc | {"metric": mat(MASS, rows)}):
        C = spread(CONVEX, rows, **options)
        for _ in range(2):
            assert np.allclose(H @ whole(C @ v[rows]), v)
    for call in (C.diagonal, lambda: C.block([0]), lambda: C.eigenpairs(1)) if comm.size > 1 else ():
        with pytest.raises(ValueError, match=r"one rank|comm"):
            call()
    drawn = [whole(row) for row in C.sample(8, seed=0)]
    assert np.mean([y @ H @ y for y in drawn]) == pytest.approx(N, rel=0.1)

    free = np.arange(N) % 5 > 0
    found = whole(spread(CONVEX, rows, bounds=Bounds(-1.0 * free[rows], 1), **petsc) @ v[rows])
    assert np.allclose((H @ found - v)[free], 0) and not found[~free].any()
    for options in ({}, {"hess": lambda x: mat(SADDLE.hess(whole(x)), rows)}):
        with pytest.raises(ValueError, match="saddle"):
            spread(SADDLE, rows, **options)

    R = laplacian(24) + sparse.eye_array(N) / 10
    p = quadratic(R + sparse.diags_array(100.0 * (np.arange(N) % 50 == 0)), np.zeros(N))
    C, exact = spread(p, rows, metric=mat(R, rows)), np.linalg.inv(p.hess(0).toarray())
    assert C.rank == 12 and whole(C.diagonal()) == pytest.approx(exact.diagonal(), rel=0.015)


if __name__ == "__main__":
    main(own())
    main(own(empty_rank=True))
    print("finished")
