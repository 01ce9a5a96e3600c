"""What each rank runs to try warm starts and checkpoints: `sequence_scenarios.py GROUP FOLDER`."""

import gc
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scenarios import CONVEX, N, after, assert_as_serial, comm, is_last, mat, own, spread, whole
from support import laplacian, quartic, solve

from sparse_mnewton import Status, WarmStart


def forms(p, rows):
    return {}, {"hess": None}, {"hess": lambda x: mat(p().hess(whole(x)), rows)}


def warm_starts(folder):
    for rows in (own(), own(empty_rank=True)):
        for form in forms(lambda: p, rows):  # noqa: B023
            work = []
            for warm in (None, WarmStart()):
                x, results = np.zeros(N), []
                for load in np.linspace(0.1, 0.2, 8):
                    p = quartic(laplacian(24), load * np.sin(np.arange(N) / 40), x)
                    results.append(spread(p, rows, warm_start=warm, **form))
                    assert_as_serial(p, results[-1], rows)
                    x = whole(results[-1].x)
                    gc.collect()
                work.append(sum(each.njev + each.nhessp + 10 * each.nhev for each in results))
            if results[-1].linear_solver.startswith("petsc"):  # There the gain is in the set-ups.
                assert warm._kept.inheritance.workspace.linear.tally.hierarchies == 0
            else:
                assert work[1] < work[0], work
            p = CONVEX  # One rank has lost what it knew.
            assert_as_serial(p, spread(p, rows, warm_start=WarmStart() if is_last else warm, **form), rows)
    if comm.size > 1:
        with pytest.raises(ValueError, match="warm_start differs between ranks"):
            spread(CONVEX, own(), warm_start=WarmStart() if is_last else None)


def checkpoints(folder):
    for k, rows in enumerate((own(), own(empty_rank=True))):
        for i, form in enumerate(forms(lambda: CONVEX, rows)):
            path, limit = folder / f"{k}-{i}", {"maxiter": 1} if i == 2 else {"max_evaluations": 40}
            results = [spread(CONVEX, rows, checkpoint=path, **limit, **form)]
            while not results[-1].success and len(results) < 20:
                results.append(spread(CONVEX, rows, checkpoint=path, **limit, **form))
            assert len(results) > 1
            assert_as_serial(CONVEX, results[-1], rows)

    rows, path, seen = own(), folder / "signalled", []
    signal.signal(signal.SIGTERM, lambda *_: seen.append(1))
    slow = after(3, lambda x: CONVEX.fun(whole(x)), lambda f: time.sleep(0.2) or f)  # Saves become due there.
    jac = after(8, lambda x: CONVEX.jac(whole(x))[rows], lambda g: signal.raise_signal(signal.SIGTERM) or g)
    result = spread(CONVEX, rows, fun=slow, jac=jac, hess=None, checkpoint=path)
    assert result.status is Status.INTERRUPTED and len(seen) == is_last
    assert_as_serial(CONVEX, spread(CONVEX, rows, checkpoint=path), rows)

    if comm.rank == 0:
        (folder / "damaged").write_bytes(path.read_bytes()[:-100])
        solve(CONVEX, checkpoint=folder / "serial", maxiter=1)
    refused = {"damaged": "is damaged", "missing/run": "cannot be written"}
    for name, cause in (
        refused | {"serial": "ranks", "1-0": "other sizes"} if comm.size > 1 else refused
    ).items():
        with pytest.raises(ValueError, match=cause):
            spread(CONVEX, rows, checkpoint=folder / name)


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]))
    comm.Barrier()
    print("finished")
