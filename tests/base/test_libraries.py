"""Threads, warnings, caches and limits that the solver shares with the rest of the process."""

import sys
import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
from isolated import run_python
from scipy import optimize
from scipy.linalg import LinAlgWarning
from support import laplacian, quadratic, solve, tridiagonal

from sparse_mnewton import mnewton
from sparse_mnewton._base import memory
from sparse_mnewton._base.kernels.workers import Workers
from sparse_mnewton._base.process import quiet
from sparse_mnewton._base.space import Metric, Space
from sparse_mnewton._base.status import Stop
from sparse_mnewton._eigen.fallback import lobpcg
from sparse_mnewton._eigen.geodesic import LOWEST


def provided(pattern):
    """What scripts/test has put into the environment."""
    return str(next(Path(sys.prefix).glob(pattern), None) or pytest.skip(f"scripts/test provides {pattern}"))


ON_OPENMP = """
import sksparse.cholmod, threadpoolctl
from problems import CATALOGUE
from support import solve
assert "openmp" in [pool.get("threading_layer") for pool in threadpoolctl.threadpool_info()]
print(solve(CATALOGUE["bratu3d"](16**3), linear_solver="cholmod").success)
"""


def test_cholmod_on_an_openblas_that_uses_openmp():
    folder = provided("openblas-openmp/usr/lib/*/openblas-openmp")
    settings = {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2", "OMP_WAIT_POLICY": "passive"}
    assert run_python(ON_OPENMP, LD_LIBRARY_PATH=folder, **settings) == "True\n"


OLD_PYAMG = """
import warnings, numpy as np
from support import laplacian, quadratic, solve
p = quadratic(laplacian(40), np.ones(1600))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for modes in (None, np.ones((1600, 1))):
        assert solve(p, linear_solver="amg", near_nullspace=modes).success
import pyamg
print(pyamg.__version__, [str(each) for each in caught])
"""


def test_the_oldest_pyamg_lets_no_warning_out():
    assert run_python(OLD_PYAMG, PYTHONPATH=str(Path(provided("oldest/pyamg")).parent)) == "5.2.1 []\n"


def improve(H, mass=None, inverse=None):
    space = Space()
    space.allocate(200, 0)
    if mass:
        space.metric = Metric(mass, inverse, None)
    return lobpcg(H, space, space.random(), LOWEST, 5, 4.0, 1e-12)


def test_a_product_inside_lobpcg_may_wait_for_a_multigrid_solve():
    A, results = tridiagonal(200), []

    def multigrid():
        results.append(solve(quadratic(laplacian(20), np.ones(400)), linear_solver="amg").success)

    def product(v):
        if not results:
            thread = threading.Thread(target=multigrid, daemon=True)
            thread.start()
            thread.join(120)
            assert not thread.is_alive(), "deadlock"
        return A @ v

    improve(product)
    assert results == [True]


def test_lobpcg_keeps_its_own_warnings_and_passes_on_the_users():
    def product(v):
        warnings.warn("mine", LinAlgWarning, stacklevel=1)
        return tridiagonal(200) @ v

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert not improve(product).converged
    assert {str(each.message) for each in caught} == {"mine"} and len(caught) > 5


def test_quiet_in_overlapping_threads_leaves_just_the_filters_that_others_add():
    before, first, second = list(warnings.filters), quiet(UserWarning), quiet(UserWarning)
    first.__enter__(), second.__enter__()
    warnings.filterwarnings("error", "added meanwhile")
    first.__exit__(None, None, None), second.__exit__(None, None, None)
    assert warnings.filters[1:] == before and warnings.filters[0][1].pattern == "added meanwhile"


@pytest.mark.parametrize("culprit", range(3), ids=["hessian", "metric", "its inverse"])
@pytest.mark.parametrize("kind", [KeyError, np.linalg.LinAlgError, None])
def test_an_exception_passes_through_lobpcg_from_any_call(culprit, kind):
    for due in range(1, 6):
        maps, left = [tridiagonal(200).dot, np.copy, np.copy], list(range(due))

        def faulty(v, sound=maps[culprit], left=left):
            if left and not left.pop():
                if kind is None:
                    return v * np.nan
                raise kind("mine")
            return sound(v)

        maps[culprit] = faulty
        if kind is None and culprit == 1 and due == 1:
            continue  # that call only normalises the start
        with pytest.raises(kind or Stop, match=kind and "mine") as caught:
            improve(*maps)
        assert caught.value.__context__ is None


AFTER_THE_MAIN_THREAD = """
import threading, numpy as np
from support import quadratic, solve, tridiagonal

def late():
    threading.main_thread().join()
    print(solve(quadratic(tridiagonal(1_000_000, 4.0), np.ones(1_000_000)), linear_solver="cg").x[500_000])

threading.Thread(target=late).start()
"""


def test_a_run_in_a_thread_that_outlives_the_main_one():
    assert float(
        run_python(AFTER_THE_MAIN_THREAD, OMP_NUM_THREADS="2", NUMBA_NUM_THREADS="2")
    ) == pytest.approx(0.5)


def test_workers_pass_on_exceptions_and_end_when_closed():
    before, workers, parts = threading.active_count(), Workers(), [slice(i, i + 1) for i in range(3)]
    with pytest.raises(ZeroDivisionError):
        workers.map(lambda part: 1 / (part.start - 1), parts)
    assert workers.map(lambda part: part.start, parts) == [0, 1, 2]
    workers.close()
    assert threading.active_count() <= before


def test_the_caller_does_the_work_if_no_thread_can_start(monkeypatch):
    def refuse(self):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert Workers().map(lambda part: part.stop, [slice(0, 1), slice(1, 2)]) == [1, 2]


ONE_KERNEL = """
import numpy as np
from sparse_mnewton._base.kernels import compiled
y = np.ones(3)
compiled.axpby(2.0, 3.0, np.ones(3), y)
print(y.sum())
"""


def test_a_damaged_cache_of_kernels_is_survived_and_mended(tmp_path):
    def run():
        assert run_python(ONE_KERNEL, NUMBA_CACHE_DIR=str(tmp_path)) == "15.0\n"

    run()
    (code,), (index,) = tmp_path.rglob("*.nbc"), tmp_path.rglob("*.nbi")
    code.write_bytes(code.read_bytes()[:100])
    run()
    index.write_bytes(b"")
    run()
    assert index.stat().st_size > 0


@pytest.mark.parametrize(
    ("line", "folder", "limit", "usage", "prefix", "unlimited"),
    [
        ("0::/jobs/ours", "", "memory.max", "memory.current", "", "max"),
        ("4:memory:/jobs/ours", "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_", 2**63),
    ],
    ids=["version 2", "version 1"],
)
def test_memory_that_others_in_the_control_group_hold(
    line, folder, limit, usage, prefix, unlimited, tmp_path, monkeypatch
):
    (tmp_path / "cgroup").write_text(f"7:cpu:/elsewhere\n{line}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    for group, most, used in (("jobs", 4_000_000_000, 3_900_000_000), ("jobs/ours", unlimited, 50_000_000)):
        place = tmp_path / folder / group
        place.mkdir(parents=True)
        (place / limit).write_text(f"{most}\n")
        (place / usage).write_text(f"{used}\n")
    assert memory.available_memory() == 1e8
    cached = f"anon 5\n{prefix}inactive_file 30000000\n{prefix}active_file 20000000\n"
    (tmp_path / folder / "jobs/memory.stat").write_text(cached)
    assert memory.available_memory() == 1.5e8


def test_mnewton_takes_a_later_scipys_keyword_and_notices_a_misspelt_option():
    def run(**options):
        return optimize.minimize(
            optimize.rosen, [0, 0], jac=optimize.rosen_der, method=mnewton, options=options
        )

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert run(workers=None).success
    with pytest.warns(optimize.OptimizeWarning, match="Unknown option max_iter .* maxiter") as caught:
        assert run(max_iter=1, workers=None).x == pytest.approx(1)
    assert caught[0].filename == __file__
