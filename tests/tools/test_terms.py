"""`from_terms`, against derivatives of the whole sum, closed forms and SciPy's least squares."""

import cloudpickle
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import Bounds

from sparse_mnewton import Energy, Residual, check_derivatives, from_jax, from_terms
from sparse_mnewton._tools.terms import assembly

jnp = pytest.importorskip("jax.numpy")


@pytest.fixture(params=["numpy", "numba"])
def loops(request, monkeypatch):
    """Both kinds of assembly, with several chunks of which the last is short."""
    pytest.importorskip(request.param)
    monkeypatch.setattr(assembly, "_COMPILED_FROM", 0 if request.param == "numba" else np.inf)
    monkeypatch.setattr("sparse_mnewton._tools.terms.elements._CHUNK_ENTRIES", 150)


def chain(n):
    return np.c_[np.arange(n - 1), np.arange(1, n)]


def bend(p, w):
    return w * jnp.cos(p[0] @ p[1]) * jnp.exp(p[2, 0] / 3)


def spring(p, rest):
    return jnp.sin(p[1] - p[0]) - rest


def test_the_derivatives_are_those_of_the_whole_sum(loops):
    rng = np.random.default_rng(0)
    x, triples, w = rng.standard_normal((9, 2)), rng.integers(0, 8, (11, 3)), rng.uniform(1, 2, 11)
    triples[0] = 3, 3, 5  # An element may read a row twice, and none reads the last.
    rest = rng.standard_normal((7, 2))
    terms = [Energy(bend, triples, w), Residual(spring, chain(8), rest), Energy(lambda p: p @ p, [2, 4])]
    ours = from_terms(terms, x)

    def whole(y):
        y = y.reshape(9, 2)
        bends = sum(bend(y[t], each) for t, each in zip(triples, w, strict=True))
        return bends + jnp.sum((jnp.sin(y[1:8] - y[:7]) - rest) ** 2) / 2 + y[2] @ y[2] + y[4] @ y[4]

    fun, jac, hessp = from_jax(whole)
    x = x.ravel()
    assert ours.fun(x) == pytest.approx(fun(x), rel=1e-13)
    assert_allclose(ours.jac(x), jac(x), atol=1e-13)
    assert_allclose(ours.hess(x).toarray(), [hessp(x, e) for e in np.eye(18)], atol=1e-12)
    assert check_derivatives(ours.fun, x, jac=ours.jac, hess=ours.hess, hess_approx=ours.hess_approx)


def test_gauss_newton_is_the_square_of_the_jacobian(loops):
    x = np.random.default_rng(0).standard_normal(60)
    J = np.diff(np.eye(60), axis=0) * np.cos(np.diff(x))[:, None]
    assert_allclose(from_terms(Residual(spring, chain(60), np.ones(59)), x).hess_approx(x).toarray(), J.T @ J)


@settings(derandomize=True, deadline=None, database=None, max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(0, 3), st.sampled_from([1e-140, 1, 1e140]))
def test_the_compiled_projection_agrees_with_lapack(seed, size, nullity, scale):
    pytest.importorskip("numba")
    from sparse_mnewton._tools.terms.compiled import projected

    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(rng.standard_normal((70, size, size)))[0]
    values = rng.choice([-1, 1, 1, 2], (70, size)) * 10.0 ** rng.integers(-4, 1, (70, size))
    values[:, :nullity] = 0

    def matrices(values):
        return np.einsum("eik,ek,ejk->ije", Q, scale * values, Q, order="C")

    assert_allclose(projected(matrices(values)), matrices(abs(values)), atol=1e-11 * scale)


def test_an_energy_is_projected_element_by_element(loops):
    problem = from_terms(Energy(lambda p: p[0] * p[1], chain(4)), np.ones(4))
    assert_allclose(problem.hess_approx(problem.x0).toarray(), np.diag([1.0, 2, 2, 1]), atol=1e-14)


@pytest.mark.parametrize("loss", [None, "huber", "cauchy"])
def test_robust_losses_agree_with_scipy(loss):
    t = np.linspace(0, 3, 40)
    y = 2 * np.exp(-t) + 0.02 * np.cos(40 * t) + 3 * (np.arange(40) % 9 == 4)
    term = Residual(
        lambda p, t, y: p[0] * jnp.exp(p[1] * t) - y, np.tile([0, 1], (40, 1)), t, y, loss=loss, scale=0.1
    )
    result = from_terms(term, [1.5, -0.5]).minimize()
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    peer = optimize.least_squares(
        lambda p: p[0] * np.exp(p[1] * t) - y, [1.5, -0.5], loss=loss or "linear", f_scale=0.1, **tight
    )
    assert result.success and result.fun == pytest.approx(peer.cost, rel=1e-10)
    assert result.x == pytest.approx(peer.x, rel=1e-5)


