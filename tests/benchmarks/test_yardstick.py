"""The yardstick: its split, its ratios, the fields' loops, and the command on two problems."""

import json
import math
import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import optimize

from benchmarks.cutest.collection import LARGE, LARGE_BOUNDED
from benchmarks.cutest.verify import disagreement
from benchmarks.peers import Budget
from benchmarks.records import Record
from benchmarks.yardstick.ablations import ABLATIONS, without
from benchmarks.yardstick.course import COMPARISONS, Case, course
from benchmarks.yardstick.report import ablation_table, details, ratio, summary
from benchmarks.yardstick.trial import trial
from problems import APPLICATIONS
from sparse_mnewton import minimize


def solved(seconds):
    counts = dict.fromkeys(["nit", "nhev", "factorisations", "failed", "products", "njev", "pde_solves"], 1)
    return Record("solved", seconds=seconds, counts=counts)


def test_the_course_is_wide_and_its_split_is_fixed():
    cases = course()
    assert len(LARGE) >= 60 and {case.kind for case in cases} == {*LARGE, *LARGE_BOUNDED, *APPLICATIONS}
    assert 0.28 < np.mean([case.set_aside for case in cases]) < 0.39
    assert [Case("cutest", name, 1).set_aside for name in ("ARWHEAD", "BRYBND", "WOODS")] == [
        True,
        False,
        False,
    ]


@pytest.mark.parametrize(
    ("name", "size"), [("CURLY20", 150), ("MSQRTBLS", 6), ("NCB20", 40), ("YATP2CLS", 6)]
)
def test_the_evaluator_agrees_with_s2mpj_at_other_sizes(name, size):
    assert disagreement(name, 1, size) < 1e-12


def test_ratios_charge_our_failures_and_ignore_the_rivals():
    newton, everyone = COMPARISONS[:2]
    heat = {
        "mnewton": solved(1),
        "tao": solved(4),
        "ipopt": Record("stalled", seconds=0.1),
        "l-bfgs-b": solved(2),
    }
    assert (ratio(heat, newton), ratio(heat, everyone)) == (0.25, 0.5)
    assert ratio(heat | {"mnewton": Record("stalled", seconds=0.1, cap=8)}, newton) == 2
    assert ratio(heat | {"tao": Record("time")}, newton) is None


def test_what_is_set_aside_appears_in_the_means_only():
    results = {
        Case("cutest", name, 10): {"mnewton": solved(seconds), "tao": solved(1)}
        for name, seconds in {"ARWHEAD": 7, "BRYBND": 2, "WOODS": 8}.items()
    }
    assert "WOODS" in details(results) and "ARWHEAD" not in details(results) + summary(results)
    rows = [[cell.strip() for cell in line.split("|")][2:5] for line in summary(results).splitlines()]
    assert rows[2:4] == [["working", "2", "4.00"], ["set aside", "1", "7.00"]]


@pytest.mark.parametrize("kind", ["mixed_model", "inversion"])
def test_every_entrant_reaches_the_least_value_that_scipy_finds(kind):
    case = Case("applications", kind, 100)
    p = case.build()
    scale = 1 if p.hess is None else p.hess(p.x0).diagonal() ** -0.5
    least = optimize.minimize(
        lambda y: (p.fun(scale * y), scale * p.jac(scale * y)), p.x0, jac=True, method="BFGS"
    ).fun
    for entrant in (*case.rivals, *case.ours):
        run = partial(trial, case, entrant, budget=Budget(work=5000), start_clock=lambda: None)
        record = run(least)
        assert record.solved and record.fun == pytest.approx(least, rel=1.01 * case.accuracy)
        assert (record.counts["pde_solves"] > 0) == (kind == "inversion") == (record.counts["nhev"] == 0)
        assert not run(least / 2).solved


@pytest.mark.parametrize("mechanism", ABLATIONS)
def test_every_mechanism_can_be_switched_off_and_on_again(mechanism):
    def counts():
        p = APPLICATIONS["pose_graph"](90, 0)
        result = minimize(p.fun, p.x0, jac=p.jac, hess=p.hess, maxiter=5)
        return result.nit, result.njev

    before = counts()
    with without(mechanism):
        assert counts()[0] > 0
    assert counts() == before


def test_the_ablation_table_ignores_the_noise_of_runs_that_did_not_change():
    def results(**ours):
        return {
            Case("cutest", name, 10): {"mnewton": record, "tao": solved(1)} for name, record in ours.items()
        }

    slower = replace(solved(4), counts=solved(4).counts | {"nhev": 9})
    table = ablation_table(results(A=solved(1), B=solved(1)), {"x": results(A=solved(7), B=slower)})
    assert [cell.strip() for cell in table.splitlines()[2].split("|")][2:9] == [
        "2.00",
        "–",
        "–",
        "–",
        "3.00",
        "0",
        "0",
    ]


def test_the_command_keeps_its_rivals_and_hides_what_is_set_aside(request, tmp_path):
    def command(problem):
        arguments = ["-m", "benchmarks.yardstick", "--output", tmp_path, "--problems", problem]
        options = {"cwd": request.config.rootpath, "capture_output": True, "text": True}
        return subprocess.run([sys.executable, *arguments], **options)

    def heat():
        assert "inversions, in PDE solves" in command("inversion-0").stdout
        return next(iter(json.loads((tmp_path / "yardstick.json").read_text()).values()))

    first, second = heat(), heat()
    assert first["inexact-newton"]["seconds"] == second["inexact-newton"]["seconds"] < math.inf
    assert first["mnewton"]["counts"] == second["mnewton"]["counts"]
    assert first["mnewton"]["seconds"] != second["mnewton"]["seconds"]
    assert "no working problem matches" in command("ARWHEAD").stderr
