"""Models with loops, callbacks, inexact rules or unusual containers."""

import warnings

import numpy as np
import pytest
from scipy import optimize

from sparse_mnewton import Energy, Residual, Status, from_jax, from_terms, from_torch, minimize

jax = pytest.importorskip("jax")
jnp = jax.numpy


def on_host(function, x):
    return jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims")


# The audit.


def watched(seen):
    """cosh, as a solver behind a rule, which notes each point that it is run at."""
    solver = jax.custom_vjp(lambda x: on_host(lambda y: seen.append(np.array(y)) or np.cosh(y), x))
    solver.defvjp(lambda x: (solver(x), x), lambda x, w: (w * jnp.sinh(x),))
    return solver


@pytest.mark.parametrize(("low", "high"), [(0.0, 1.0), (1e-9, 1e-8)])
def test_the_audit_never_leaves_the_bounds(low, high):
    seen = []
    solver = watched(seen)
    assert from_jax(lambda x: jnp.sum(solver(x) - x)).minimize([low, high], bounds=(low, high)).success
    assert seen and low <= np.min(seen) and np.max(seen) <= high


@pytest.mark.parametrize("limit", [4, 20, None])
@pytest.mark.parametrize("route", ["method", "functions"])
def test_the_audit_is_counted_and_small(route, limit):
    counts = []
    for check in (False, True):
        solver = watched(seen := [])
        problem, x0 = (
            from_jax(lambda x, f=solver: jnp.sum(f(x * np.arange(1, 9))), check=check),
            np.ones(8) / 3,
        )
        if route == "method":
            result = problem.minimize(x0, max_evaluations=limit)
        else:
            result = minimize(problem.fun, x0, jac=problem.jac, max_evaluations=limit)
        assert result.status is (Status.EVALUATION_LIMIT if limit else Status.CONVERGED)
        assert len(seen) <= min(limit or np.inf, result.nfev + result.njev + result.nhessp)
        counts.append(len(seen))
    assert counts[1] <= counts[0] + 6


def test_an_inexact_adjoint_is_not_convicted():
    from jax.experimental.ode import odeint

    t = np.linspace(0, 8, 20)
    data = 3 / (1 + 29 * np.exp(-0.9 * t)) + 0.02 * np.cos(7 * t)

    def residual(p):
        return odeint(lambda y, _, r, k: r * y * (1 - y / k), 0.1, t, *p, rtol=1e-3, atol=1e-3) - data

    exact = optimize.least_squares(
        lambda p: p[1] / (1 + (10 * p[1] - 1) * np.exp(-p[0] * t)) - data, [1, 2]
    ).x
    problem = from_jax(residual=residual)
    for start in ([0.5, 2.0], exact):
        assert problem.minimize(start).x == pytest.approx(exact, rel=2e-2)


# One mode of differentiation.


def root(a):
    """√a, by Heron's iteration."""
    return jax.lax.while_loop(lambda y: jnp.any(abs(y * y - a) > 1e-14 * a), lambda y: (y + a / y) / 2, a + 1)


@pytest.mark.parametrize("kind", [Energy, Residual])
def test_a_while_loop(kind):
    model = (lambda a: root(a) - 1.5) if kind is Residual else (lambda a: jnp.sum((root(a) - 1.5) ** 2))
    whole = from_jax(residual=model) if kind is Residual else from_jax(model)
    for result in (
        from_terms(kind(model, [[0, 1], [1, 2]]), np.ones(3)).minimize(),
        whole.minimize(np.ones(3)),
    ):
        assert result.success and result.x == pytest.approx(2.25) and result.curvature != "untested"
    assert whole.hessp([2.25], [1.0]) == pytest.approx(1 / 9 if kind is Residual else 2 / 9)


def test_a_custom_vjp_in_a_long_residual():
    grow = jax.custom_vjp(jnp.exp)
    grow.defvjp(lambda x: (y := grow(x), y), lambda y, w: (w * y,))
    t = np.linspace(0, 1, 9)
    result = from_terms(Residual(lambda p: grow(p * t) - np.exp(0.7 * t), [0]), [0.0]).minimize()
    assert result.success and result.x == pytest.approx(0.7)


@pytest.mark.parametrize("count", [100, 20_000])
def test_a_callback_in_an_element(count):
    def rule(function, slope):
        made = jax.custom_jvp(lambda x: on_host(function, x))
        made.defjvps(lambda tangent, _, x: tangent * slope(x))
        return made

    cosh = rule(np.cosh, rule(np.sinh, jnp.cosh))
    result = from_terms(Energy(lambda p: cosh(p - 1 / 3), np.arange(count)), np.zeros(count)).minimize()
    assert result.success and result.x == pytest.approx(1 / 3, abs=1e-9) and not jax.config.jax_enable_x64


