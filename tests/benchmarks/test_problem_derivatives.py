"""The test problems' derivatives are those of their objectives."""

import numpy as np
import pytest

from problems import CATALOGUE


@pytest.fixture(params=[(name, n) for name in CATALOGUE for n in (5, 200)], ids=lambda p: f"{p[0]}-{p[1]}")
def case(request):
    name, n = request.param
    problem = CATALOGUE[name](n, n % 2)
    noise, v = np.random.default_rng(1).standard_normal((2, problem.x0.size))
    return problem, problem.x0 + 0.1 * noise, v


def slope(function, x, v, h=2e-5):
    near, far = (function(x + t * v) - function(x - t * v) for t in (h, 2 * h))
    return (8 * near - far) / (12 * h)


def assert_close(actual, expected, tolerance):
    assert np.shape(actual) == np.shape(expected)
    assert np.linalg.norm(np.subtract(actual, expected)) <= tolerance * np.linalg.norm(expected)


def test_gradient(case):
    problem, x, _ = case
    assert_close(problem.jac(x), [slope(problem.fun, x, e) for e in np.eye(x.size)], 1e-6)


def test_product_follows_a_point_changed_in_place(case):
    problem, x, v = case
    for _ in range(2):
        assert_close(problem.hessp(x, v), slope(problem.jac, x, v), 1e-6)
        x += 0.1 * v


def test_matrix_agrees_with_products_and_keeps_its_pattern(case):
    problem, x, _ = case
    if problem.hess is None:
        assert problem.name == "deblurring"
        return
    H, later = problem.hess(x), problem.hess(problem.x0)
    assert_close(H.toarray(), np.array([problem.hessp(x, e) for e in np.eye(x.size)]), 1e-13)
    assert H.has_canonical_format
    assert H.indices.dtype == H.indptr.dtype == np.int32
    assert np.array_equal(H.indices, later.indices)
    assert np.array_equal(H.indptr, later.indptr)


@pytest.mark.parametrize("name", CATALOGUE)
def test_size_name_and_repeatability(name):
    first, second = CATALOGUE[name](10_000), CATALOGUE[name](10_000)
    assert first.name == name
    assert first.x0.size == pytest.approx(10_000, rel=0.1)
    moved = CATALOGUE[name](10_000, 1)
    assert first.fun(first.x0 + 1) == second.fun(second.x0 + 1) != moved.fun(moved.x0 + 1)
