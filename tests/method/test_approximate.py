"""`hess_approx`, `hessp_approx` and `metric_inverse`."""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import hessian_in, laplacian, quartic, solve, tridiagonal, with_dirichlet_rows

from benchmarks.peers import Budget, Monitor, loops
from problems import APPLICATIONS
from sparse_mnewton import check_derivatives, minimize, mnewton

pytestmark = pytest.mark.filterwarnings("error")
FORMS = ["sparse", "dense", "operator", "hessp"]


def approx_in(form, hess):
    return {f"{name}_approx": value for name, value in hessian_in(form, hess).items()}


def saddle(n):
    """Double wells from their common top, with the convex part of the Hessian as its stand-in."""
    p = quartic(tridiagonal(n, 1.0), np.zeros(n))
    p.approx = lambda x: tridiagonal(n) + sparse.diags_array(3 * x * x)
    return p


@pytest.mark.parametrize("true", FORMS)
@pytest.mark.parametrize("approx", FORMS)
@pytest.mark.parametrize("n", [5, 150])
def test_with_both_the_true_hessian_judges_curvature(true, approx, n):
    p = saddle(n)
    result = solve(p, true, **approx_in(approx, p.approx))
    assert result.success and "no significant negative curvature" in result.message
    assert np.linalg.eigvalsh(p.hess(result.x).toarray())[0] > 0 and np.abs(result.jac).max() < 1e-6


@pytest.mark.parametrize("approx", FORMS)
def test_alone_it_serves_as_the_hessian_and_the_result_says_so(approx):
    p = saddle(150)
    stuck = solve(p, "differences", **approx_in(approx, p.approx))
    assert stuck.success and stuck.nit == 0 and "not tested" in stuck.message
    p.x0 = np.ones(150)
    result = solve(p, "differences", **approx_in(approx, p.approx))
    assert result.success and result.x == pytest.approx(solve(p).x, abs=1e-5)


@pytest.mark.parametrize("true", ["sparse", "hessp"])
@pytest.mark.parametrize("linear_solver", ["auto", "cholmod", "amg", "cg"])
def test_the_true_hessian_takes_over_from_a_poor_stand_in(true, linear_solver):
    p = quartic(laplacian(40), np.full(1600, 1e-2))
    poor = {"hess_approx": lambda x: p.hess(x) + 3 * sparse.eye_array(1600), "linear_solver": linear_solver}
    both = solve(p, true, **poor)
    assert both.success and both.nit < 12 and both.x == pytest.approx(solve(p).x, abs=1e-5)


def test_a_stand_ins_factor_preconditions_the_true_products():
    p = quartic(tridiagonal(1200), np.full(1200, 1e-8))
    both = solve(p, "hessp", hess_approx=lambda x: tridiagonal(1200))
    assert both.success and both.nhessp < solve(p, "hessp").nhessp / 10


def test_a_stand_in_that_is_indefinite_after_all_is_shifted():
    p = quartic(laplacian(20) - sparse.eye_array(400), np.ones(400))
    assert solve(p, "differences", hess_approx=p.hess).x == pytest.approx(solve(p).x, abs=1e-5)


def test_the_papers_rule_keeps_to_the_true_hessian():
    p = quartic(tridiagonal(20), np.ones(20))
    assert solve(p, rule="paper", hess_approx=lambda x: 1 / 0).history == solve(p, rule="paper").history


def test_through_scipy_with_args():
    result = optimize.minimize(
        lambda x, c: np.sum((x * x - c) ** 2) / 2,
        np.ones(3),
        args=(4.0,),
        jac=lambda x, c: 2 * x * (x * x - c),
        method=mnewton,
        options={"hessp_approx": lambda x, v, c: 4 * x * x * v},
    )
    assert result.success and result.x == pytest.approx(2)


@pytest.mark.parametrize("name", ["pose_graph", "contact", "parametrisation", "mixed_model"])
def test_applications_take_no_more_hessians_than_projected_newton(name):
    p = APPLICATIONS[name](1500, 5)
    monitor = Monitor(p, 0.0, Budget())
    x, _ = loops.projected_newton(monitor)
    result = minimize(p.fun, p.x0, jac=p.jac, hess_approx=p.hess_psd, maxiter=200)
    assert result.fun == pytest.approx(p.fun(x), rel=1e-6) and result.nhev <= 2 * monitor.nhev


