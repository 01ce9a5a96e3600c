"""The loop and its parts: a new strategy plugs in, and what a run reports of its steps is true."""

import numpy as np
import pytest
from scipy import sparse
from support import quadratic, quartic, rosenbrock, separable, solve, tridiagonal

from sparse_mnewton import Status, minimize


def test_the_history_and_the_table_name_each_kind_of_step(capsys):
    wells = separable(
        lambda x: (x * x - 1) ** 2, lambda x: 4 * x**3 - 4 * x, lambda x: 12 * x * x - 4, [0.0, 1]
    )
    first = solve(wells, verbose=True).history[0]
    assert (first["kind"], first["shift"], first["gamma"]) == ("negative curvature", 0, 0)
    header, _, row, *_ = capsys.readouterr().out.splitlines()
    assert header.endswith("kind") and row.endswith("negative curvature")
    history = solve(quartic(tridiagonal(200, 1.0), np.ones(200))).history
    assert {(row["kind"], row["shift"] > 0) for row in history} == {
        ("modified newton", True),
        ("newton", False),
    }


def test_the_papers_rule_takes_only_its_own_steps():
    result = solve(quartic(tridiagonal(30, 1.0), np.ones(30)), "hessp", rule="paper", gtol=0)
    assert {row["kind"] for row in result.history} == {"modified newton", "newton"}


@pytest.mark.parametrize("form", ["sparse", "hessp", "differences"])
@pytest.mark.parametrize("n", [400, 4000])
def test_a_preconditioner_does_not_switch_the_scaling_off(form, n):
    w = 10 ** np.random.default_rng(0).uniform(-3, 3, n)
    p = separable(
        lambda x: w * (x * x - 1) ** 2,
        lambda x: 4 * w * x * (x * x - 1),
        lambda x: w * (12 * x * x - 4),
        np.full(n, 2.0),
    )
    result = solve(p, form, precond=sparse.eye_array(n))
    assert result.success and abs(result.x) == pytest.approx(1) and result.nhessp + result.njev < 800


def test_the_forcing_term_does_not_depend_on_the_units():
    K, unit = tridiagonal(2000, 2.01), 10 ** np.random.default_rng(0).uniform(-4, 4, 2000)
    counts = []
    for scale in (1.0, 2.0**40):
        U = sparse.diags_array(unit * scale)
        p = quadratic(U @ K @ U, U @ np.ones(2000))
        p.x0 = 1 / (unit * scale)
        counts.append(solve(p, linear_solver="cg").nit)
    assert counts[0] == counts[1] <= 8


@pytest.mark.parametrize("maxiter", [2, 100])
def test_ftol_is_tested_before_maxiter_and_without_a_further_hessian(maxiter):
    p = rosenbrock()
    result = minimize(p.fun, p.x0, jac=p.jac, hess=lambda x: 1e3 * np.eye(2), ftol=1.0, maxiter=maxiter)
    assert result.status == Status.F_SETTLED and result.nit == result.nhev == 2
