"""What each rank runs to compare a run under a few global constraints with a serial one."""

import sys
from pathlib import Path

import numpy as np
import pytest
from scenarios import CONVEX, N, comm, is_last, mat, own, spread, whole
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from support import solve

from sparse_mnewton import Status, WarmStart


def constraints(rows, gather, total=10.0):
    def jacobian(x):
        return 2 * x[None]

    norm = NonlinearConstraint(lambda x: gather(x) @ gather(x), 0, 5, jacobian)
    return [LinearConstraint(sparse.csr_array(np.ones((1, N))[:, rows]), total, total), norm]


def main(rows, folder):
    bounds = Bounds(-0.08, np.inf)
    serial = solve(CONVEX, bounds=bounds, constraints=constraints(slice(None), np.asarray))
    given = {"bounds": bounds, "constraints": constraints(rows, whole)}
    petsc = {"hess": lambda x: mat(CONVEX.hess(whole(x)), rows)}
    spread(CONVEX, rows, **given, checkpoint=folder / str(comm.allreduce(rows.stop)), maxiter=3)
    resumed = {"checkpoint": folder / str(comm.allreduce(rows.stop)), "warm_start": WarmStart()}
    for options in (resumed, {"hess": None}, petsc):
        result = spread(CONVEX, rows, **given, **options)
        assert result.success and whole(result.x) == pytest.approx(serial.x, abs=1e-5)
        assert np.allclose(result.constraint_multipliers, serial.constraint_multipliers, rtol=1e-4)
    assert spread(CONVEX, rows, constraints=constraints(rows, whole, 1e3)).status is Status.INFEASIBLE
    if comm.size > 1:
        with pytest.raises(ValueError, match="global values"):
            spread(
                CONVEX,
                rows,
                constraints=NonlinearConstraint(lambda x: x.sum() + comm.rank, 0, 1, np.ones_like),
            )
        with pytest.raises(ValueError, match="no Jacobian"):
            spread(
                CONVEX,
                rows,
                constraints={"type": "eq", "fun": np.sum, "jac": None if is_last else np.ones_like},
            )


if __name__ == "__main__":
    main(own(), Path(sys.argv[1]))
    main(own(empty_rank=True), Path(sys.argv[1]))
    print("finished")
