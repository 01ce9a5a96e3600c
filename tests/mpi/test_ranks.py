"""Starts the scenarios on one, two and three ranks. A hang fails by the time limit."""

import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from problems import CATALOGUE
from sparse_mnewton import minimize

ROOT = Path(__file__).parents[2]
every_size = pytest.mark.parametrize("ranks", [1, 2, 3])
one_and_two = pytest.mark.parametrize("ranks", [1, 2])
needs_dolfinx = pytest.mark.skipif(not find_spec("dolfinx_adjoint"), reason="run scripts/setup-fenicsx")
needs_hippylib = pytest.mark.skipif(not find_spec("hippylib"), reason="run scripts/setup-mpi --fenics")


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
@pytest.mark.parametrize("group", ["products", "collective", "derivatives", "petsc", "bounds", "matrix_free"])
def test_scenarios(ranks, group):
    assert "finished" in passes(ranks, "tests/mpi/scenarios.py", group)


@one_and_two
@pytest.mark.parametrize("group", ["matrix_types", "options", "given_objects", "memory"])
def test_petsc_scenarios(ranks, group, monkeypatch):
    if group == "memory":
        monkeypatch.setenv("PETSC_OPTIONS", "-malloc_dump")
    assert "finished" in passes(ranks, "tests/mpi/petsc_scenarios.py", group)


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("group", ["warm_starts", "checkpoints"])
def test_sequence_scenarios(ranks, group, tmp_path):
    assert "finished" in passes(ranks, "tests/mpi/sequence_scenarios.py", group, tmp_path)


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("subject", ["covariance", "constraint"])
def test_scenarios_of(ranks, subject, tmp_path):
    assert "finished" in passes(ranks, f"tests/mpi/{subject}_scenarios.py", tmp_path)


@every_size
def test_the_dmda_example_matches_a_serial_run_and_prints_once(ranks):
    output = passes(ranks, "examples/bratu_dmda.py", "-m", "20", "-mnewton_pc_type", "gamg")
    p = CATALOGUE["bratu3d"](8000)
    serial = minimize(p.fun, p.x0, jac=p.jac, hess=p.hess)
    f, peak = map(float, re.search(r"f = (\S+), max u = (\S+),", output).groups())
    assert [f, peak] == pytest.approx([serial.fun, serial.x.max()], abs=1e-6)
    assert output.count("Converged") == 1 and "cg+gamg" in output


@pytest.mark.parametrize("script", ["scenarios.py", "petsc_scenarios.py"])
def test_an_exception_on_one_rank_ends_them_all(script):
    done = mpirun(2, f"tests/mpi/{script}", "crash")
    assert done.returncode == 1 and "only here" in done.stderr


def examples_in(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def test_the_guides_examples():
    assert "Converged" in passes(2, "-c", "\n".join(examples_in("mpi.md")))


@needs_dolfinx
@one_and_two
def test_dolfinx_agrees_with_snes(ranks):
    assert "finished" in passes(ranks, "tests/mpi/fenics_scenarios.py", "dolfinx")


@needs_dolfinx
@one_and_two
def test_dolfinx_adjoint_takes_as_many_gradients_on_a_finer_mesh(ranks):
    assert "finished" in passes(ranks, "tests/mpi/fenics_scenarios.py", "dolfinx_adjoint")


@pytest.mark.skipif(not find_spec("jax"), reason="run scripts/setup-fenicsx")
def test_the_race_against_gamg_at_a_small_size():
    rows = re.findall(r" (\de-\d+) \|\n", passes(1, "-m", "benchmarks.terms", "1000", "--race"))
    assert len(rows) == 4 and all(float(gradient) < 1e-5 for gradient in rows)


@needs_hippylib
@one_and_two
def test_hippylib_agrees_with_its_own_solver(ranks):
    assert "finished" in passes(ranks, "tests/mpi/fenics_scenarios.py", "hippylib")


@pytest.mark.skipif(not find_spec("dolfin_adjoint"), reason="run scripts/setup-mpi --fenics")
@one_and_two
def test_dolfin_adjoint_finds_a_control_that_is_known(ranks):
    assert "finished" in passes(ranks, "tests/mpi/fenics_scenarios.py", "dolfin_adjoint")


@pytest.mark.parametrize(
    ("block", "script"),
    [
        pytest.param(0, "hyperelasticity_dolfinx", marks=needs_dolfinx),
        pytest.param(1, "inversion_hippylib", marks=needs_hippylib),
    ],
)
def test_the_fenics_guide_and_its_scripts(block, script):
    assert "Converged" in passes(2, "-c", examples_in("fenics.md")[block])
    assert passes(2, f"examples/{script}.py", "6").count("Converged") == 1


@needs_hippylib
def test_the_hippylib_benchmark_at_a_small_size():
    table = passes(1, "-c", "from benchmarks.inversion import main; main([8], range(1))")
    assert re.search(r"\| 81 \| 0( \| \d+){3} \|", table), table


@needs_hippylib
def test_the_variances_are_hippylibs():
    row = passes(1, "-c", "from benchmarks.inversion import variances as v; print(*v(8, 0))").split()
    their_solves, solves, difference, _, error = map(float, row[:5])
    assert solves < 0.6 * their_solves and difference < 0.02 and error < 0.015


def test_the_benchmark_at_a_small_size():
    assert "tao" in passes(2, "-m", "benchmarks.distributed", "-m", "12")
