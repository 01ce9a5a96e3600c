"""The compiled kernels, threaded or not, against the NumPy ones."""

from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support import laplacian, random_sparse, solve, tridiagonal

from problems import CATALOGUE
from sparse_mnewton._base import kernels as _kernels
from sparse_mnewton._base.kernels.plain import Kernels

fused = pytest.importorskip("sparse_mnewton._base.kernels.fused")


@pytest.fixture(autouse=True, scope="module")
def three_threads_on_short_vectors():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fused, "_GRAIN", 100)
        patch.setattr(fused, "_thread_count", lambda: 3)
        yield


def everything(kernels, a, b, c, d, e):
    kernels.axpby(0.3, a, -2.0, b)
    kernels.rotate(1.0, 2.0, 3.0, 4.0, b, c)
    rr = kernels.cg_update(0.7, 0.2, a, b, c, d, e)
    r, *sums = kernels.residual(1.5, a, d, e)
    return np.hstack([b, c, d, e, r, rr, sums, kernels.dots((a, b), (c, d), (e, e)), kernels.max_abs(d)])


@given(st.integers(0, 2000), st.integers(0, 99))
def test_vector_kernels(n, seed):
    vectors = np.random.default_rng(seed).standard_normal((5, n))
    with closing(fused.FusedKernels(n, True)) as kernels:
        assert everything(kernels, *vectors.copy()) == pytest.approx(everything(Kernels(n), *vectors))


@pytest.mark.parametrize("value", [np.nan, -np.nan, -np.inf])
def test_non_finite_values_survive(value):
    v = np.ones(1000)
    v[900] = value
    with closing(fused.FusedKernels(1000, True)) as kernels:
        np.testing.assert_equal(kernels.max_abs(v), abs(value))
        assert not np.isfinite(kernels.dots((v, v))[0])


@pytest.mark.parametrize("A", [laplacian(40), laplacian(13, 3), tridiagonal(1), random_sparse(300, 0)])
@pytest.mark.parametrize("constant", [True, False])
def test_products_by_rows_and_by_diagonals(A, constant):
    rng = np.random.default_rng(0)
    D = sparse.diags_array(rng.random(A.shape[0]) ** (not constant))
    A = sparse.csr_array(D @ A @ D)
    with closing(fused.FusedKernels(A.shape[0], True)) as kernels:
        product = kernels.product(A)
        for v in rng.standard_normal((25, A.shape[0])):
            assert product(v) == pytest.approx(A @ v)


@pytest.mark.parametrize("A", [laplacian(20), random_sparse(300, 0) + 20 * sparse.eye_array(300)])
@pytest.mark.parametrize("in_place", [True, False])
def test_the_sweeps_are_triangular_solves(A, in_place):
    A, b = sparse.csr_array(A).sorted_indices(), np.random.default_rng(0).standard_normal(A.shape[0])
    dense, x = A.toarray(), np.empty(b.size)
    with closing(fused.FusedKernels(b.size, True)) as kernels:
        down, up = kernels.gauss_seidel(A, in_place)
        residual, forward = down(x, b), np.linalg.solve(np.tril(dense), b)
        assert x == pytest.approx(forward) and residual == pytest.approx(b - dense @ forward)
        up(x, b)
        assert x == pytest.approx(np.linalg.solve(np.triu(dense), b - np.tril(dense, -1) @ forward))


def test_the_product_with_a_full_matrix():
    rng = np.random.default_rng(0)
    A, v = rng.random((30, 30)), rng.random(30)
    assert Kernels(30).product(sparse.csr_array(A))(v) == pytest.approx(A @ v)


def test_the_transfers_are_each_others_transposes():
    rng = np.random.default_rng(0)
    P = sparse.csr_array(rng.random((500, 120)) * (rng.random((500, 120)) < 0.03))
    coarse, fine = rng.random(120), rng.random(500)
    with closing(fused.FusedKernels(500, True)) as kernels:
        prolong, restrict = kernels.transfers(P)
        prolong(coarse, x := fine.copy())
        assert x == pytest.approx(fine + P @ coarse, rel=1e-6)
        assert restrict(fine) @ coarse == pytest.approx(fine @ (x - fine), rel=1e-12)


@pytest.mark.parametrize("linear_solver", ["cg", "amg"])
def test_a_run_ends_at_the_same_point_on_either(linear_solver, monkeypatch):
    p = CATALOGUE["minimal_surface"](2500)
    plain = solve(p, linear_solver=linear_solver)
    monkeypatch.setattr(_kernels, "_COMPILED_FROM", 0)
    result = solve(p, linear_solver=linear_solver)
    assert result.success and result.x == pytest.approx(plain.x, abs=1e-6)
