"""What a long run shows of its progress."""

import logging
from itertools import count

import numpy as np
from support import quadratic, rosenbrock, solve, tridiagonal

from sparse_mnewton import minimize


def test_a_long_solve_is_never_silent(monkeypatch, capsys, caplog):
    """By this clock, each product takes a second."""
    p, now = quadratic(tridiagonal(1500, 2.01), np.zeros(1500)), [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])

    def hessp(x, v):
        now[0] += 1
        return p.hess(x) @ v

    with caplog.at_level(logging.INFO, "sparse_mnewton"):
        result = minimize(p.fun, p.x0, jac=p.jac, hessp=hessp, verbose=True)
    lines = capsys.readouterr().out.splitlines()
    seconds = [float(line.split()[4]) for line in lines if line.endswith("evaluations so far")]
    assert result.nit == 0 and result.nhessp > 50 and caplog.messages == lines
    assert np.diff([0, *seconds, now[0]]).max() <= 5


def test_rows_count_evaluations_as_the_limit_does():
    p, calls, seen = rosenbrock(), count(), []

    def counted(function):
        return lambda *arguments: (next(calls), function(*arguments))[1]

    def callback(intermediate_result):
        assert intermediate_result.evaluations == next(calls) - len(seen)
        seen.append(intermediate_result.seconds)

    hessp = counted(lambda x, v: p.hess(x) @ v)
    result = minimize(counted(p.fun), p.x0, jac=counted(p.jac), hessp=hessp, callback=callback)
    assert [row["seconds"] for row in result.history] == seen == sorted(seen)
    assert 0 < seen[-1] <= result.timings["total"]
    assert solve(p, "hessp").history == solve(p, "hessp").history != solve(p).history
