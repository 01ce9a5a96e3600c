"""Each way to stop, and what the result then holds."""

import logging
import pickle
import time

import numpy as np
import pytest
from support import (
    every_form,
    hessian_in,
    laplacian,
    problem,
    quadratic,
    quartic,
    rosenbrock,
    solve,
    tridiagonal,
)

from sparse_mnewton import Status, minimize
from sparse_mnewton._base.status import Stop


def assert_consistent(result, p, status):
    assert result.status == status and result.success == (status == Status.CONVERGED)
    assert result.fun == p.fun(result.x) <= p.fun(p.x0)
    np.testing.assert_array_equal(result.jac, p.jac(result.x))
    assert len(result.history) == result.nit


def failing_after(calls, function, error):
    count = iter(range(calls))

    def wrapped(*args):
        if next(count, None) is None:
            raise error
        return function(*args)

    return wrapped


def test_every_status_has_its_own_message():
    assert len({Stop(status).message for status in Status}) == len(Status) == 12


@pytest.mark.parametrize("maxiter", [0, 3])
def test_iteration_limit(maxiter):
    result = solve(rosenbrock(), maxiter=maxiter)
    assert_consistent(result, rosenbrock(), Status.ITERATION_LIMIT)
    assert result.nit == maxiter


def test_convergence_at_the_last_iteration_is_a_success():
    assert solve(rosenbrock(), maxiter=solve(rosenbrock()).nit).success


def test_a_saddle_at_the_iteration_limit_is_no_success():
    assert solve(quadratic(np.diag([1.0, -1.0]), np.zeros(2)), maxiter=0).status == Status.ITERATION_LIMIT


@pytest.mark.parametrize("rule", ["adaptive", "paper"])  # inside CG, and inside the geodesic CG
def test_time_limit_acts_inside_the_inner_loops(rule, monkeypatch):
    now, A = [0.0], tridiagonal(5000)
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def hessp(x, v):
        now[0] += 1
        return A @ v

    p = quadratic(A, np.ones(5000))
    result = minimize(p.fun, p.x0, jac=p.jac, hessp=hessp, max_time=50, rule=rule)
    assert_consistent(result, p, Status.TIME_LIMIT)
    assert 50 <= result.nhessp <= 53


@every_form
def test_zero_gtol_ends_at_the_limit_of_precision(form):
    p = quartic(laplacian(15), np.sin(np.arange(225)))
    result = solve(p, form, gtol=0)
    assert_consistent(result, p, Status.PRECISION_EXHAUSTED)
    assert np.abs(result.jac).max() < 1e-14 and result.nit < 30


@every_form
def test_a_wall_of_nan_is_not_a_minimiser(form):
    p = problem(
        lambda x: x[0] ** 1.5 + x[0], lambda x: 1.5 * np.sqrt(x) + 1, lambda x: 0.75 / np.sqrt(x), np.ones(1)
    )
    assert_consistent(solve(p, form), p, Status.NON_FINITE)


def test_negative_curvature_that_f_does_not_have():
    p = quadratic(np.eye(2), np.zeros(2))
    p.hess = lambda x: -np.eye(2)
    result = solve(p)
    assert not result.success and "Hessian" in result.message


def test_callback_stops():
    result = solve(rosenbrock(), callback=failing_after(2, print, StopIteration))
    assert_consistent(result, rosenbrock(), Status.CALLBACK)
    assert result.nit == 3 and result.status == 99


@every_form
@pytest.mark.parametrize("where", ["fun", "jac", "hess"])
def test_interrupts_and_exceptions_keep_the_best_point(form, where):
    p, clean = rosenbrock([-1.2, 1.0] * 10), rosenbrock([-1.2, 1.0] * 10)
    calls = 25 if where != "hess" else 3 if form == "operator" else 10  # L-BFGS steps need few Hessians
    setattr(p, where, failing_after(calls, getattr(clean, where), KeyboardInterrupt))
    interrupted = solve(p, form)
    assert_consistent(interrupted, clean, Status.INTERRUPTED)
    assert interrupted.fun < clean.fun(clean.x0) / 2

    setattr(p, where, failing_after(calls, getattr(clean, where), ZeroDivisionError("mine")))
    with pytest.raises(ZeroDivisionError, match="mine") as caught:
        solve(p, form)
    np.testing.assert_array_equal(caught.value.partial_result.x, interrupted.x)


