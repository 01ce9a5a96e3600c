"""`metric=M` against a change of variables by M's Cholesky factor."""

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator
from support import every_form, laplacian, quartic, solve, tridiagonal

from sparse_mnewton import minimize
from sparse_mnewton._method.curvature import Products
from sparse_mnewton._problem import metric as _metric


def mass(n):
    D = sparse.diags_array(np.linspace(0.1, 1, n))
    return sparse.csr_array(D @ abs(tridiagonal(n, 4.0)) @ D)


@pytest.mark.parametrize("linear_solver", ["auto", "cholmod", "superlu", "dense", "cg", "amg"])
def test_the_step_is_the_papers_on_the_pencil(linear_solver):
    p, M, points = quartic(tridiagonal(120, 1.9), np.ones(120)), mass(120), []
    options = {"rule": "paper", "min_eigenvalue": 0.1, "maxiter": 1, "linear_solver": linear_solver}
    (row,) = solve(p, metric=M, callback=points.append, **options).history
    H, M, g = p.hess(p.x0).toarray(), M.toarray(), p.jac(points[0])
    values = linalg.eigvalsh(H, M)
    gamma = (0.1 - values[0]) / (1 - values[0])
    assert [row["lambda_min"], row["lambda_max"], row["gamma"]] == pytest.approx([*values[[0, -1]], gamma])
    assert points[0] == pytest.approx(
        row["step"] * np.linalg.solve(gamma * M + (1 - gamma) * H, np.ones(120))
    )
    assert row["gnorm"] == pytest.approx(np.sqrt(g @ np.linalg.solve(M, g)))


@every_form
@pytest.mark.parametrize("wrap", [lambda M: M, aslinearoperator, lambda M: M.toarray()])
@pytest.mark.parametrize("n", [20, 150])
def test_leaves_a_saddle(form, wrap, n):
    p = quartic(tridiagonal(n, 2 - 20 / n**2), np.zeros(n))
    result = solve(p, form, metric=wrap(mass(n)))
    assert result.success and result.fun < 0 and np.abs(result.jac).max() < 1e-6
    assert np.linalg.eigvalsh(p.hess(result.x).toarray())[0] > 0


@pytest.mark.parametrize("factorise", [True, False])
def test_the_metric_is_the_default_preconditioner(factorise, monkeypatch):
    if not factorise:
        monkeypatch.setattr(_metric, "_FLOPS_PER_ENTRY", 0)
    A = laplacian(60)
    p = quartic(A, np.ones(3600) / 1e4)
    result = solve(p, "hessp", metric=A)
    assert result.success and result.nhessp < solve(p, "hessp").nhessp / 4


def neumann(n):
    A = tridiagonal(n).tolil()
    A[0, 0] = A[-1, -1] = 1
    return A.tocsr() * 0.1


@pytest.mark.parametrize("wrap", [lambda M: M, aslinearoperator])
@pytest.mark.parametrize(
    "M", [-mass(50), tridiagonal(50, 1.9), neumann(50), sparse.triu(mass(50)), mass(50) * np.nan, mass(49)]
)
def test_a_metric_that_is_not_spd(M, wrap):
    with pytest.raises(ValueError, match=r"^metric (is not symmetric|has shape)"):
        solve(quartic(tridiagonal(50), np.ones(50)), metric=wrap(M))


def test_cg_learns_from_its_earlier_products_on_a_low_rank_hessian(monkeypatch):
    n, rng = 2000, np.random.default_rng(0)
    U, M = rng.standard_normal((30, n)) * np.logspace(-1, 1, 30)[:, None], mass(n)
    b = M @ rng.standard_normal(n)

    def run():
        return minimize(
            lambda x: np.cosh(U @ x / 10).sum() + x @ (M @ x) / 2 - b @ x,
            np.zeros(n),
            jac=lambda x: U.T @ np.sinh(U @ x / 10) / 10 + M @ x - b,
            hessp=lambda x, v: U.T @ (np.cosh(U @ x / 10) * (U @ v)) / 100 + M @ v,
            metric=M,
            linear_solver="cg",
        )

    recycled = run()
    monkeypatch.setattr(Products, "_preconditioned", lambda self, shift, _: self._system(shift))
    plain = run()
    assert recycled.success and recycled.x == pytest.approx(plain.x, abs=1e-5)
    assert recycled.nhessp < 0.7 * plain.nhessp
