"""Starts the scenarios on one, two and three ranks. A hang fails by the time limit."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from problems import CATALOGUE
from sparse_mnewton import minimize

ROOT = Path(__file__).parents[2]
every_size = pytest.mark.parametrize("ranks", [1, 2, 3])


def mpirun(ranks, *arguments):
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}"}
    # Shared memory only, and ranks that give way while they wait: there may be more ranks than cores.
    environment |= {"OMPI_MCA_btl": "^tcp", "OMPI_MCA_mpi_yield_when_idle": "1"}
    command = [
        "mpirun",
        "--oversubscribe",
        "--timeout",
        "280",
        "-n",
        str(ranks),
        sys.executable,
        "-m",
        "mpi4py",
    ]
    if os.geteuid() == 0:
        command.insert(1, "--allow-run-as-root")
    return subprocess.run(
        [*command, *arguments], capture_output=True, text=True, cwd=ROOT, env=environment, timeout=300
    )


def passes(ranks, *arguments):
    done = mpirun(ranks, *arguments)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


@every_size
@pytest.mark.parametrize("group", ["products", "collective", "petsc"])
def test_scenarios(ranks, group):
    assert "finished" in passes(ranks, "tests/mpi/scenarios.py", group)


@every_size
def test_the_dmda_example_matches_a_serial_run_and_prints_once(ranks):
    output = passes(ranks, "examples/bratu_dmda.py", "-m", "20", "-mnewton_pc_type", "gamg")
    p = CATALOGUE["bratu3d"](8000)
    serial = minimize(p.fun, p.x0, jac=p.jac, hess=p.hess)
    f, peak = map(float, re.search(r"f = (\S+), max u = (\S+),", output).groups())
    assert [f, peak] == pytest.approx([serial.fun, serial.x.max()], abs=1e-6)
    assert output.count("Converged") == 1 and "cg+gamg" in output


def test_an_exception_on_one_rank_ends_them_all():
    done = mpirun(2, "tests/mpi/scenarios.py", "crash")
    assert done.returncode == 1 and "only here" in done.stderr


def test_the_guides_example(tmp_path):
    script = tmp_path / "guide.py"
    script.write_text("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/mpi.md").read_text(), re.S)))
    assert "Converged" in passes(2, str(script))


def test_the_benchmark_at_a_small_size():
    assert "tao" in passes(2, "-m", "benchmarks.distributed", "-m", "12")
