"""Warm starts, checkpoints and changing arguments with the problems that the tools build."""

import runpy
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import sparse_mnewton as sm
from examples import crack, l_curve


def reduced(**options):
    """u = 2m, and J = (u − 1)²/2 + weight·m²/2, whose minimiser is 2 / (4 + weight)."""

    def weight(given):
        return getattr(given, "weight", given)

    return sm.ReducedProblem(
        lambda u, m, w: np.sum((u - 1) ** 2 + weight(w) * m * m) / 2,
        lambda u, m, w: (u - 1, weight(w) * m),
        lambda u, m, w: u - 2 * m,
        np.eye(3),
        lambda u, m, w: -2 * np.eye(3),
        np.zeros(3),
        **options,
    )


def test_a_reduced_problem_takes_args():
    p, m, warm = reduced(args=(4.0,)), np.zeros(3), sm.WarmStart()
    for weight in (1.0, 2.0, 3.0):
        m = sm.minimize(p.fun, m, (weight,), jac=p.jac, hessp=p.hessp, warm_start=warm).x
        assert m == pytest.approx(2 / (4 + weight)) and p.state(m, weight) == pytest.approx(2 * m)
    assert p.factorizations == 1
    assert p.gauss_newton_hessp(m, np.ones(3)) == pytest.approx(8)
    before = p.pde_solves
    assert p.hessp(m, np.ones(3), 4.0) == pytest.approx(8) and p.pde_solves <= before + 3


def test_arguments_that_are_changed_in_place_are_seen():
    p, m, array, holder = reduced(), np.ones(3), np.ones(3), SimpleNamespace(weight=1.0)
    for weight in (1.0, 5.0):
        array[:] = weight
        assert p.jac(m, array) == pytest.approx(2 + weight)
    same, array[:] = array.copy(), 7.0
    assert p.jac(2 * m, same) == pytest.approx(16)
    values = [p.fun(m, np.ma.array(same, mask=mask)) for mask in ([0, 0, 1], [0, 1, 1])]
    assert values == pytest.approx([6, 3])
    for holder.weight in (1.0, 5.0):
        m = sm.minimize(p.fun, m, (holder,), jac=p.jac, hessp=p.hessp).x
        assert m == pytest.approx(2 / (4 + holder.weight))


def test_a_new_run_sees_a_changed_closure():
    target = np.ones(1)
    p = sm.ReducedProblem(
        lambda u, m: np.sum((u - target) ** 2) / 2,
        lambda u, m: (u - target, 0 * m),
        np.subtract,
        np.eye(1),
        -np.eye(1),
        [0.0],
    )
    m = [0.0]
    for target[0] in (1.0, 2.0):
        m = sm.minimize(p.fun, m, jac=p.jac, hessp=p.hessp).x
        assert m == pytest.approx(target)


@pytest.mark.parametrize("tool", ["jax", "torch", "terms"])
def test_models(tool, tmp_path):
    library = pytest.importorskip("torch" if tool == "torch" else "jax.numpy")

    def energy(x, load):
        return (library.cosh(x) - load * x).sum()

    def solve(x, load, **options):
        if tool == "terms":
            return sm.from_terms(sm.Energy(energy, np.arange(4), np.full(4, load)), x).minimize(**options)
        return (sm.from_jax if tool == "jax" else sm.from_torch)(energy).minimize(x, (load,), **options)

    x, warm = np.zeros(4), sm.WarmStart()
    for load in (0.5, 1.0, 1.5):
        x = solve(x, load, warm_start=warm).x
        assert x == pytest.approx(np.arcsinh(load))
    first, second = (solve(x, 9.0, checkpoint=tmp_path / "run", maxiter=limit) for limit in (1, 99))
    assert (
        second.success and second.history[0] == first.history[0] and second.x == pytest.approx(np.arcsinh(9))
    )


@pytest.mark.parametrize("example", [crack, l_curve])
def test_the_examples_draw_their_pictures(example, tmp_path, monkeypatch, capsys):
    image = pytest.importorskip("matplotlib.image")
    monkeypatch.setattr(
        sys, "argv", [example.__file__, "2000" if example is crack else "400", str(tmp_path / "a.png")]
    )
    runpy.run_path(example.__file__, run_name="__main__")
    red, _, blue, _ = image.imread(tmp_path / "a.png").T
    assert np.mean(abs(red - blue) > 0.2) > 0.02
    column = [float(line.split()[3].rstrip(",")) for line in capsys.readouterr().out.splitlines()]
    assert column[-1] < max(column) / 2  # The plate has broken, or the misfit has fallen.


def test_the_cracks_derivatives():
    plate = crack.Plate(100)
    z = np.random.default_rng(0).random(plate.x0.size)
    assert sm.check_derivatives(plate.fun, z, jac=plate.jac, hess=plate.hess)