@pytest.mark.parametrize("seed", [5, 6, 7])
def test_an_inversion_takes_fewer_pde_solves_than_its_fields_loop(seed):
    p, solves = APPLICATIONS["inversion"](400, seed), []
    x, _ = loops.inexact_newton(Monitor(p, 0.0, Budget()))
    theirs = p.pde_solves()
    metric = LinearOperator((400, 400), lambda v: solves.append(1) or p.metric @ v, dtype=float)
    inverse = LinearOperator((400, 400), p.metric_inverse, dtype=float)
    result = minimize(
        p.fun, p.x0, jac=p.jac, hessp=p.hessp, hessp_approx=p.hessp_psd, metric=metric, metric_inverse=inverse
    )
    assert result.success and result.x == pytest.approx(x, abs=1e-4) and p.pde_solves() - theirs < theirs
    assert len(solves) < 3 * result.nhessp  # no inner solves with M


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array, aslinearoperator])
def test_metric_inverse_changes_no_step(wrap):
    p, M = quartic(tridiagonal(150, 1.9), np.ones(150)), tridiagonal(150, 2.5)
    given = solve(p, "hessp", metric=M, metric_inverse=wrap(np.linalg.inv(M.toarray())))
    assert [row["fun"] for row in given.history] == pytest.approx(
        [row["fun"] for row in solve(p, "hessp", metric=M).history]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric_inverse": np.eye(4)}, "metric_inverse needs metric"),
        ({"metric": 3 * np.eye(4), "metric_inverse": 3 * np.eye(4)}, "metric_inverse does not undo"),
        ({"metric": np.eye(4), "metric_inverse": np.eye(4) * np.nan}, "metric_inverse does not undo"),
        ({"metric": -np.eye(4), "metric_inverse": -np.eye(4)}, "metric is not symmetric positive"),
        ({"metric": np.eye(4), "metric_inverse": np.eye(3)}, "metric_inverse has shape"),
        ({"hess_approx": np.eye(4)}, "hess_approx must be a function"),
        ({"hess_approx": lambda x: np.eye(3)}, "hess_approx has shape"),
        ({"hess_approx": lambda x: np.triu(np.ones((4, 4)))}, "hess_approx is not symmetric"),
        ({"hessp_approx": lambda x, v: v[1:]}, "hessp_approx returned"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(quartic(tridiagonal(4), np.ones(4)), **options)


@pytest.mark.parametrize("form", FORMS)
def test_check_derivatives_asks_only_that_a_stand_in_be_symmetric_and_semidefinite(form):
    p = saddle(200)

    def check(stand_in):
        return check_derivatives(
            p.fun, np.full(200, 0.1), jac=p.jac, hess=p.hess, **approx_in(form, stand_in)
        )

    assert check(p.approx).ok and check(lambda x: sparse.diags_array(np.arange(200) % 2.0)).ok
    assert "must be positive semidefinite" in repr(check(p.hess))
    assert "symmetric" in repr(report := check(lambda x: sparse.triu(p.approx(x)))) and not report.ok


def test_a_failure_names_a_stand_in_of_the_wrong_sign():
    K = tridiagonal(500, 2.1)
    p = quartic(K, np.ones(500))
    result = solve(p, "differences", hess_approx=lambda x: -p.hess(x))
    assert not result.success and "must be positive semidefinite" in result.message
    assert "semidefinite" not in solve(p, "differences", hess_approx=p.hess, gtol=0).message


@pytest.mark.parametrize("true", ["sparse", "hessp", "differences"])
@pytest.mark.parametrize("approx", FORMS)
def test_a_stand_in_needs_no_dirichlet_rows(true, approx):
    free = np.arange(144) % 12 > 0
    p = quartic(laplacian(12), np.ones(144), 0.2 * ~free)
    result = solve(with_dirichlet_rows(p, free), true, **approx_in(approx, p.hess))
    assert result.success and result.nit < 10 and (result.x[~free] == 0.2).all()
    assert np.abs(p.jac(result.x)[free]).max() < 1e-8


@pytest.mark.parametrize("seed", [10, 11])
def test_the_first_gauss_newton_step_of_a_pose_graph_is_taken_whole(seed):
    p = APPLICATIONS["pose_graph"](9000, seed)
    result = minimize(p.fun, p.x0, jac=p.jac, hess_approx=p.hess_psd, maxiter=4, gtol=0)
    assert result.history[0]["step"] == 1 and result.fun < 1e-3 * p.fun(p.x0)