def test_huber_at_a_residual_of_zero():
    problem = from_terms(Residual(lambda p: p, [0], loss="huber"), np.zeros((1, 2)))
    assert_allclose(problem.hess(problem.x0).toarray(), np.eye(2))


def test_bounds_fixed_unknowns_and_the_shape_of_the_result():
    x0, seen = np.zeros((5, 2)), []
    pull = [Residual(lambda p: p[1] - p[0] - 1, chain(5)), Residual(lambda p: 0 * p, [4])]
    problem = from_terms(pull, x0, bounds=Bounds(-np.inf, [np.inf, 2]), fixed=[0])
    result = problem.minimize(callback=seen.append)
    assert result.success and result.x == pytest.approx(np.outer(np.arange(5), [1, 0.5]))
    assert result.jac.shape == seen[0].shape == (5, 2) and result.active_mask[4].tolist() == [0, 1]
    assert not x0.any()
    assert problem.minimize(bounds=(None, 1), x0=x0 - 3 * np.arange(5)[:, None]).x == pytest.approx(
        np.outer(np.arange(5), [0.25, 0.25])
    )

    mask = np.zeros((5, 2), bool)
    mask[0, 0] = mask[4, 1] = True
    assert from_terms(pull, x0, fixed=mask).minimize().x == pytest.approx(np.arange(5)[:, None] - [0, 4])


def test_complex_unknowns():
    turn = Residual(lambda z: z[1] - 1j * z[0], chain(4))
    result = from_terms(turn, np.ones(4, complex), fixed=[True, False, False, False]).minimize()
    assert result.success and result.x == pytest.approx([1, 1j, -1, -1j])


def test_a_compiler_option_that_xla_does_not_know_is_left_out(monkeypatch):
    from sparse_mnewton._tools.terms import elements

    monkeypatch.setattr(elements, "_OWN_LOOPS", {"xla_no_such_option": ""})
    monkeypatch.setattr(elements, "_compiler_options", elements._compiler_options.__wrapped__)
    problem = from_terms(Residual(lambda p: p - 2, np.arange(3)), np.zeros(3))
    assert problem.minimize().x == pytest.approx(2)


def test_a_term_without_elements_and_a_pickled_problem():
    terms = [Energy(lambda p: p[0], np.empty((0, 2), int)), Energy(lambda p: jnp.cosh(p - 2), np.arange(3))]
    problem = from_terms(terms, np.zeros(3))
    assert cloudpickle.loads(cloudpickle.dumps(problem)).minimize().x == pytest.approx(2)


def length(p):
    return jnp.linalg.norm(p[1] - p[0])


@pytest.mark.parametrize(
    ("term", "error", "message"),
    [
        (Energy(length, [[0, 1], [1, 4]]), ValueError, r"term 1 \(length\) has 4 in element 1"),
        (Energy(length, [[0, 1], [1, 2], [-1, 0]]), ValueError, "has -1 in element 2"),
        (Energy(length, [[0.0, 1.0]]), TypeError, "must hold integers"),
        (Energy(length, [[0, 1], [2, 3]]), ValueError, r"gradient of term 1 \(length\) is NaN in element 1"),
        (Energy(lambda p: jnp.log(p[0] - 1), [2, 0]), ValueError, "value of term 1 .* is nan in element 1"),
        (Energy(lambda p: p, [0]), ValueError, "term 1 .* must return a real scalar"),
        (Energy(lambda p: p[0].astype("float32"), [0]), TypeError, "must return float64"),
        (Residual(spring, [[0, 1]], [1, 2]), ValueError, "Data array 0 of term 1 .* each of the 1 elements"),
        (Residual(spring, [[0, 1]], ["a"]), TypeError, "must hold numbers"),
        (Residual(spring, [[0, 1]]), TypeError, r"came from term 1 \(spring\)"),
    ],
)
def test_a_faulty_term_is_named(term, error, message):
    with pytest.raises(error, match=message):
        from_terms([Residual(lambda p: p, [0]), term], np.array([[0.0, 0], [1, 1], [2, 2], [2, 2]]))


