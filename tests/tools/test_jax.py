"""`from_jax` beside a 32-bit program, through custom rules, and with the pattern that asdex finds."""

import sys

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from support import laplacian

from sparse_mnewton import from_jax, minimize

jax = pytest.importorskip("jax")
jnp = jax.numpy


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("user_first", [True, False])
def test_a_constant_shared_with_the_users_own_jit(user_first, jit):
    c, order, x = np.linspace(1, 2, 5) / 3, np.array([4, 2, 0, 1, 3]), np.ones(5)

    def objective(x, w):
        return jnp.sum(w * c * (x[order] - c) ** 2)

    users, ours = jax.jit(lambda x: objective(x, c)), from_jax(objective, jit=jit)
    exact, convert = np.sum(c * c * (1 - c) ** 2), jax._src.dtypes.canonicalize_value
    if user_first:
        users(x)
    assert_allclose(ours.fun(x, c), exact, rtol=1e-14)
    assert_allclose(ours.jac(x, c)[order], 2 * c * c * (1 - c), rtol=1e-14)
    assert_allclose(ours.hess(x, c).diagonal()[order], 2 * c * c, rtol=1e-14)
    assert users(x).dtype == jnp.float32 and users(x) == pytest.approx(exact, rel=1e-5)
    assert jax.grad(users)(x).dtype == jnp.float32
    assert jax._src.dtypes.canonicalize_value is convert


def test_a_fit_through_odeint():
    from jax.experimental.ode import odeint

    t = np.linspace(0, 2, 8)
    data = 2 * np.exp(-0.7 * t) + 0.1 * np.cos(9 * t)

    def objective(p):
        return jnp.sum((odeint(lambda y, _, rate: -rate * y, p[0], t, p[1]) - data) ** 2)

    fun, jac, hessp = from_jax(objective)
    result = minimize(fun, np.ones(2), jac=jac, hessp=hessp, gtol=1e-6)
    exact = optimize.least_squares(lambda p: p[0] * np.exp(-p[1] * t) - data, [1, 1], ftol=1e-14).x
    assert result.success and result.x == pytest.approx(exact, rel=1e-5)
    assert hessp(exact, [1, 0])[0] == pytest.approx(2 * np.exp(-2 * exact[1] * t).sum(), rel=1e-5)


def test_an_error_in_the_objective_is_not_blamed_on_the_second_derivative():
    with pytest.raises(TypeError, match="incompatible shapes"):
        from_jax(lambda x: jnp.sum(x + jnp.ones(3))).hessp(np.ones(2), np.ones(2))


def membrane(x):
    u = jnp.pad(x.reshape(40, 40), 1)
    return (jnp.sum(jnp.diff(u, axis=0) ** 2) + jnp.sum(jnp.diff(u, axis=1) ** 2)) / 2 + jnp.cosh(x - 1).sum()


@pytest.fixture(scope="module")
def found():
    return from_jax(membrane)


def test_the_sparse_hessian_of_a_stencil(found):
    x = np.random.default_rng(0).normal(size=1600)
    H, exact = found.hess(x), laplacian(40) + sparse.diags_array(np.cosh(x - 1))
    assert H.nnz == exact.nnz and abs(H - exact).max() < 1e-13


@pytest.mark.parametrize("linear_solver", ["cholmod", "amg"])
def test_from_the_objective_alone_to_a_sparse_solver(found, linear_solver):
    result = minimize(found.fun, np.zeros(1600), jac=found.jac, hess=found.hess, linear_solver=linear_solver)
    assert result.success and result.linear_solver == linear_solver
    assert_allclose(laplacian(40) @ result.x + np.sinh(result.x - 1), 0, atol=1e-6)


