"""Each solve sees the model as it stands, and compiles only what is new."""

import gc
import weakref
from types import SimpleNamespace

import numpy as np
import pytest

from sparse_mnewton import Energy, Residual, from_jax, from_terms, minimize

jax = pytest.importorskip("jax")
jnp = jax.numpy
CHAIN = np.c_[np.arange(4), np.arange(1, 5)]


@pytest.fixture
def compilations(caplog):
    """A function that counts them since its last call."""

    def count():
        found = caplog.text.count("Compiling")
        caplog.clear()
        return found

    with jax.log_compiles():
        yield count


@pytest.mark.parametrize("kind", ["number", "array", "attribute"])
@pytest.mark.parametrize("tool", ["minimize", "functions", "terms"])
def test_a_changed_model_is_solved_without_compiling(tool, kind, compilations):
    array, holder = np.zeros(2), SimpleNamespace(load=0.0)

    def energy(x, given=holder):
        return jnp.sum(jnp.cosh(x) - {"number": load, "array": array, "attribute": given.load}[kind] * x)

    load, problem = 0.0, from_jax(energy)
    terms = from_terms(Energy(energy, [0, 1]), np.zeros((2, 2)))
    for load in (0.5, 1.0, -2.0):
        array[:] = holder.load = load
        if tool == "functions":
            result = minimize(problem.fun, np.zeros(2), (holder,), jac=problem.jac, hessp=problem.hessp)
        else:
            result = terms.minimize() if tool == "terms" else problem.minimize(np.zeros(2), (holder,))
        assert result.success and result.x == pytest.approx(np.arcsinh(load))
        assert compilations() == 0 or load == 0.5


def test_data_and_indices_that_are_edited_in_place():
    rest, links = np.ones(4), CHAIN.copy()
    problem = from_terms(Residual(lambda p, rest: p[1] - p[0] - rest, links, rest), np.zeros(5), fixed=[0])
    assert problem.minimize().x == pytest.approx(np.arange(5))
    rest *= 2
    links[:, 0] = 0
    assert problem.minimize().x == pytest.approx([0, 2, 2, 2, 2])


def test_a_rebuilt_problem_shares_the_code_unless_the_program_differs(compilations):
    def solve(rest, power=2.0, scale=1.0):
        spring = Residual(
            lambda p, rest: (p[1] - p[0]) ** power - rest, CHAIN, np.full(4, rest), loss="huber", scale=scale
        )
        fit = from_jax(residual=lambda x: x**power - rest)
        first, second = from_terms(spring, np.arange(5.0), fixed=[0]).minimize(), fit.minimize(np.ones(2))
        assert [first.x[1], second.x[0]] == pytest.approx([rest ** (1 / power)] * 2)

    solve(2.0)
    assert compilations()
    solve(3.0, scale=0.5)
    assert not compilations()
    solve(3.0, power=3.0)
    assert compilations()


def test_all_derivatives_come_from_one_trace():
    problem = [from_terms(Energy(lambda p: p**4 + k * p**2, [0]), [0.0]) for k in (-2.0, 2.0)][0]  # noqa: B023, RUF015
    assert [problem.fun([1.0]), problem.jac([1.0])[0], problem.hess([1.0])[0, 0]] == [-1, 0, 8]
    result = problem.minimize()
    assert result.success and problem.fun(result.x) < min(problem.fun(result.x + h) for h in (-0.1, 0.1))


@pytest.mark.parametrize("place", ["loop", "jit", "rule", "callback"])
def test_constants_inside_nested_programs_are_not_confused(place):
    def model(c):
        pull = jax.custom_vjp(lambda x: c * x)
        if place == "callback":
            pull = jax.custom_vjp(lambda x: jax.pure_callback(lambda y: c * y, x, x))
        pull.defvjp(lambda x: (pull(x), None), lambda _, w: (c * w,))
        wrong = jax.custom_vjp(lambda x: x)  # Its rule is all that differs between the models.
        wrong.defvjp(lambda x: (x, None), lambda _, w: (c * w,))
        linear = {
            "loop": lambda x: jax.lax.fori_loop(0, 1, lambda i, y: c * y, x),
            "jit": jax.jit(lambda x: c * x),
            "rule": wrong,
            "callback": pull,
        }[place]
        return from_jax(lambda x: jnp.sum(x * x / 2 - linear(x)), check=False)

    for c in (2.0, 3.0):
        problem = model(np.array([c, c]))
        assert problem.jac(np.zeros(2)) == pytest.approx(-c)
        assert problem.fun(np.ones(2)) == 1 - 2 * (1 if place == "rule" else c)


def test_what_is_kept_is_bounded_and_holds_no_data():
    from sparse_mnewton._tools.autodiff import program

    data = np.ones(7)
    reference = weakref.ref(data)
    assert from_jax(lambda x, data=data: data @ x).fun(np.ones(7)) == 7
    del data
    for n in range(1, 2 * program._KEPT):
        program.Program(jnp.sum, (np.ones(n),))
    gc.collect()
    assert reference() is None and program._shared.cache_info().currsize == program._KEPT


@pytest.mark.parametrize("through", ["scan", "cond", "jit", "checkpoint"])
def test_a_closure_is_seen_inside_a_function_whose_trace_jax_keeps(through):
    centre = [1.0]

    def shifted(u):
        return u - centre[0]

    def body(u, _):
        return shifted(u), None

    inner = {
        "scan": lambda u: jax.lax.scan(body, u, length=1)[0],
        "cond": lambda u: jax.lax.cond(u.sum() < 99, shifted, shifted, u),
        "jit": jax.jit(shifted),
        "checkpoint": jax.checkpoint(shifted),
    }[through]
    whole, terms = from_jax(residual=inner), from_terms(Residual(inner, [0]), np.zeros(1))
    for centre[0] in (1.0, 3.0):
        assert whole.minimize(np.zeros(1)).x == pytest.approx(centre) == terms.minimize().x


def test_terms_are_audited_at_their_answer_and_take_new_bounds():
    hidden = Energy(lambda p: (p - 2) ** 2 + jax.numpy.maximum(jax.lax.stop_gradient(p) - 1, 0) ** 2 / 5, [0])
    problem = from_terms(hidden, np.zeros(1))
    with pytest.raises(ValueError, match="hides part"):
        problem.minimize()
    problem.bounds = (None, 0.5)
    assert problem.minimize().x == 0.5


def test_pandas_keeps_its_own_meaning():
    frame = pytest.importorskip("pandas").DataFrame([[1.0, 10], [2, 20], [3, 30]])
    problem = from_jax(residual=lambda x, d, s: x - d[1].mean() - s.std())
    assert problem.minimize(np.zeros(1), (frame, frame[0])).x == pytest.approx(21)
