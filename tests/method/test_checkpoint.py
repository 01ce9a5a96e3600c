"""A run that is saved as it goes can be stopped in any way, and loses little."""

import json
import os
import signal
import subprocess
import sys
import threading
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import Bounds
from support import laplacian, problem, quadratic, quartic, rosenbrock, solve, tridiagonal

from problems import INVERSE
from sparse_mnewton import Status, WarmStart, minimize

pytestmark = pytest.mark.filterwarnings("error")
forms = pytest.mark.parametrize("form", ["sparse", "dense", "operator", "hessp", "differences"])
N = 400
P = quartic(laplacian(20), np.sin(np.arange(N) / 30))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.checkpoint"


def in_pieces(run, most=40):
    for pieces in range(1, most + 1):
        if (result := run()).success:
            return result, pieces
        assert "the same call goes on from there" in result.message
    raise AssertionError("The run has not finished.")


@forms
def test_saving_does_not_change_a_run(form, path):
    plain, saved = solve(P, form), solve(P, form, checkpoint=path)
    assert np.array_equal(plain.x, saved.x) and plain.history == saved.history and plain.njev == saved.njev
    again = solve(P, form, checkpoint=str(path))
    assert again.success and again.nit <= saved.nit + 1 and again.x == pytest.approx(saved.x, abs=1e-7)
    assert os.listdir(path.parent) == [path.name]


@forms
def test_the_limits_apply_to_each_call_and_the_result_counts_them_all(form, path):
    p, calls = rosenbrock(np.full(6, -1.2)), []
    counted = problem(lambda x: calls.append(1) or p.fun(x), p.jac, p.hess, p.x0)
    first = solve(counted, form, maxiter=2, checkpoint=path)
    result, pieces = in_pieces(lambda: solve(counted, form, maxiter=2, checkpoint=path))
    assert first.nit == 2 and 2 < result.nit == len(result.history) <= 2 * (pieces + 1)
    assert result.history[:2] == first.history and result.nfev == len(calls)
    assert abs(p.jac(result.x)).max() < 1e-5
    for name in ("evaluations", "seconds"):
        assert (np.diff([row[name] for row in result.history]) > 0).all()