def test_the_pattern_holds_at_every_point_and_is_found_once(monkeypatch):
    import asdex

    calls, real = [], asdex.jacobian_sparsity
    monkeypatch.setattr(asdex, "jacobian_sparsity", lambda *a: calls.append(1) or real(*a))
    hess = from_jax(lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)).hess
    for x in (np.zeros(9), np.arange(9.0)):
        assert_allclose(hess(x).toarray(), optimize.rosen_hess(x), rtol=1e-13)
    assert len(calls) == 1
    assert_allclose(hess(np.ones(4)).toarray(), optimize.rosen_hess(np.ones(4)))


def test_args_that_change_the_pattern():
    hess = from_jax(lambda x, edges, w: jnp.sum(w * (x[edges[:, 0]] - x[edges[:, 1]]) ** 2) / 2).hess
    rng = np.random.default_rng(0)
    for w in (np.zeros(30), np.ones(30), rng.random(30)):
        edges = rng.integers(0, 50, (30, 2))
        B = np.eye(50)[edges[:, 0]] - np.eye(50)[edges[:, 1]]
        H = hess(np.zeros(50), edges, w)
        assert_allclose(H.toarray(), B.T @ (w[:, None] * B), atol=1e-14)
        assert H.nnz <= 50 + 2 * 30


def test_a_dense_hessian_is_refused_and_one_dense_row_is_not():
    x = np.ones(20_000)
    with pytest.raises(ValueError, match=r"not sparse.*Pass hessp"):
        from_jax(lambda x: jnp.sum(x**2) ** 2).hess(x)
    H = from_jax(lambda x: jnp.sum((x[1:] - x[0]) ** 2)).hess(x[:3000])
    assert H.nnz == 3 * 3000 - 2 and H[0, 0] == 2 * 2999


def test_objectives_that_asdex_cannot_read():
    branching = from_jax(lambda x: x[0] ** 3 if x[0] > 0 else x[0] ** 2, jit=False)
    for derivatives in (branching, from_jax(lambda x: jnp.sum(jnp.fft.fft(x).real ** 2))):
        with pytest.raises(ValueError, match=r"asdex cannot find.*Pass hessp"):
            derivatives.hess(np.ones(4))


def test_only_hess_needs_asdex(monkeypatch):
    monkeypatch.setitem(sys.modules, "asdex", None)
    derivatives = from_jax(lambda x: jnp.sum(x**3))
    assert derivatives.hessp([1.0], [1.0]) == 6
    with pytest.raises(ImportError, match=r"needs asdex.*\[asdex\]"):
        derivatives.hess([1.0])


def test_it_is_still_a_named_triple_and_goes_to_other_processes():
    derivatives = from_jax(lambda x: jnp.sum(x**4))
    assert list(derivatives._asdict()) == ["fun", "jac", "hessp"] and len(derivatives) == 3
    derivatives.hess([1.0])
    for each in (cloudpickle.loads(cloudpickle.dumps(derivatives)), derivatives._replace(fun=None)):
        assert each.jac([2.0]) == 32 and each.hess([2.0])[0, 0] == 48


N = 1200
COMPUTED = {
    "a remainder": lambda x: jnp.sum((x[(jnp.arange(N) + 1) % N] - x) ** 2),
    "take_along_axis": lambda x: jnp.sum((jnp.take_along_axis(x, np.roll(np.arange(N), -1), 0) - x) ** 2),
    "cond": lambda x: jax.lax.cond(x[0] > 0, lambda x: jnp.sum((jnp.roll(x, 1) - x) ** 2), jnp.sum, x),
}


@pytest.mark.parametrize("name", COMPUTED)
def test_computed_indices_and_branches(name):
    D = sparse.eye_array(N, k=1) + sparse.eye_array(N, k=1 - N) - sparse.eye_array(N)
    assert abs(from_jax(COMPUTED[name]).hess(np.ones(N)) - 2 * D.T @ D).max() < 1e-12


def test_single_entries_in_a_loop():
    H = from_jax(lambda x: jax.lax.fori_loop(0, 29, lambda i, s: s + (x[i + 1] - x[i]) ** 2, 0.0)).hess(
        np.ones(30)
    )
    assert H.nnz == 88 and H[1, 1] == 4