@pytest.mark.parametrize("kind", ["compiled", "numpy", "once"])
def test_torch_without_a_second_derivative(kind):
    torch = pytest.importorskip("torch")

    class Exponential(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(y := torch.exp(x))
            return y

        @staticmethod
        def backward(context, weight):
            return torch.from_numpy(weight.numpy() * context.saved_tensors[0].detach().numpy())

    if kind == "once":
        Exponential.backward = staticmethod(torch.autograd.function.once_differentiable(Exponential.backward))
    model = (
        torch.compile(lambda x: torch.exp(x), backend="aot_eager")
        if kind == "compiled"
        else Exponential.apply
    )
    problem = from_torch(residual=lambda x: model(x) - 3)
    result = problem.minimize(np.zeros(2))
    assert result.success and result.x == pytest.approx(np.log(3))
    with pytest.raises(ValueError, match="cannot differentiate this model twice"):
        problem.hessp_approx(np.zeros(2), np.ones(2))


# Sizes.


def test_one_large_element_goes_to_lapack(monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.delattr("sparse_mnewton._tools.terms.compiled.projected")
    problem = from_terms(Energy(lambda p: (p @ p - 1) ** 2, [np.arange(317)]), np.full(317, 0.01))
    exact = abs(np.linalg.eigvalsh(problem.hess(problem.x0).toarray()))
    assert np.linalg.eigvalsh(problem.hess_approx(problem.x0).toarray()) == pytest.approx(np.sort(exact))


def test_many_terms_that_share_an_unknown():
    n, pull = 40_001, lambda p: p[1] - p[0] - 1
    terms = [Residual(pull, np.c_[0 * part, part]) for part in np.split(np.arange(1, n), 40)]
    H = from_terms(terms, np.zeros(n)).hess(np.zeros(n))
    assert H.nnz == 3 * n - 2 and H[0, 0] == n - 1 and not (H @ np.ones(n)).any()


# Containers.


def test_the_sides_of_bounds_may_be_lists():
    problem = from_jax(residual=lambda p: p - 3)
    assert problem.minimize(np.ones(3), bounds=([0, 0, None], [5, 2, 1])).x == pytest.approx([3, 2, 1])
    with warnings.catch_warnings(action="error"):
        assert problem.minimize([1.0, 1.0], bounds=([1, 0], [5, 2])).x == pytest.approx([3, 2])
        assert problem.minimize([1.0, 1.0], bounds=[(0, 1), (0, 2)]).x == pytest.approx([1, 2])
    with pytest.warns(UserWarning, match=r"Bounds\(low, high\)"):
        assert problem.minimize([1.0, 1.0], bounds=([0, 1], [2, 5])).x == pytest.approx([1, 3])
    with pytest.raises(ValueError, match=r"fix them both.*Bounds\(low, high\)"):
        problem.minimize([1.0, 1.0], bounds=([0, 0], [5, 5]))


def test_a_real_unknown_beside_a_complex_one():
    a, z = from_jax(residual=lambda p: [p[0] - (2 + 1j), p[1] - 1j]).minimize((1.0, 0j)).x
    assert not np.iscomplexobj(a) and (a, z) == pytest.approx((2, 1j))


def test_masked_data_is_refused():
    data = np.ma.array([1.0, 9.0], mask=[False, True])
    with pytest.raises(ValueError, match=r"Data array 0 of term 0 .* masked"):
        from_terms(Residual(lambda p, d: p - d, [0, 0], data), [0.0])
    with pytest.raises(ValueError, match="masked"):
        from_jax(residual=lambda p, d: p - d).minimize([0.0], (data,))


def test_a_registered_subclass_of_dict():
    class Parameters(dict):
        def __getattr__(self, name):
            if name not in self:
                raise AttributeError(name)
            return self[name]

    jax.tree_util.register_pytree_node(
        Parameters, lambda p: ([p.a, p.b], None), lambda _, values: Parameters(a=values[0], b=values[1])
    )
    x = (
        from_jax(residual=lambda p: [p.a - 1, p.b - 2])
        .minimize(Parameters(b=0.0, a=0.0), bounds={"b": (0, 1.5)})
        .x
    )
    assert type(x) is Parameters and (x.a, x.b) == pytest.approx((1, 1.5))


def test_pandas_and_big_endian_arrays():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"t": [0.0, 1, 2], "y": [1.0, 3, 5]})
    by_name = from_jax(residual=lambda p, f: p[0] * f["t"].to_numpy() + p[1] - f.y.values)
    by_place = from_jax(residual=lambda p, f: p[0] * f[:, 0] + p[1] - f[:, 1])
    for problem, given in ((by_name, frame), (by_name, frame.assign(label="a")), (by_place, frame)):
        assert problem.minimize([0.0, 0.0], (given,)).x == pytest.approx([2, 1])
    links = np.array([[0, 1], [1, 2]])
    for index, rest in (
        (pandas.DataFrame(links, dtype="Int64"), pandas.Series([1, 2], dtype="Int64")),
        (links.astype(">i4"), np.array([1, 2], ">i2")),
    ):
        spring = Residual(lambda p, rest: p[1] - p[0] - rest, index, rest)
        assert from_terms(spring, np.zeros(3, ">f8"), fixed=[0]).minimize().x == pytest.approx([0, 1, 3])


def test_an_inverted_element_is_named_as_a_cause():
    problem = from_terms(Energy(lambda p: -jnp.log(p[1] - p[0]) + p[1], [[0, 1]]), [0.0, 2.0], fixed=[0])
    with pytest.raises(ValueError, match=r"element 0.*an inverted element"):
        problem.minimize(x0=[0.0, -1.0])
