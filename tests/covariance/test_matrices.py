"""With a matrix, the covariance is exact: against dense inverses and closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import Bounds
from support import laplacian, quadratic, random_sparse, tridiagonal, with_dirichlet_rows

from sparse_mnewton import covariance, minimize
from sparse_mnewton._direction import cholmod
from sparse_mnewton._direction.cholesky import Triangle, inverse_diagonal
from sparse_mnewton._direction.cholmod_cvxopt import CvxoptAnalysis


def of(A, x=None, **options):
    p = quadratic(A, np.zeros(A.shape[0]))
    return covariance(p.fun, p.x0 if x is None else x, jac=p.jac, hess=p.hess, **options)


def dominant(A):
    return sparse.csr_array(A + sparse.diags_array(abs(A).sum(axis=1) + 0.1))


def arrow(n):
    edge = sparse.coo_array((np.ones(n), (np.arange(n), np.zeros(n, int))), (n, n))
    return dominant(edge + edge.T)


MATRICES = {
    "chain": tridiagonal(700),
    "plane": laplacian(30),
    "solid": laplacian(10, 3),
    "random": dominant(random_sparse(600, 0, 0.01)),
    "arrow": arrow(600),
    "diagonal": sparse.diags_array(np.geomspace(1e-12, 1e12, 300), format="csr"),
    "pieces": sparse.block_diag([laplacian(9), 2 * laplacian(14), tridiagonal(5)], format="csr"),
    "small": laplacian(4),
}


@pytest.mark.parametrize("solver", ["auto", "cvxopt", "superlu", "dense", "cg", "amg"])
@pytest.mark.parametrize("name", MATRICES)
def test_everything_agrees_with_the_dense_inverse(name, solver, monkeypatch):
    if solver == "cvxopt":
        monkeypatch.setattr(cholmod, "_installed_binding", lambda: CvxoptAnalysis)
    A = MATRICES[name]
    C, exact = of(A, linear_solver=solver.replace("cvxopt", "cholmod")), np.linalg.inv(A.toarray())
    v, some = np.cos(np.arange(A.shape[0])), [5, 0, -1, 5]
    assert pytest.approx(exact @ v, rel=1e-6, abs=1e-7 * abs(exact @ v).max()) == C @ v
    assert C.diagonal() == pytest.approx(exact.diagonal(), rel=1e-9, abs=0)
    assert C.block(some) == pytest.approx(exact[np.ix_(some, some)], rel=1e-8)
    assert C.logdet() == pytest.approx(-np.linalg.slogdet(A.toarray())[1])
    values, vectors = C.eigenpairs(3)
    assert values == pytest.approx(np.linalg.eigvalsh(exact)[:-4:-1], rel=1e-6)
    assert exact @ vectors == pytest.approx(vectors * values, abs=1e-5 * values[0])
    assert C.rank is None and C.left_out == 0


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 300), st.floats(0, 0.05), st.integers(0, 1000))
def test_the_recurrences_hold_for_any_triangle(n, density, seed):
    """Its pattern need not be that of a factor, from which SuperLU drops the entries that cancel."""
    lower = sparse.csc_array(sparse.tril(dominant(random_sparse(n, seed, density))))
    order = np.random.default_rng(seed).permutation(n)
    found = inverse_diagonal(Triangle(lower.sorted_indices(), order))
    assert found[order] == pytest.approx(np.linalg.inv((lower @ lower.T).toarray()).diagonal())


def test_a_long_chain_has_the_variances_of_a_brownian_bridge():
    n = 200_000
    C, t = of(tridiagonal(n)), np.arange(1, n + 1)
    assert np.allclose(C.diagonal(), t * (n + 1 - t) / (n + 1), rtol=1e-5)
    assert C.logdet() == pytest.approx(-np.log(n + 1), abs=1e-4)


@pytest.mark.parametrize("m", [3, 12])
def test_samples_have_that_covariance_and_repeat_with_their_seed(m):
    C = of(A := laplacian(m) + sparse.diags_array(np.arange(m * m) / m))
    rows, exact = C.sample(4000, seed=1), np.linalg.inv(A.toarray())
    assert abs(rows.T @ rows / 4000 - exact).max() < 0.1 * exact.max()
    assert np.array_equal(C.sample(2, seed=1), rows[:2]) and not np.array_equal(C.sample(2), rows[:2])
    assert C.sample(0).shape == (0, m * m)


@pytest.mark.parametrize("m", [5, 25])
def test_unknowns_on_a_bound_get_zeros(m):
    p = quadratic(A := laplacian(m), np.cos(np.arange(m * m) / 7))
    bounds = Bounds(-0.3, 0.3)
    x = minimize(p.fun, p.x0, jac=p.jac, hess=p.hess, bounds=bounds).x
    C, free = covariance(p.fun, x, jac=p.jac, hess=p.hess, bounds=bounds), abs(x) < 0.3
    exact = np.zeros(A.shape)
    exact[np.ix_(free, free)] = inner = np.linalg.inv(A.toarray()[np.ix_(free, free)])
    assert 0 < free.sum() < free.size and np.allclose(C.block(slice(None)), exact)
    assert np.allclose(C.diagonal(), exact.diagonal()) and not C.sample(2)[:, ~free].any()
    assert C.logdet() == pytest.approx(np.linalg.slogdet(inner)[1])
    assert C.eigenpairs(1)[0] == pytest.approx(np.linalg.eigvalsh(inner)[-1:])


def test_a_corner_has_no_variance():
    C = of(laplacian(3), np.ones(9), bounds=Bounds(1, 2))
    assert not (C.diagonal().any() or C.sample(2).any() or (C @ np.ones(9)).any() or C.logdet())


def test_dirichlet_rows_get_zeros_but_an_unknown_at_its_own_minimiser_does_not():
    free = np.arange(150) % 50 > 0
    p = with_dirichlet_rows(quadratic(sparse.eye_array(150) / 4, np.zeros(150)), free)
    assert covariance(p.fun, p.x0, jac=p.jac, hess=p.hess).diagonal() == pytest.approx(4.0 * free)


def test_it_is_a_symmetric_linear_operator_that_leaves_its_input_alone():
    C, B = of(A := laplacian(11)), np.random.default_rng(0).standard_normal((121, 3))
    kept, data = B.copy(), A.data.copy()
    assert np.allclose(A @ (C @ B), B) and np.allclose(B.T @ C, (C.T @ B).T)
    C.diagonal()[:] = 0
    assert np.array_equal(B, kept) and np.array_equal(A.data, data) and C.diagonal().all()


def test_a_pattern_or_an_approximation_will_do():
    p = quadratic(A := laplacian(35), np.ones(35 * 35))
    exact = of(A).diagonal()
    for options in (
        {"hess_sparsity": A},
        {"hess_approx": p.hess},
        {"hess": p.hess, "hess_approx": lambda x: 2 * A},
    ):
        assert covariance(p.fun, p.x0, jac=p.jac, **options).diagonal() == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda C: C.block([9]), IndexError, "9"),
        (lambda C: C.block([0.5]), TypeError, "indices must be"),
        (lambda C: C.sample(-1), ValueError, "count must be"),
        (lambda C: C.eigenpairs(10), ValueError, "from 1 to 9"),
        (lambda C: C @ np.full(9, np.nan), ValueError, "finite"),
        (lambda C: of(laplacian(3), rank=2), ValueError, "rank needs"),
        (lambda C: of(laplacian(3), bounds=Bounds(1, 2)), ValueError, "outside the bounds"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call(C := of(laplacian(3)))
    assert (C @ np.ones(9)).all()
