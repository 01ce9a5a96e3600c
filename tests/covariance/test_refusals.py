"""A saddle or a singular Hessian has no covariance, and the error says which it is."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds
from support import hessian_in, laplacian, problem, quadratic, tridiagonal, with_eigenvalues

from sparse_mnewton import covariance, minimize

every_form = pytest.mark.parametrize("form", ["sparse", "hessp", "differences", "amg", "metric"])
every_size = pytest.mark.parametrize("m", [4, 35])


def at(p, x, form, **options):
    options |= {"amg": {"linear_solver": "amg"}, "metric": {"metric": sparse.eye_array(x.size)}}.get(form, {})
    given = hessian_in({"amg": "sparse", "metric": "hessp"}.get(form, form), p.hess)
    return covariance(p.fun, x, jac=p.jac, **given, **options)


def floating(m):
    return laplacian(m) - sparse.diags_array(laplacian(m).sum(axis=1))


@every_form
@every_size
def test_a_saddle(form, m):
    p = quadratic(floating(m) - 1e-3 * sparse.eye_array(m * m), np.zeros(m * m))
    with pytest.raises(ValueError, match="saddle") as caught:
        at(p, p.x0, form)
    assert "singular" not in str(caught.value)


@every_form
@every_size
@pytest.mark.parametrize("scale", [1e-9, 0.7, 1e9])
def test_a_free_translation_and_its_cure(form, m, scale):
    p = quadratic(A := scale * floating(m), np.zeros(m * m))
    with pytest.raises(ValueError, match=r"singular.*gauge") as caught:
        at(p, p.x0, form)
    assert "saddle" not in str(caught.value)
    width = np.append(0, np.full(m * m - 1, np.inf))
    found = at(p, p.x0, form, bounds=Bounds(-width, width)).block([1])
    assert found[0, 0] == pytest.approx(np.linalg.inv(A.toarray()[1:, 1:])[0, 0], rel=0.02)


@pytest.mark.parametrize("form", ["sparse", "hessp"])
@pytest.mark.parametrize("error", [-1e-8, -1e-11, 0.0, 1e-11, 1e-8])
def test_a_free_rotation_is_singular_on_either_side_of_its_circle(form, error):
    p = problem(
        lambda x: (x @ x - 1) ** 2 / 4,
        lambda x: (x @ x - 1) * x,
        lambda x: (x @ x - 1) * np.eye(2) + 2 * np.outer(x, x),
        None,
    )
    with pytest.raises(ValueError, match="singular"):
        at(p, (1 + error) * np.array([0.6, 0.8]), form)


@every_form
def test_an_unknown_that_f_ignores_is_named(form):
    p = quadratic(sparse.diags_array(1.0 * (np.arange(200) != 17)), np.zeros(200))
    with pytest.raises(ValueError, match=r"singular.* unknowns 17\."):
        at(p, p.x0, form)


def test_a_zero_hessian_is_singular():
    p = quadratic(sparse.csr_array((3, 3)), np.zeros(3))
    with pytest.raises(ValueError, match="singular"):
        at(p, p.x0, "sparse")


def test_an_ill_conditioned_hessian_is_not_singular_even_at_a_rough_answer():
    p = quadratic(A := with_eigenvalues(np.geomspace(1e-10, 1, 30)), np.ones(30))
    x = minimize(p.fun, p.x0, jac=p.jac, hess=p.hess).x * 1.001
    assert at(p, x, "sparse").diagonal() == pytest.approx(np.linalg.inv(A).diagonal(), rel=1e-4)


def test_units_do_not_make_a_hessian_singular():
    units = sparse.diags_array(np.geomspace(1e-10, 1e10, 300))
    p = quadratic(units @ tridiagonal(300, 3.0) @ units, np.zeros(300))
    exact = np.linalg.inv(tridiagonal(300, 3.0).toarray()).diagonal() / units.diagonal() ** 2
    for form in ("sparse", "hessp"):
        assert at(p, p.x0, form).diagonal() == pytest.approx(exact, rel=1e-8, abs=0)


@pytest.mark.parametrize("form", ["sparse", "hessp", "metric"])
def test_a_hessian_that_is_not_finite(form):
    p = problem(lambda x: x @ x, lambda x: 2 * x, lambda x: np.full((3, 3), np.nan), None)
    with pytest.raises(ValueError, match="finite"):
        at(p, np.ones(3), form)
