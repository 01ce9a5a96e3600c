"""`problem.covariance` gives variances and samples in the user's shape."""

from importlib import import_module

import numpy as np
import pytest
from scipy import sparse
from support import tridiagonal

from sparse_mnewton import ReducedProblem, Residual, from_jax, from_pyadjoint, from_terms, from_torch

t = np.linspace(0, 4, 30)
data = 3 * np.exp(-0.5 * t) + 0.05 * np.cos(9 * t)


@pytest.mark.parametrize("package", ["jax.numpy", "torch"])
def test_a_fit_has_scipys_covariance_in_its_own_tree(package):
    from scipy.optimize import curve_fit

    xp = pytest.importorskip(package)
    make = from_torch if package == "torch" else from_jax
    problem = make(residual=lambda p, t, data: p["size"] * xp.exp(-p["rate"][0] * t) - data)
    x = problem.minimize({"size": 1.0, "rate": np.ones(1)}, (t, data)).x
    exact = curve_fit(lambda t, size, rate: size * np.exp(-rate * t), t, data, absolute_sigma=True)[1]
    C = problem.covariance(x, (t, data), hessp=None)
    assert C.block([0, 1]) == pytest.approx(exact, rel=1e-4)
    assert C.diagonal()["rate"] == pytest.approx([exact[1, 1]], rel=1e-4) and C.diagonal()["size"].shape == ()
    assert {name: rows.shape for name, rows in C.sample(7).items()} == {"size": (7,), "rate": (7, 1)}
    true = problem.covariance(x, (t, data)).block([0, 1])
    assert true == pytest.approx(exact, rel=0.02) and true != pytest.approx(exact, rel=1e-4)
    assert problem.covariance(x, (t, data), bounds={"size": (x["size"], None)}).diagonal()["size"] == 0


def test_a_complex_unknown_has_the_variances_of_its_two_parts():
    pytest.importorskip("jax")
    C = from_jax(lambda z: (z.real**2 + 4 * z.imag**2).sum() / 2).covariance(np.zeros((2, 3), complex))
    assert np.allclose(C.diagonal(), np.full((2, 3), 1 + 0.25j)) and C.sample(4).shape == (4, 2, 3)


def test_odometry_drifts_as_a_random_walk_once_its_gauge_is_fixed():
    pytest.importorskip("jax")
    steps = Residual(lambda p: (p[1] - p[0] - 1) / 0.5, np.c_[np.arange(199), np.arange(1, 200)])
    problem = from_terms(steps, np.zeros((200, 2)), fixed=[0])
    C = problem.covariance(x := problem.minimize().x)
    assert np.allclose(C.diagonal(), 0.25 * np.arange(200)[:, None]) and C.sample(3).shape == (3, 200, 2)
    with pytest.raises(ValueError, match=r"singular.*`fixed`"):
        from_terms(steps, x).covariance(x)


def test_a_tape():
    pyadjoint = pytest.importorskip("pyadjoint")
    with pyadjoint.set_working_tape(pyadjoint.Tape()):
        pyadjoint.continue_annotation()
        a, b = pyadjoint.AdjFloat(0.0), pyadjoint.AdjFloat(0.0)
        J = (a - 1) * (a - 1) + (a - b) * (a - b)
        problem = from_pyadjoint(pyadjoint.ReducedFunctional(J, [pyadjoint.Control(a), pyadjoint.Control(b)]))
        pyadjoint.pause_annotation()
        C = problem.covariance(problem.minimize().x)
        assert C.diagonal() == pytest.approx([0.5, 1.0]) and np.shape(C.sample(3)) == (3, 2)


def test_a_reduced_problem_with_its_weight_in_args():
    K, seen, identity = (
        tridiagonal(n := 1200, 2.01),
        1.0 * (np.arange(1200) % 100 == 0),
        sparse.eye_array(1200),
    )
    problem = ReducedProblem(
        objective=lambda u, m, w: (seen @ (u - 1) ** 2 + w * m @ m) / 2,
        gradient=lambda u, m, w: (seen * (u - 1), w * m),
        residual=lambda u, m, w: K @ u - m,
        state_jacobian=K,
        parameter_jacobian=-identity,
        u0=np.zeros(n),
    )
    C, G = problem.covariance(np.zeros(n), (0.3,), metric=identity), np.linalg.inv(K.toarray())
    assert C.diagonal() == pytest.approx(np.linalg.inv(G * seen @ G + 0.3 * np.eye(n)).diagonal(), rel=1e-3)
    assert C.rank == 12 and problem.pde_solves < 60


@pytest.mark.parametrize("name", ["uncertainty", "learned_weight"])
def test_the_examples(name, tmp_path, capsys):
    image = pytest.importorskip("matplotlib.image")
    if name == "learned_weight":
        pytest.importorskip("jax")
    import_module(f"examples.{name}").main(900, tmp_path / "a.png")
    red, _, blue, _ = image.imread(tmp_path / "a.png").T
    assert np.mean(abs(red - blue) > 0.2) > 0.005
    last = [float(line.split()[-1].rstrip("%")) for line in capsys.readouterr().out.splitlines()[1:]]
    assert last[-1] > 85 if name == "uncertainty" else last[-1] < last[0] / 2


def test_the_benchmark_at_a_small_size(capsys):
    pytest.importorskip("sksparse")
    import_module("benchmarks.covariance").main(2500)
    assert "all the variances" in capsys.readouterr().out
