"""The race: its caps, its ratios, its treatment of a metric, and the command at a tiny size."""

import json
import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks import peers
from benchmarks.race import targets
from benchmarks.race.__main__ import main
from benchmarks.race.course import Event, course
from benchmarks.race.metric import MetricContest
from benchmarks.race.schedule import Limits, run_event
from benchmarks.race.trial import trial
from benchmarks.records import Record
from problems import CATALOGUE

EVENT = Event("large", "bratu2d", 5000, ("tru", "tao-mumps"))


def solved(seconds):
    return Record("solved", seconds=seconds)


def test_every_problem_is_raced():
    assert {event.problem for event in course() if event.section == "large"} == set(CATALOGUE)


def test_caps_follow_the_time_to_beat():
    limits = Limits(factor=2, seconds=100)
    heat = {"tao": solved(1), "ipopt": Record("stalled", seconds=0.1), "mnewton": solved(0.5)}
    assert limits.cap(EVENT, "tao", {}) == 100
    assert limits.cap(EVENT, "tao-hypre", heat) == 2
    assert limits.cap(EVENT, "mnewton-cg", heat) == 1
    assert limits.cap(EVENT, "newton-cg", heat) == 10
    assert limits.cap(EVENT, "newton-cg", heat | {"cg-descent": solved(3)}) == 6
    assert limits.cap(EVENT, "newton-cg", heat | {"cg-descent": Record("time")}) == 10


def test_galahad_is_left_out_when_large_and_mumps_when_cholmod_works():
    heat = {"tao-cholesky": solved(1)}
    assert list(run_event(EVENT, EVENT.entrants, heat, Limits())) == ["tru"]
    assert heat["tru"].status == "left out"


def test_ratios_give_unfinished_rivals_their_cap_and_failed_ones_nothing():
    heat = {"mnewton": solved(1), "tao": solved(4), "ipopt": Record("stalled", seconds=0.1, cap=0.2)}
    assert targets.over_best_peer(heat) == 0.25
    assert targets.over_best_peer(heat | {"l-bfgs-b": Record("time", cap=2)}) == 0.5
    assert targets.over_best_peer(heat | {"mnewton": Record("stalled", cap=9)}) == math.inf
    assert targets.over_best_matrix_free(heat) is None


def test_a_problem_that_we_fail_misses_the_target():
    def results(**ours):
        return {replace(EVENT, problem=name): {"mnewton": r, "tao": solved(10)} for name, r in ours.items()}

    mean = targets.TARGETS[0]
    assert mean.row(results(a=solved(1), b=solved(4)))[1:4] == ["0.20", "≤ 0.67", "yes"]
    stopped = mean.row(results(a=solved(1), b=Record("time", cap=9)))
    assert stopped[1:] == [">0.30", "≤ 0.67", "no", "over 2; worst b; we did not finish b"]
    assert mean.row(results(a=solved(1), b=Record("error")))[1] == "failed"


def test_a_missing_peer_is_recorded(monkeypatch):
    monkeypatch.setitem(peers.SOLVERS, "ipopt", replace(peers.SOLVERS["ipopt"], module="absent_peer"))
    assert trial(EVENT, "ipopt", False, 60, lambda: None).status == "missing"


@pytest.mark.parametrize("name", ["tao", "tao-hypre", "tao-cholesky", "tao-mumps", "tao-products"])
def test_tao_converges_as_a_newton_method(name):
    pytest.importorskip("petsc4py")
    outcome = peers.run(name, CATALOGUE["minimal_surface"](100))
    assert outcome.solved
    assert outcome.nit < 15
    assert (outcome.nhev == 0) == (name == "tao-products")


@pytest.mark.parametrize("name", ["trust-ncg", "tao-products", "mnewton"])
def test_every_entrant_gets_the_metric(name):
    pytest.importorskip("sksparse")
    if name.startswith("tao"):
        pytest.importorskip("petsc4py")
    # The Hessian is M, so a solver that uses M needs a product or two for each step.
    D = sp.diags_array(np.logspace(0, 3, 400))
    M = sp.csr_array(D @ CATALOGUE["bratu2d"](400).hess(np.zeros(400)) @ D)
    b = D @ np.full(400, 1e-3)
    problem = SimpleNamespace(
        x0=np.zeros(400),
        fun=lambda x: x @ (M @ x) / 2 - b @ x,
        jac=lambda x: M @ x - b,
        hessp=lambda x, v: M @ v,
        metric=M,
    )
    initial_norm = math.sqrt(b @ np.linalg.solve(M.toarray(), b))
    contest = MetricContest(problem)
    outcome = contest.run(name, peers.SOLVERS[name], peers.Budget(work=50))
    assert contest.gtol == pytest.approx(1e-6 * initial_norm)
    assert outcome.solved
    assert outcome.fun == pytest.approx(-(initial_norm**2) / 2)


def test_command_reruns_our_entrants_against_stored_peers(tmp_path):
    pytest.importorskip("matplotlib")

    def race(*solvers):
        choice = ["--sections", "large", "--problems", "bratu2d", "--scale", "0.001", "--factor", "1e6"]
        main([*choice, "--output", str(tmp_path), "--solvers", *solvers])
        (heat,) = json.loads((tmp_path / "race.json").read_text()).values()
        return heat

    before = race("trust-ncg", "scipy-matrix")
    after = race("mnewton", "mnewton-products")
    assert {record["status"] for record in after.values()} == {"solved"}
    assert after["trust-ncg"]["seconds"] == before["trust-ncg"]["seconds"]
    assert after["scipy-matrix"]["message"] == "trust-ncg"
    assert after["mnewton"]["fun"] == pytest.approx(after["trust-ncg"]["fun"])
    assert after["mnewton"]["counts"]["nhev"] > 0 == after["mnewton-products"]["counts"]["nhev"]
    ratio = after["mnewton"]["seconds"] / min(record["seconds"] for record in before.values())
    assert f" {ratio:.2f} | ≤ 0.67" in (tmp_path / "race.md").read_text(encoding="utf-8")
    assert (tmp_path / "race.png").exists()