@pytest.mark.parametrize("name", ["reaction", "burgers"])
def test_five_pieces_cost_little_more_than_one(name, path):
    p = INVERSE[name](300, 5)

    def run(**options):
        result = minimize(p.fun, p.x0, jac=p.jac, hessp=p.hessp, **options)
        result.cost = result.nfev + result.njev + result.nhessp
        return result

    whole = run()
    result, _ = in_pieces(lambda: run(checkpoint=path, max_evaluations=whole.cost // 5))
    assert result.cost < 1.3 * whole.cost and result.x == pytest.approx(whole.x, abs=1e-5)


def test_a_solve_that_is_longer_than_a_piece_goes_on(path):
    """The start is the answer, so all the work is one search for curvature."""
    p = quadratic(tridiagonal(1500, 2.0005), np.zeros(1500))
    whole = solve(p, "hessp")
    result, pieces = in_pieces(lambda: solve(p, "hessp", checkpoint=path, max_evaluations=whole.nhessp // 4))
    assert (
        whole.curvature == result.curvature == "likely" and pieces > 4 and result.nhessp < 1.3 * whole.nhessp
    )


def test_a_search_in_pieces_finds_a_weak_saddle(path):
    p = quartic(tridiagonal(1500, 1.9995), np.zeros(1500))
    for _ in range(30):
        result = solve(p, "hessp", checkpoint=path, max_evaluations=250, gtol=1e-7)
        if result.success or result.fun < 0:
            break
    assert result.fun < 0


@pytest.mark.parametrize("form", ["hessp", "differences"])
def test_a_saved_search_does_not_vouch_for_another_hessian(form, path):
    """Both problems have f = 0 at the start, so the file is accepted."""
    stable, buckled = (quartic(tridiagonal(N, centre), np.zeros(N)) for centre in (2.0, 1.9998))
    assert solve(stable, form, checkpoint=path).fun == 0 > solve(buckled, form, checkpoint=path).fun


def test_a_call_from_the_last_result_can_be_repeated(path):
    p = rosenbrock()
    p.x0 = solve(p, maxiter=1, checkpoint=path).x
    in_pieces(lambda: solve(p, maxiter=1, checkpoint=path))


def test_a_call_that_gets_nowhere_says_so(path):
    solve(P, "hessp", checkpoint=path, maxiter=1)
    assert "has not got any further" in solve(P, "hessp", checkpoint=path, max_evaluations=4).message
    options = {"hess_sparsity": laplacian(20), "max_evaluations": 8}
    assert "has not got any further" in solve(P, "differences", checkpoint=path, **options).message
    with pytest.raises(ValueError, match="Resuming takes four evaluations"):
        solve(P, "hessp", checkpoint=path, max_evaluations=3)


def test_other_options_forms_and_the_returned_point_may_resume_it(path):
    bounds = Bounds(-0.5, 0.5)
    x = solve(P, "hessp", bounds=bounds, checkpoint=path, max_evaluations=20).x
    solve(problem(P.fun, P.jac, P.hess, x), bounds=bounds, checkpoint=path, gtol=1e-2, warm_start=WarmStart())
    result = solve(P, "differences", bounds=bounds, checkpoint=path)
    assert result.success and result.x == pytest.approx(solve(P, bounds=bounds).x, abs=1e-6)


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_an_exception_saves_the_run(error, path):
    left = iter(range(20))

    def jac(x):
        if next(left, None) is None:
            raise error
        return P.jac(x)

    try:
        first = minimize(P.fun, P.x0, jac=jac, checkpoint=path)
    except OSError as raised:
        first = raised.partial_result
    assert minimize(P.fun, P.x0, jac=P.jac, checkpoint=path, maxiter=0).fun <= 0.99 * first.fun < 0


OTHERS = {
    "unknowns": (quartic(laplacian(3), np.ones(9)), {}),
    "fun was": (quartic(laplacian(20), 1.01 * np.sin(np.arange(N) / 30)), {}),
    "x0 is neither": (problem(P.fun, P.jac, P.hess, np.ones(N)), {}),
    "bounds differ": (P, {"bounds": Bounds(-9, 9)}),
}


@pytest.mark.parametrize("cause", OTHERS)
def test_the_file_of_another_problem_is_refused(cause, path):
    solve(P, maxiter=1, checkpoint=path)
    before, (p, options) = path.read_bytes(), OTHERS[cause]
    with pytest.raises(ValueError, match=f"{path.name} belongs to another problem.*{cause}"):
        solve(p, checkpoint=path, **options)
    assert path.read_bytes() == before


def test_any_damage_is_refused_or_harmless(path):
    p, rng = rosenbrock(), np.random.default_rng(0)
    solve(p, "hessp", maxiter=2, checkpoint=path)
    good = path.read_bytes()
    right, refused = solve(p, "hessp", checkpoint=path).x, 0
    for k in range(120):
        data, place = bytearray(good), int(rng.integers(len(good))) * (k > 0)
        data[place] ^= 1 << int(rng.integers(8))
        path.write_bytes(data := bytes(data if k % 4 else good[:place]))
        try:  # ZIP also stores dates and the like, which nobody reads.
            assert np.array_equal(solve(p, "hessp", checkpoint=path).x, right)
        except ValueError as error:
            refused += 1
            assert str(path) in str(error) and path.read_bytes() == data
    assert refused > 80


def test_the_format_has_a_version_and_no_pickle(path):
    solve(P, "hessp", maxiter=1, checkpoint=path)
    with np.load(path, allow_pickle=False) as stored:
        members = {name: stored[name] for name in stored}
    header = json.loads(members["run.json"])
    assert header["version"] == 1 and header["fun"] == P.fun(members["0/x"])
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("run.json", json.dumps(header | {"version": 2}))
    with pytest.raises(ValueError, match="needs a later release"):
        solve(P, checkpoint=path)


def test_a_bad_path_shows_at_once_and_a_later_failure_only_warns(tmp_path):
    folder = tmp_path / "folder"
    with pytest.raises(ValueError, match="cannot be written"):
        solve(P, checkpoint=folder / "run")
    with pytest.raises(TypeError, match="checkpoint must be the path"):
        solve(P, checkpoint=True)
    folder.mkdir()
    with pytest.raises(ValueError, match="is a directory"):
        solve(P, checkpoint=folder)

    def move(x):
        if folder.exists():
            folder.rename(tmp_path / "moved")

    with pytest.warns(UserWarning, match="could not be saved") as caught:
        assert solve(P, checkpoint=folder / "run", callback=move).success
    assert len(caught) == 1


def test_sigterm_saves_and_then_reaches_the_users_handler(path):
    seen, left = [], iter(range(10))

    def jac(x):
        if next(left, None) is None:
            signal.raise_signal(signal.SIGTERM)
        return P.jac(x)

    def handler(*_):
        seen.append(path.stat().st_size)

    previous = signal.signal(signal.SIGTERM, handler)
    try:
        result = minimize(P.fun, P.x0, jac=jac, checkpoint=path)
        assert signal.getsignal(signal.SIGTERM) is handler
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert (
        result.status is Status.INTERRUPTED and "SIGTERM" in result.message and seen == [path.stat().st_size]
    )


def test_another_thread_can_save_too(path):
    thread = threading.Thread(target=lambda: solve(P, checkpoint=path, maxiter=1))
    thread.start()
    thread.join()
    assert solve(P, checkpoint=path, maxiter=0).nit == 1


KILLED = """
import os, signal, sys, time
from test_checkpoint import P, minimize
calls, how = [], sys.argv[2]
def jac(x):
    calls.append(1)
    if len(calls) == 10 and how != "SIGTERM":
        time.sleep(1.5)  # By then a save is due.
    if len(calls) == 12 and how != "writing":
        os.kill(os.getpid(), getattr(signal, how))
    if len(calls) == 10 and how == "writing":
        os.fsync = lambda file: (os.ftruncate(file, 100), os.kill(os.getpid(), signal.SIGKILL))
    return P.jac(x)
minimize(P.fun, P.x0, jac=jac, checkpoint=sys.argv[1])
"""


@pytest.mark.parametrize("how", ["SIGTERM", "SIGKILL", "writing"])
def test_a_killed_process_leaves_a_good_file(how, path):
    here = Path(__file__).parent
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (here, *here.parents[:2])))}
    done = subprocess.run([sys.executable, "-c", KILLED, path, how], env=environment, timeout=60)
    assert done.returncode == -(signal.SIGTERM if how == "SIGTERM" else signal.SIGKILL)
    with np.load(path) as stored:
        assert how == "writing" or P.fun(stored["0/x"]) < 0.9 * solve(P).fun
    assert minimize(P.fun, P.x0, jac=P.jac, checkpoint=path).success
    assert os.listdir(path.parent) == [path.name]