def test_an_interrupt_in_a_nested_run_ends_the_outer_one():
    inner, outer = rosenbrock(), rosenbrock()
    inner.fun = failing_after(3 * solve(inner).nfev, inner.fun, KeyboardInterrupt)
    outer.fun = lambda x: rosenbrock().fun(x) + 0 * solve(inner).fun
    result = solve(outer)
    assert result.status == Status.INTERRUPTED and result.nfev < 6


def test_counts_history_and_timings():
    p, calls = quartic(laplacian(40), np.ones(1600)), {"fun": 0, "jac": 0, "hessp": 0}

    def counted(name, function):
        def wrapped(*args):
            calls[name] += 1
            return function(*args)

        return wrapped

    hessp = counted("hessp", lambda x, v: p.hess(x) @ v)
    result = minimize(counted("fun", p.fun), p.x0, jac=counted("jac", p.jac), hessp=hessp)
    assert calls == {"fun": result.nfev, "jac": result.njev, "hessp": result.nhessp}
    assert result.history[-1]["fun"] == result.fun
    assert result.history[-1]["gnorm"] == np.abs(result.jac).max()
    assert {row["linear_solver"] for row in result.history} == {"cg"} == {result.linear_solver}
    assert set(result.timings) == {"objective", "hessian", "eigen", "direction", "line_search", "total"}
    values = np.linalg.eigvalsh(p.hess(result.x).toarray())
    assert values[0] <= result.lambda_min < 1.5 * values[0]
    assert 0.9 * values[-1] < result.lambda_max <= values[-1]


def test_prints_logs_and_pickles(capsys, caplog):
    solve(rosenbrock())
    assert capsys.readouterr().out == "" and not caplog.records
    with caplog.at_level(logging.INFO, logger="sparse_mnewton"):
        result = solve(rosenbrock(), verbose=True)
    lines = capsys.readouterr().out.splitlines()
    assert lines == caplog.messages and len(lines) == result.nit + 3 and lines[-1] == result.message
    assert len(repr(result).splitlines()) == len(result)
    restored = pickle.loads(pickle.dumps(result))
    assert repr(restored) == repr(result) and restored.history == result.history


@pytest.mark.parametrize("form", ["sparse", "hessp", "differences"])
@pytest.mark.parametrize("limit", [{"maxiter": 1}, {"maxiter": 4}, {"callback": lambda x: next(iter(()))}])
def test_limits_return_the_best_point_whose_gradient_is_known(form, limit):
    for seed in range(10):
        p, values = rosenbrock(3 * np.random.default_rng(seed).standard_normal(6)), []

        def both(x, p=p, values=values):
            values.append(p.fun(x))
            return values[-1], p.jac(x)

        result = minimize(both, p.x0, jac=True, **hessian_in(form, p.hess), **limit)
        assert result.fun == p.fun(result.x) == min(values)


@pytest.mark.parametrize("form", ["sparse", "operator", "hessp", "differences"])
@pytest.mark.parametrize("calls", range(0, 40, 3))
def test_stop_iteration_from_a_derivative_propagates(form, calls):
    p, name = rosenbrock([-1.2, 1.0] * 60), "jac" if form == "differences" else "hess"
    setattr(p, name, failing_after(calls + (name == "jac"), getattr(p, name), StopIteration))
    with pytest.raises(StopIteration):
        solve(p, form, linear_solver="cg", max_step=0.01)


@pytest.mark.parametrize("form", ["sparse", "hessp", "differences"])
def test_a_very_wide_box_is_not_taken_for_no_minimum(form):
    result = solve(quadratic(np.zeros((3, 3)), np.ones(3)), form, bounds=[(0, 1e25)])
    assert result.success and (result.x == 1e25).all()
