"""The convergence plot shows the history, all of it, and leaves matplotlib as it was."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import OptimizeResult

from problems import CATALOGUE
from sparse_mnewton import minimize
from sparse_mnewton._tools.plot import plot_convergence

matplotlib = pytest.importorskip("matplotlib")
KEYS = ["fun", "gnorm", "gamma", "lambda_max", "lambda_min"]


def assert_shows(figure, history):
    curves = [(axes, line) for axes in figure.axes for line in axes.lines if line.get_label()[0] != "_"]
    for key, (axes, line) in zip(KEYS, curves, strict=True):
        values = np.array([row[key] for row in history], dtype=float)
        values, drawn = values[np.isfinite(values)], line.get_ydata()[np.isfinite(values)]
        np.testing.assert_array_equal(drawn, values)
        low, high = axes.get_ylim()
        assert ((low <= values) & (values <= high)).all()


def test_nonconvex_run(tmp_path):
    problem = CATALOGUE["double_wells"](200)
    result = minimize(problem.fun, problem.x0, jac=problem.jac, hess=problem.hess)
    settings_before = matplotlib.rcParams.copy()
    assert_shows(plot_convergence(result, tmp_path / "run.png"), result.history)
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    assert dict.items(matplotlib.rcParams) == dict.items(settings_before)  # without choosing a back end


SIZES = st.floats(1e-30, 1e30)
VALUES = st.sampled_from([0.0, None, np.nan, np.inf]) | SIZES | SIZES.map(lambda size: -size)


@pytest.mark.filterwarnings("error")
@settings(derandomize=True, deadline=None, database=None, max_examples=10)
@given(st.lists(st.fixed_dictionaries(dict.fromkeys(KEYS, VALUES)), max_size=4))
def test_zeros_signs_and_gaps(history):
    figure = plot_convergence(OptimizeResult(history=history))
    figure.draw_without_rendering()
    assert_shows(figure, history)


def test_pyplot_is_not_loaded():
    code = """
import sys, types
from sparse_mnewton._tools.plot import plot_convergence
assert "matplotlib" not in sys.modules
plot_convergence(types.SimpleNamespace(history=[]))
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_errors_name_the_remedy(monkeypatch):
    with pytest.raises(TypeError, match="result has no history"):
        plot_convergence(OptimizeResult(x=0))
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        plot_convergence(OptimizeResult(history=[]))
