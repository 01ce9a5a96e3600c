"""JAX and PyTorch derivatives, against SciPy's for Rosenbrock's function and against formulas."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess_prod

from sparse_mnewton import minimize
from sparse_mnewton._tools.autodiff import from_jax, from_torch


@pytest.fixture(scope="module", params=[("jax.numpy", from_jax), ("torch", from_torch)], ids=["jax", "torch"])
def package(request):
    name, differentiate = request.param
    return pytest.importorskip(name), differentiate


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


@pytest.fixture(scope="module")
def derivatives(package):
    return package[1](rosenbrock)


@settings(derandomize=True, deadline=None, database=None, max_examples=25)
@given(st.integers(0, 2**32))
def test_double_precision_derivatives(derivatives, seed):
    x, v = np.random.default_rng(seed).normal(size=(2, 8))
    assert type(derivatives.fun(x)) is float
    assert_allclose(derivatives.fun(x), rosen(x), rtol=1e-13)
    for ours, exact in (derivatives.jac(x), rosen_der(x)), (derivatives.hessp(x, v), rosen_hess_prod(x, v)):
        assert type(ours) is np.ndarray and ours.dtype == np.float64 and ours.flags.writeable
        assert_allclose(ours, exact, rtol=1e-13, atol=1e-11)


def test_point_changed_in_place_and_awkward_arrays(derivatives):
    x, v = np.linspace(0, 1, 8)[::-1], np.arange(8)
    v.flags.writeable = False
    derivatives.hessp(x, v)
    x += 1
    assert_allclose(derivatives.hessp(x, v), rosen_hess_prod(x, v), rtol=1e-13)


def test_args_of_every_kind(package):
    _, differentiate = package
    _, jac, hessp = differentiate(lambda x, w, c, k, name: c * len(name) * (w[:k] * x[:k] ** 3).sum())
    x, w = np.array([1.0, 2.0, 3.0]), np.array([0.1, 0.2, 0.3])
    assert_allclose(hessp(x, x, w, 0.7, 3, "a"), 4.2 * w * x**2, rtol=1e-14)
    assert_allclose(hessp(x, x, w, 0.7, 2, "ab"), 8.4 * w * x**2 * [1, 1, 0], rtol=1e-14)
    w *= 3
    assert_allclose(jac(x, w, 0.7, 2, "ab"), 4.2 * w * x**2 * [1, 1, 0], rtol=1e-14)
    assert_allclose(hessp(x, x, w, 0.7, 2, "ab"), 8.4 * w * x**2 * [1, 1, 0], rtol=1e-14)


def test_constants_are_double_and_settings_are_restored(package):
    xp, differentiate = package
    before = xp.ones(1).dtype
    jac = differentiate(lambda x: (xp.ones(3) / 3 * x).sum()).jac
    with ThreadPoolExecutor(2) as pool:
        assert_allclose(list(pool.map(jac, np.ones((20, 3)))), 1 / 3, rtol=1e-15)
    with pytest.raises(ZeroDivisionError):
        differentiate(lambda x: 1 / 0).fun(np.ones(3))
    assert xp.ones(1).dtype == before == xp.float32


def test_products_at_one_point_evaluate_the_objective_once(package):
    calls = []
    options = {"jit": False} if package[1] is from_jax else {}
    hessp = package[1](lambda x: calls.append(1) or (x**4).sum(), check=False, **options).hessp
    assert_allclose([hessp(np.ones(3), v) for v in np.eye(3)], 12 * np.eye(3))
    assert len(calls) == 1


def test_linear_and_constant_objectives(package):
    xp, differentiate = package
    assert not differentiate(lambda x: x.sum()).hessp(np.ones(2), np.ones(2)).any()
    assert not differentiate(lambda x: xp.ones(1)).jac(np.ones(2)).any()


def test_bad_values_are_named(package):
    xp, differentiate = package
    with pytest.raises(ValueError, match="objective must return a scalar"):
        differentiate(lambda x: x).fun(np.ones(2))
    with pytest.raises(TypeError, match="objective must return float64"):
        differentiate(lambda x: xp.ones(1, dtype=xp.float32)).fun(np.ones(2))


def test_jax_compiles_once_for_all_points(caplog):
    jax = pytest.importorskip("jax")
    hessp = from_jax(lambda x, c: c * rosenbrock(x)).hessp
    with jax.log_compiles():
        hessp(np.ones(3), np.ones(3), 1.0)
        assert "Compiling" in caplog.text
        caplog.clear()
        hessp(np.zeros(3), np.ones(3), 2.0)
    assert "Compiling" not in caplog.text


def test_jax_without_jit_may_branch():
    pytest.importorskip("jax")
    hessp = from_jax(lambda x: x[0] ** 3 if x[0] > 0 else x[0] ** 2, jit=False).hessp
    assert [hessp([x], [1.0])[0] for x in (2.0, -2.0)] == [12, 2]


@pytest.mark.parametrize("mode", ["no_grad", "inference_mode"])
def test_torch_with_gradients_turned_off(mode):
    with getattr(pytest.importorskip("torch"), mode)():
        assert from_torch(lambda x: (x**3).sum()).hessp([2.0], [1.0]) == 12


@pytest.mark.parametrize(("name", "differentiate"), [("jax", from_jax), ("torch", from_torch)])
def test_missing_package_is_named_with_its_install_command(name, differentiate, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=rf"pip install .*\[{name}\]"):
        differentiate(rosenbrock)


@pytest.mark.parametrize("pattern", [None, np.eye(8, k=1)], ids=["products", "hess_sparsity"])
def test_minimize(derivatives, pattern):
    fun, jac, hessp = derivatives
    result = minimize(fun, np.full(8, 0.5), jac=jac, hessp=hessp, hess_sparsity=pattern, gtol=1e-10)
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-9)