def test_a_nan_in_a_hessian_is_named():
    problem = from_terms(Energy(lambda p: (p @ p) ** 1.5 + p[0], [0, 1]), np.array([[1.0, 1], [0, 0]]))
    with pytest.raises(ValueError, match=r"Hessian of term 0 .* is NaN in element 1"):
        problem.minimize()


def test_a_trial_outside_the_domain_is_no_error():
    result = from_terms(Energy(lambda p: p - jnp.log(p), [0, 1]), [30.0, 1e-3]).minimize()
    assert result.success and result.x == pytest.approx(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda term: from_terms([], [1.0]), "terms must be"),
        (lambda term: from_terms(term, {"a": 1.0}), "x0 must be one array"),
        (lambda term: from_terms(term, [1, np.nan]), "row 1"),
        (lambda term: from_terms(term, [1.0], fixed=[3]), "fixed has 3"),
        (lambda term: from_terms(term, [1.0], fixed=[True, False]), "boolean mask of shape"),
        (lambda term: from_terms(term, [1.0], bounds=(2, 1)), "lower bound is above"),
        (lambda term: Residual(abs, [0], loss="l1"), "Unknown loss"),
        (lambda term: Residual(abs, [0], loss="huber", scale=0), "scale must be positive"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(Residual(lambda p: p, [0]))


def test_another_start_moves_the_fixed_unknowns_and_the_attributes_are_accepted():
    problem = from_terms(
        Residual(lambda z: z - 1j, [0, 1]), np.zeros(2, complex), bounds=(None, 0.5), fixed=[0]
    )
    assert problem.minimize(x0=[5, 5j]).x == pytest.approx([5, 0.5j])
    assert problem.minimize(x0=problem.x0, bounds=problem.bounds).x == pytest.approx([0, 0.5j])


def test_a_pair_of_arrays_is_low_and_high():
    problem = from_terms(
        Residual(lambda p: p - 10, [0, 1]), np.ones(2), bounds=(np.arange(2), np.arange(2, 4))
    )
    assert problem.minimize().x == pytest.approx([2, 3])


def test_derivatives_that_are_not_needed_may_be_nan():
    kink = Energy(lambda p: p[0] ** 1.5 + p[0] + jnp.cosh(p[1] - 2), [[0, 1]])
    assert from_terms(kink, np.ones(2), bounds=(0, None)).minimize().x == pytest.approx([0, 2])
    terms = [Energy(length, [[0, 1]]), Residual(lambda p: p - 1, [2])]
    assert from_terms(terms, np.zeros((3, 2)), fixed=[0, 1]).minimize().x[2] == pytest.approx(1)


def test_a_hidden_derivative_is_found():
    from jax.lax import stop_gradient

    term = Energy(lambda p: p**2 + stop_gradient((p - 4) ** 2), [0])
    with pytest.raises(ValueError, match="hides part"):
        from_terms(term, np.zeros(1))
    assert from_terms(term, np.zeros(1), check=False).jac([1.0]) == 2


def test_a_singular_approximation_gives_way_to_the_true_hessian():
    """Gauss–Newton knows nothing of a taut chain's resistance to bending."""
    x0, links = np.linspace([0, 0], [1, 0], 50), np.c_[np.arange(49), np.arange(1, 50)]
    springs = Residual(lambda p, rest: 30 * (jnp.linalg.norm(p[1] - p[0]) - rest), links, np.full(49, 0.025))
    chain = from_terms(
        [springs, Energy(lambda p: 0.01 * p[1], np.arange(50))], x0, fixed=[0, 49], bounds=(-0.3, None)
    )
    result = chain.minimize(maxiter=300)
    assert result.success and result.fun == pytest.approx(-0.09727, abs=1e-5) and result.factorizations < 500


@pytest.mark.parametrize("seed", range(3))
def test_hubers_loss_with_every_residual_beyond_its_scale(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((60, 4))
    b = A @ np.full(4, 1e3) + rng.standard_normal(60)
    term = Residual(lambda p, a, b: a @ p - b, np.tile(np.arange(4), (60, 1)), A, b, loss="huber", scale=0.1)
    result, x = from_terms(term, np.zeros(4)).minimize(), np.linalg.lstsq(A, b, rcond=None)[0]
    for _ in range(2000):
        w = np.minimum(1, 0.1 / abs(A @ x - b))
        x = np.linalg.solve((A.T * w) @ A, (A.T * w) @ b)
    assert result.success and result.x == pytest.approx(x, abs=1e-6)
