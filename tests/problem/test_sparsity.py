"""Hessians recovered from a pattern, against matrices that are known."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from problems import CATALOGUE
from sparse_mnewton import minimize
from sparse_mnewton._problem.sparsity import SparsityPattern

NOISE = 1.5e-8
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def chain(n):
    return sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def five_point(m):
    return sparse.csr_array(sparse.kronsum(chain(m), chain(m)))


def random_symmetric(n, density, rng):
    upper = np.triu(rng.uniform(1, 2, (n, n)) * rng.choice([-1, 1], (n, n)) * (rng.random((n, n)) < density))
    return upper + upper.T


def differences(gradient, x):
    return lambda v: (gradient(x + NOISE * v) - gradient(x)) / NOISE


def recover(pattern, product, noise=0.0, seed=0):
    return SparsityPattern(pattern, np.shape(pattern)[0]).recover(product, noise, np.random.default_rng(seed))


@seeded
@given(st.integers(1, 40), st.floats(0, 1), st.integers(0, 2**32), st.sampled_from([np.triu, np.tril, abs]))
def test_any_matrix_is_recovered_exactly(n, density, seed, part):
    rng = np.random.default_rng(seed)
    scale = 10.0 ** rng.uniform(-8, 8, n)
    A = random_symmetric(n, density**2, rng) * np.outer(scale, scale)
    H = recover(part(A), A.dot)
    assert isinstance(H, sparse.csr_array)
    assert H.has_canonical_format
    np.testing.assert_array_equal(H.toarray(), A)


@pytest.mark.parametrize("m", [10, 31, 300])
def test_five_point_stencil_costs_a_handful_of_products(m):
    A, calls = five_point(m), []
    pattern = SparsityPattern(A, m * m)
    H = pattern.recover(lambda v: calls.append(1) or A @ v, 0.0, np.random.default_rng(0))
    assert abs(H - A).max() == 0
    assert len(calls) == pattern.colours + 1 <= 8


@pytest.mark.parametrize("dense", [[0], [450], [899], [3, 500, 899]])
def test_each_dense_row_adds_one_colour(dense):
    A = five_point(30).toarray()
    A[dense] = A[:, dense].T + np.linspace(3, 4, 900)
    A += A.T
    assert SparsityPattern(A, 900).colours <= SparsityPattern(five_point(30), 900).colours + len(dense) + 1
    np.testing.assert_array_equal(recover(A, A.dot).toarray(), A)


@pytest.mark.parametrize("form", ["coo", "csc", "lil", "dok", "dia", "bsr"])
@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csr_matrix])
def test_sparse_formats(form, kind):
    A = five_point(4)
    assert abs(recover(kind(sparse.triu(A, 1)).asformat(form), A.dot) - A).max() == 0


def test_stored_zeros_and_cancelling_duplicates_count_and_stay_untouched():
    pattern = sparse.coo_array(([1, -1, 0], ([1, 1, 1], [0, 0, 2])), shape=(3, 3))
    np.testing.assert_array_equal(recover(pattern, chain(3).dot).toarray(), chain(3).toarray())
    assert pattern.data.tolist() == [1, -1, 0]


def test_structure_is_the_same_at_each_call():
    A, rng = five_point(5), np.random.default_rng(0)
    pattern = SparsityPattern(A, 25)
    zero = pattern.recover(np.zeros_like, 0.0, rng)
    np.testing.assert_array_equal(zero.indices, A.indices)
    zero.eliminate_zeros()
    np.testing.assert_array_equal(pattern.recover(A.dot, 0.0, rng).indices, A.indices)


def test_product_may_reuse_a_buffer_and_overwrite_its_argument():
    A, buffer = five_point(5), np.empty(25)

    def product(v):
        buffer[:] = A @ v
        v[:] = np.nan
        return buffer

    assert abs(recover(A, product) - A).max() == 0


@pytest.mark.parametrize(
    "bad", [np.eye(4), np.ones(3), chain(2), "banded", None, [[1], [1, 2]], 1j * np.eye(3)]
)
def test_bad_patterns_are_named(bad):
    with pytest.raises((TypeError, ValueError), match="hess_sparsity"):
        SparsityPattern(bad, 3)


@seeded
@given(st.integers(2, 60), st.integers(1, 30), st.integers(0, 2**32), st.booleans(), st.integers(-12, 18))
def test_missing_entries_are_reported_with_their_row(n, count, seed, exact, exponent):
    rng = np.random.default_rng(seed)
    A = random_symmetric(n, 0.1, rng)
    i = rng.integers(n, size=count)
    j = (i + rng.integers(1, n, size=count)) % n
    A[i, j] = A[j, i] = 1.0
    pattern = A != 0
    pattern[i, j] = pattern[j, i] = False
    A *= 10.0**exponent
    product, noise = (A.dot, 0.0) if exact else (differences(A.dot, rng.normal(size=n)), NOISE)
    with pytest.raises(ValueError, match="hess_sparsity") as error:
        recover(pattern, product, noise)
    assert int(re.search(r"row (\d+)", str(error.value))[1]) in {*i, *j}


def test_one_small_missing_entry_among_many():
    A = five_point(200)
    extra = sparse.coo_array(([0.01, 0.01], ([7, 30_000], [30_000, 7])), shape=A.shape)
    with pytest.raises(ValueError, match=r"row (7|30000):"):
        recover(A, differences((A + extra).dot, np.ones(40_000)), NOISE)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("case", ["offset", "scaled", "degenerate", "single precision", "fft"])
def test_noise_raises_no_alarm(case, seed):
    A, rng = chain(256), np.random.default_rng(seed)
    x, scale = rng.normal(size=256), 10.0 ** rng.uniform(-6, 6, 256)
    gradient, at = {
        "offset": (lambda y: A @ y + 1e6, x),
        "scaled": (lambda y: scale * (A @ (scale * y)), x),
        "degenerate": (lambda y: A @ y**2 + y * (A @ y), 0 * x),
        "single precision": (lambda y: (A @ y).astype(np.float32).astype(float), x),
        "fft": (lambda y: np.fft.irfft(np.fft.rfft(A @ y)), x),
    }[case]
    H = recover(A, differences(gradient, at), NOISE, seed)
    assert abs(H - H.T).max() == 0


def test_non_finite_products_reach_the_caller():
    assert np.isnan(recover(chain(5), lambda v: v * np.nan).data).all()


@pytest.mark.parametrize("exact", [True, False], ids=["hessp", "differences"])
@pytest.mark.parametrize("name", ["bratu2d", "minimal_surface", "p_laplace", "rosenbrock_pairs"])
def test_minimize_finds_the_same_minimum_as_with_the_matrix(name, exact):
    p = CATALOGUE[name](400)
    reference = minimize(p.fun, p.x0, jac=p.jac, hess=p.hess)
    result = minimize(p.fun, p.x0, jac=p.jac, hessp=p.hessp if exact else None, hess_sparsity=p.hess(p.x0))
    assert result.success
    np.testing.assert_allclose(result.x, reference.x, atol=1e-5)


def test_minimize_reports_an_incomplete_pattern():
    p = CATALOGUE["bratu2d"](400)
    with pytest.raises(ValueError, match="hess_sparsity misses"):
        minimize(p.fun, p.x0, jac=p.jac, hess_sparsity=chain(400))
