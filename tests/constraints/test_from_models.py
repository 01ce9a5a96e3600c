"""Constraints as terms, as plain functions and as functionals."""

from importlib import import_module

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, brentq, isotonic_regression

from sparse_mnewton import Constraint, Energy, from_jax, from_pyadjoint, from_terms, from_torch


@pytest.mark.parametrize("summed", [False, True])
def test_a_chain_hangs_as_a_catenary(summed):
    jnp = pytest.importorskip("jax.numpy")
    t, links = np.linspace(0, 1, 81), np.c_[np.arange(80), np.arange(1, 81)]
    x0, total = np.c_[t, t * (t - 1)], 1.5

    def length(p):
        return jnp.linalg.norm(p[1] - p[0])

    weight = Energy(lambda p: length(p) * p[:, 1].mean(), links)
    limit = total if summed else np.full(80, total / 80)
    fixed = np.c_[np.full(81, summed), np.zeros(81, bool)] | (t % 1 == 0)[:, None]
    problem = from_terms(
        [Constraint(length, links, low=limit, high=limit, summed=summed), weight], x0, fixed=fixed
    )
    result, a = problem.minimize(), brentq(lambda a: 2 * a * np.sinh(0.5 / a) - total, 0.1, 9)
    assert result.success and result.constraint_multipliers[0].size == (1 if summed else 80)
    assert result.x[:, 1] == pytest.approx(
        a * (np.cosh((result.x[:, 0] - 0.5) / a) - np.cosh(0.5 / a)), abs=1e-3
    )
    with pytest.raises(ValueError, match="not general constraints"):
        problem.covariance(result.x)


def test_a_constraint_term_is_read_afresh_and_joins_those_that_are_passed():
    pytest.importorskip("jax")
    ceiling = Constraint(lambda p: p**3, [0, 1], high=1.0)
    problem = from_terms([Energy(lambda p: (p - 5) ** 2, [0, 1, 2]), ceiling], np.zeros(3))
    ceiling.high = [8.0, 27.0]
    assert problem.minimize(constraints=LinearConstraint([0, 0, 1], ub=4)).x == pytest.approx([2, 3, 4])
    with pytest.raises(ValueError, match="low, high or both"):
        Constraint(np.sum, [0])
    with pytest.raises(ValueError, match="only constraints"):
        from_terms(ceiling, np.zeros(2))


@pytest.mark.parametrize("package", ["jax.numpy", "torch"])
def test_plain_functions_on_a_tree(package):
    xp = pytest.importorskip(package)
    problem = (from_torch if package == "torch" else from_jax)(lambda p, w: w * (p["a"].sum() + p["b"]))
    constraints = [
        NonlinearConstraint(lambda p: (p["a"] ** 2).sum(), 0, 8),
        {"type": "eq", "fun": lambda p, c: xp.exp(p["b"]) - c, "args": (3.0,)},
    ]
    result = problem.minimize({"a": np.ones((2, 1)), "b": 0.0}, (2.0,), constraints=constraints)
    assert result.success and np.allclose(result.x["a"], -2) and result.x["b"] == pytest.approx(np.log(3))
    assert np.concatenate(result.constraint_multipliers) == pytest.approx([0.5, -2 / 3])
    with pytest.raises(ValueError, match="argmin honours bounds, but not"):
        problem.argmin(result.x, (2.0,), constraints=constraints)


def test_a_function_with_many_rows():
    jnp, data = pytest.importorskip("jax.numpy"), np.arange(210) / 210 + np.sin(np.arange(210)) / 200
    rising = {"type": "ineq", "fun": jnp.diff}
    result = from_jax(residual=lambda x: x - data).minimize(data, constraints=rising)
    assert result.success and result.x == pytest.approx(isotonic_regression(data).x, abs=1e-5)


def test_a_functional():
    pyadjoint = pytest.importorskip("pyadjoint")
    with pyadjoint.set_working_tape(pyadjoint.Tape()):
        pyadjoint.continue_annotation()
        a, b = pyadjoint.AdjFloat(1.0), pyadjoint.AdjFloat(0.5)
        controls = [pyadjoint.Control(a), pyadjoint.Control(b)]
        f, circle = (pyadjoint.ReducedFunctional(each, controls) for each in (3 * a + 4 * b, a * a + b * b))
        other = pyadjoint.ReducedFunctional(a * b, controls[0])
        pyadjoint.pause_annotation()
        result = from_pyadjoint(f).minimize(constraints=NonlinearConstraint(circle, 0, 25))
        assert result.success and result.x == pytest.approx([-3, -4])
        with pytest.raises(ValueError, match="the objective's controls"):
            from_pyadjoint(f).minimize(constraints={"type": "eq", "fun": other})


@pytest.mark.parametrize("name", ["topology", "ceiling"])
def test_the_examples(name, tmp_path, capsys):
    image = pytest.importorskip("matplotlib.image")
    import_module(f"examples.{name}").main(300, tmp_path / "a.png")
    assert image.imread(tmp_path / "a.png")[..., :3].std() > 0.1
    assert float(capsys.readouterr().out.split()[-1]) == pytest.approx(
        {"topology": 0.4, "ceiling": 1}[name], abs=1e-3
    )
