"""The applications' derivatives are those of their objectives, and their stand-ins are semidefinite."""

import numpy as np
import pytest
from test_problem_derivatives import assert_close, slope

from problems import APPLICATIONS

every_application = pytest.mark.parametrize("name", APPLICATIONS)


@pytest.fixture(params=APPLICATIONS)
def case(request):
    """A point near the start, and directions that are small against each unknown's curvature."""
    p = APPLICATIONS[request.param](150, 1)
    scale = 1 / np.sqrt(np.diag(columns(p.hessp_psd, p.x0)))
    noise, *directions = scale * np.random.default_rng(0).standard_normal((4, p.x0.size))
    return p, p.x0 + 0.002 * noise, scale, directions


def columns(product, x):
    return np.array([product(x, unit) for unit in np.eye(x.size)])


def test_derivatives(case):
    """Rounding in the crushed mesh leaves differences good to about 2e-6."""
    p, x, scale, directions = case
    assert_close([p.jac(x) @ v for v in directions], [slope(p.fun, x, v, 1e-3) for v in directions], 1e-5)
    for v in directions:
        assert_close(scale * p.hessp(x, v), scale * slope(p.jac, x, v, 1e-3), 1e-5)


def test_the_stand_in_is_semidefinite_and_differs(case):
    p, x, scale, _ = case
    G, H = (scale * columns(product, x) * scale[:, None] for product in (p.hessp_psd, p.hessp))
    assert_close(G, G.T, 1e-10)
    assert np.linalg.eigvalsh(G)[0] > -1e-10 * np.linalg.norm(G, 2)
    assert np.linalg.norm(G - H) > 1e-6 * np.linalg.norm(G)


@pytest.mark.parametrize("name", ["parametrisation", "hyperelasticity", "lennard_jones"])
def test_a_projection_only_adds_curvature(name):
    p = APPLICATIONS[name](150, 0)
    x = p.x0 + 1e-4 * np.random.default_rng(0).standard_normal(p.x0.size)
    added = np.linalg.eigvalsh((p.hess_psd(x) - p.hess(x)).toarray())
    assert added[0] > -1e-9 * added[-1]


def test_the_inversions_metric_and_its_count():
    p, v = APPLICATIONS["inversion"](100, 0), np.cos(np.arange(100))
    assert_close(p.metric_inverse(p.metric @ v), v, 1e-9)
    before = p.pde_solves()
    p.fun(v), p.jac(v), p.hessp(v, v), p.hessp_psd(v, v)
    assert p.pde_solves() - before == 1 + 1 + 2 + 2


@every_application
def test_size_name_and_seed(name):
    first, again, other = (APPLICATIONS[name](3000, seed) for seed in (1, 1, 2))
    assert first.name == name and first.x0.size == pytest.approx(3000, rel=0.1)
    assert first.fun(first.x0) == again.fun(again.x0) < np.inf
    assert not np.array_equal(first.jac(first.x0), other.jac(other.x0))
