"""The suite of sequences, at small sizes."""

import numpy as np
import pytest

from benchmarks import sequences
from problems import CATALOGUE, INVERSE
from problems.sequences import l_curve, ridge_path, rising_load, time_steps
from sparse_mnewton import check_derivatives


@pytest.mark.parametrize("kind", [rising_load, time_steps, ridge_path, l_curve])
def test_derivatives(kind):
    base = INVERSE["absorption"](25, 1) if kind is l_curve else CATALOGUE["bratu2d"](25)
    p = kind(base).at(3, base.x0 + 0.1)
    assert check_derivatives(p.fun, base.x0 + np.linspace(0, 0.2, 25), jac=p.jac, hess=p.hess, hessp=p.hessp)


@pytest.mark.parametrize("name", ["bratu2d, load", "reaction-1"])
def test_the_command(name, capsys):
    assert sequences.main(["--only", name, "--scale", "0.05"]) == 0
    output = capsys.readouterr().out
    assert name in output and "mean of 1 working" in output and "nan" not in output
