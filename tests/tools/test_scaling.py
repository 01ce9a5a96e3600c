"""Scaling studies: isolation of the runs, and what is reported about them."""

import csv
import math
import os
import signal
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks import scaling
from sparse_mnewton._tools.scaling import ScalingStudy, scaling_study
from sparse_mnewton._tools.scaling.isolation import Aborted, run_isolated
from sparse_mnewton._tools.scaling.measure import Run

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="memory is measured on Linux")


def bowl(n):
    return {"fun": lambda x: np.cosh(x).sum(), "x0": np.linspace(-1, 2, n), "jac": np.sinh}


def read_csv(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_failures_are_recorded_and_later_sizes_kept(tmp_path, capsys):
    def problem(size):
        if size == 1:
            raise RuntimeError("no such mesh")
        if size == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        return {**bowl(size**2), "maxiter": 1 if size == 3 else 100}

    study = scaling_study(problem, [4, 3, 2, 1], csv=tmp_path / "runs.csv")
    assert [run.status for run in study.runs] == ["error", "crashed", "unsolved", "solved"]
    assert study.runs[-1].n == 16
    assert study.runs[-1].fun == pytest.approx(16)
    assert "RuntimeError: no such mesh" in study.table()
    assert "[2/4] default, size 2: crashed, Killed" in capsys.readouterr().out
    rows = read_csv(tmp_path / "runs.csv")
    assert rows[0]["total"] == ""
    assert float(rows[-1]["total"]) == study.runs[-1].timings["total"]


def test_an_objects_bounds_are_kept():
    study = scaling_study(lambda n: SimpleNamespace(**bowl(n), bounds=[(1, 3)] * n), [4])
    assert study.runs[0].fun == pytest.approx(4 * np.cosh(1))


def test_a_solve_that_hangs_is_killed():
    settings = {"stuck": lambda problem: {"fun": lambda x: time.sleep(600)}}
    (run,) = scaling_study(bowl, [5], settings, timeout=0.1, verbose=False).runs
    assert (run.status, run.message) == ("timeout", "stopped after 0.1 s")


@linux_only
def test_memory_counts_the_solve_but_not_the_set_up():
    def problem(n):
        np.ones(40_000_000)
        return {**bowl(n), "callback": lambda x: np.ones(10_000_000).size * 0}

    (run,) = scaling_study(problem, [5], verbose=False).runs
    assert 75e6 < run.memory < 120e6
    assert run.peak_memory > run.memory


@linux_only
def test_the_memory_limit_kills():
    with pytest.raises(Aborted) as caught:
        run_isolated(lambda start: (start(), np.ones(40_000_000), time.sleep(600)), 60, 250e6)
    assert caught.value.status == "memory"


@pytest.fixture
def study():
    def run(n, seconds, status="solved"):
        return Run("a", n, status, "", n, {"total": seconds, "eigen": 0.0}, memory=80.0 * n)

    power_law = [run(n, 1e-6 * n**1.5) for n in (10**3, 10**4, 10**5)]
    return ScalingStudy([run(10, 1.0), *power_law, run(10**6, 1.0, "unsolved"), Run("b", 10, "error", "")])


def test_exponents_leave_out_small_and_failed_runs(study):
    fits = study.exponents()
    assert fits["a"]["total"] == pytest.approx(1.5)
    assert fits["a"]["memory"] == pytest.approx(1)
    assert math.isnan(fits["a"]["eigen"])
    assert math.isnan(fits["b"]["total"])
    assert study.exponents(min_n=1)["a"]["total"] < 1


def test_plot_shows_solved_runs_and_names_failures(study, tmp_path):
    pytest.importorskip("matplotlib")
    panels = {axes.get_title(): axes for axes in study.plot(tmp_path / "study.png").axes}
    (line,) = panels["total time"].lines
    assert list(line.get_xdata()) == [10, 10**3, 10**4, 10**5]
    assert "1.50" in line.get_label()
    assert panels["b: time by stage"].texts[0].get_text() == "size 10: error"
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("problem", bowl(3)),
        ("sizes", 100),
        ("sizes", []),
        ("sizes", [10, math.nan]),
        ("settings", {"linear_solver": "cg"}),
        ("timeout", 0),
        ("max_memory", "2GB"),
    ],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name} must"):
        scaling_study(**{"problem": bowl, "sizes": [3], name: value})


def test_command(tmp_path):
    pytest.importorskip("matplotlib")
    scaling.main(
        ["bratu2d", "--sizes", "1e2", "--settings", "superlu", "products", "--output", str(tmp_path)]
    )
    rows = read_csv(tmp_path / "bratu2d.csv")
    assert [(row["status"], row["linear_solver"]) for row in rows] == [
        ("solved", "superlu"),
        ("solved", "cg"),
    ]
    assert {path.suffix for path in tmp_path.iterdir()} == {".csv", ".md", ".png"}
