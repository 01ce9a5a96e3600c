"""From products: solves by CG, and the low-rank posterior under a prior."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator, aslinearoperator, factorized
from support import laplacian

from sparse_mnewton import covariance


class Inversion:
    """A smooth prior on a square, and noisy readings at some of its nodes."""

    def __init__(self, m, readings=30, weight=1.0):
        A, self.n = laplacian(m) + 10 / m**2 * sparse.eye_array(m * m), m * m
        self.R, precision = sparse.csr_array(m * m * A @ A / 100), np.zeros(m * m)
        precision[np.random.default_rng(m).choice(m * m, readings, replace=False)] = 1e3
        self.H, self.products = weight * self.R + sparse.diags_array(precision), 0
        self.exact = np.linalg.inv(self.H.toarray())

    def hessp(self, x, v):
        self.products += 1
        return self.H @ v

    def covariance(self, prior="matrix", x=None, **options):
        inverse = LinearOperator(self.R.shape, factorized(self.R.tocsc()), dtype=float)
        options |= {
            "matrix": {"metric": self.R},
            "operator": {"metric": aslinearoperator(self.R), "metric_inverse": inverse},
            "none": {"precond": inverse},
        }[prior]
        self.products, H, x = 0, self.H, np.zeros(self.n) if x is None else x
        return covariance(lambda x: x @ (H @ x) / 2, x, jac=H.dot, **{"hessp": self.hessp} | options)


inversion = cache(Inversion)
both_priors = pytest.mark.parametrize("prior", ["matrix", "operator"])


@both_priors
@pytest.mark.parametrize("weight", [1.0, 0.01])
@pytest.mark.parametrize("m", [12, 36])
def test_the_posterior_takes_about_one_product_for_each_reading(m, weight, prior):
    p = inversion(m, weight=weight)
    C = p.covariance(prior)
    assert C.diagonal() == pytest.approx(p.exact.diagonal(), rel=0.015 if prior == "operator" else 1e-5)
    assert np.allclose(C.block([3, 70]), p.exact[np.ix_([3, 70], [3, 70])], rtol=1e-4)
    assert C.eigenpairs(4)[0] == pytest.approx(np.linalg.eigvalsh(p.exact)[:-5:-1], rel=1e-4)
    assert C.rank == C.spectrum.size == 30 and C.left_out < 1e-3 and p.products < 45
    if prior == "matrix" or m == 12:
        assert C.logdet() == pytest.approx(np.linalg.slogdet(p.exact)[1], abs=0.01)
    else:
        with pytest.raises(ValueError, match="metric as a sparse matrix"):
            C.logdet()
    v = np.cos(np.arange(p.n))
    assert np.allclose(C @ v, p.exact @ v, rtol=1e-6) and p.products < 50


@pytest.mark.parametrize(("prior", "count"), [("matrix", 2000), ("operator", 150)])
def test_samples_of_the_posterior(prior, count):
    p = inversion(36)
    rows = p.covariance(prior).sample(count, seed=0)
    ratios = (rows**2).mean(axis=0) / p.exact.diagonal()
    assert abs(ratios - 1).max() < 5 * np.sqrt(2 / count) and abs(ratios.mean() - 1) < 1 / np.sqrt(count)


@both_priors
def test_a_rank_that_is_given_reports_what_it_leaves_out(prior):
    p = inversion(36)
    whole, C = p.covariance(prior), p.covariance(prior, rank=20)
    assert C.rank == 20 and C.spectrum == pytest.approx(whole.spectrum[:20])
    assert C.left_out == pytest.approx(whole.spectrum[20] - 1) and "rank 20" in repr(C)
    excess = C.diagonal() / p.exact.diagonal() - 1
    assert excess.min() > -0.015 and 0.1 < excess.max() <= C.left_out
    assert np.allclose(C @ np.ones(p.n), p.exact.sum(axis=1), rtol=1e-6)


def test_repeated_eigenvalues_and_those_below_the_prior_are_found():
    diagonal = np.ones(5000)
    diagonal[:25], diagonal[25:30] = 40, 0.2
    given = {"jac": lambda x: diagonal * x, "hessp": lambda x, v: diagonal * v}
    C = covariance(lambda x: x @ (diagonal * x) / 2, np.zeros(5000), **given, metric=sparse.eye_array(5000))
    assert C.rank == 30 and C.diagonal() == pytest.approx(1 / diagonal)


@both_priors
def test_the_posterior_within_bounds(prior):
    p = inversion(32)
    free = np.arange(p.n) % 400 > 0
    C = p.covariance(prior, x=1.0 * free, bounds=Bounds(0, 2))
    exact = np.linalg.inv(p.H.toarray()[np.ix_(free, free)]).diagonal()
    assert C.diagonal()[free] == pytest.approx(exact, rel=0.015) and not C.diagonal()[~free].any()


def test_a_gradient_alone_will_do():
    p = inversion(12)
    assert p.covariance(hessp=None).diagonal() == pytest.approx(p.exact.diagonal(), rel=1e-3)


def test_without_a_prior_a_large_problem_has_solves_but_no_variances():
    p = inversion(36)
    C = p.covariance("none")
    assert np.allclose(C.block([5, 6]), p.exact[5:7, 5:7], rtol=1e-6) and p.products < 400
    assert C.eigenpairs(1)[0] == pytest.approx(np.linalg.eigvalsh(p.exact)[-1:])
    for method in (C.diagonal, C.logdet):
        with pytest.raises(ValueError, match=r"hess_sparsity.*metric"):
            method()


def test_without_a_prior_a_small_problem_has_everything():
    p = inversion(12)
    assert p.covariance("none").diagonal() == pytest.approx(p.exact.diagonal())


def test_samples_from_products_alone():
    A = laplacian(35) + sparse.eye_array(35 * 35)
    C = covariance(lambda x: x @ (A @ x) / 2, np.zeros(35 * 35), jac=A.dot, hessp=lambda x, v: A @ v)
    values, vectors = np.linalg.eigh(A.toarray())
    z = np.random.default_rng(3).standard_normal(35 * 35)
    assert C.sample(1, seed=3)[0] == pytest.approx(vectors @ (z @ vectors / np.sqrt(values)), abs=1e-3)


def test_a_metric_that_is_no_prior_gives_solves_and_says_what_is_missing():
    A = laplacian(35)
    given = {"jac": A.dot, "hessp": lambda x, v: A @ v, "metric": sparse.eye_array(35 * 35)}
    C = covariance(lambda x: x @ (A @ x) / 2, np.zeros(35 * 35), **given)
    assert np.allclose(A @ (C @ np.ones(35 * 35)), 1) and C.rank is None
    with pytest.raises(ValueError, match="low rank"):
        C.diagonal()
