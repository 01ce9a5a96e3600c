"""A warm start saves work, and never changes what is right."""

import copy
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse
from scipy.optimize import Bounds
from scipy.sparse.linalg import spsolve
from support import (
    laplacian,
    problem,
    quadratic,
    quartic,
    random_sparse,
    scaled,
    solve,
    with_dirichlet_rows,
)

from problems import INVERSE
from problems.sequences import l_curve
from sparse_mnewton import Status, WarmStart, minimize, mnewton

pytestmark = pytest.mark.filterwarnings("error")
forms = pytest.mark.parametrize("form", ["sparse", "dense", "operator", "hessp", "differences"])
N = 400
K, FORCE = laplacian(20), np.sin(np.arange(N) / 30) / 10


def at(p, x):
    return problem(p.fun, p.jac, p.hess, x)


def path(loads, form="sparse", warm_start=None, A=K, **options):
    """The results, each of which is checked by a Newton step of SciPy's."""
    x, results = np.zeros(A.shape[0]), []
    for load in loads:
        p = quartic(A, load * np.resize(FORCE, x.size), x)
        results.append(result := solve(p, form, warm_start=warm_start, **options))
        x = result.x
        assert result.success, result.message
        assert abs(spsolve(sparse.csc_array(p.hess(x)), p.jac(x))).max() < 1e-6
    return results


def total(results, *names):
    return sum(result[name] for result in results for name in names)


@forms
def test_load_steps_take_less_work(form):
    loads = np.linspace(0.1, 1, 12)
    cold, warm = (path(loads, form, each) for each in (None, WarmStart()))
    counts = ("nhev",) if form in ("sparse", "dense") else ("njev", "nhessp")
    assert total(warm, *counts) < 0.85 * total(cold, *counts)


@pytest.mark.parametrize(
    "options",
    [
        *({"linear_solver": name} for name in ("cholmod", "superlu", "amg", "cg", "dense")),
        {"rule": "paper"},
        {"metric": K},
        {"metric": K, "form": "hessp"},
        {"precond": sparse.eye_array(N) / 4},
        {"precond": lambda x, shift: sparse.diags_array(1 / (4 + shift + 3 * x * x)), "form": "hessp"},
        {"hess_sparsity": K, "form": "differences"},
        {"hess_approx": lambda x: K, "form": "hessp"},
        {"hessp_approx": lambda x, v: K @ v},
        {"gtol": 1e-10},
        {"max_step": 0.02},
    ],
    ids=lambda options: "-".join(options),
)
def test_other_options_with_loads_that_turn_and_repeat(options):
    path([0.2, 0.4, 0.6, 0.6, 0.3, -0.5, -0.6, 3.0], warm_start=WarmStart(), **options)


def test_one_factor_serves_many_solves():
    options = {"A": laplacian(60) + 0.1 * sparse.eye_array(3600), "linear_solver": "cholmod"}
    loads = np.linspace(0.05, 0.5, 20)
    tested = path(loads, warm_start=WarmStart(), **options)
    untested = path(loads, warm_start=WarmStart(), gtol=1e-8, check_curvature=False, **options)
    assert total(tested, "factorizations") <= 10 and all(result.nhev >= 1 for result in tested)
    assert total(untested, "nhev") <= 10


@pytest.mark.parametrize("loads", [np.arange(1.0, 9), np.cumsum([1.0, 3, 0.5, 2, -4, 1, 1, 0.3])])
def test_a_linear_path_is_predicted_exactly_whatever_its_steps(loads):
    x, warm, unit = np.zeros(N), WarmStart(), spsolve(K.tocsc(), FORCE)
    for k, load in enumerate(loads):
        result = solve(at(quadratic(K, load * FORCE), x), warm_start=warm, gtol=1e-9, linear_solver="cholmod")
        x = result.x
        assert x == pytest.approx(load * unit) and result.nit == (k == 0)


def test_a_prediction_that_is_worse_is_not_taken():
    """Beyond a load of 1 the answer is near the edge of the domain, which the prediction would pass."""
    x, warm = np.zeros(3), WarmStart()
    for load in (0.5, 1.0, 1.5, 2.0):
        fun = lambda y, load=load: np.sum(y * y / 2 - load * y - 1e-4 * np.log(1 - y))  # noqa: E731
        result = minimize(fun, x, jac=lambda y, load=load: y - load + 1e-4 / (1 - y), warm_start=warm)
        assert result.success and result.history[0]["fun"] <= fun(x)
        x = result.x
    assert x == pytest.approx((3 - np.sqrt(1 + 4e-4)) / 2)


def test_a_path_of_weights_takes_half_the_solves_of_cold_runs():
    sequence = l_curve(base := INVERSE["burgers"](200, 7))

    def run(k, x, **options):
        p = sequence.at(k, x)
        return minimize(p.fun, x, jac=p.jac, hessp=p.hessp, **options)

    cold, warm, kept = [run(k, base.x0) for k in range(10)], [], WarmStart()
    for k in range(10):
        warm.append(run(k, warm[-1].x if k else base.x0, warm_start=kept))
        assert warm[-1].success and warm[-1].x == pytest.approx(cold[k].x, abs=1e-5)
    counts = "nfev", "njev", "nhessp", "nhessp"
    assert total(warm, *counts) < 0.5 * total(cold, *counts)


@forms
def test_a_minimiser_that_turns_into_a_saddle_is_left(form):
    x, warm, lowest = np.zeros(N), WarmStart(), np.linalg.eigvalsh(K.toarray())[0]
    for share in (0.0, 0.5, 0.9, 1.1):
        p = quartic(K - share * lowest * sparse.eye_array(N), np.zeros(N), x + (share == 0))
        x = (result := solve(p, form, warm_start=warm)).x
        assert result.success and np.linalg.eigvalsh(p.hess(x).toarray())[0] > 0
    assert result.fun < 0


def test_a_kept_factor_hides_no_weak_saddle():
    """Positive couplings rule out a proof by dominance."""
    A, warm = abs(laplacian(60)), WarmStart()
    lowest, x = 4 - 4 * np.cos(np.pi / 61), np.ones(3600)
    for share in (0.9, 0.95, 1.001):
        p = quartic(A - share * lowest * sparse.eye_array(3600), np.zeros(3600), x)
        x = (result := solve(p, warm_start=warm, linear_solver="cholmod")).x
    assert result.success and result.fun < 0


@forms
def test_bounds_that_move_are_never_left(form):
    x, warm = np.zeros(N), WarmStart()
    for level in (0.05, 0.1, 0.15, 0.12, 0.0, 0.3):
        p, bounds = quartic(K, FORCE, x), Bounds(-level, np.where(np.arange(N) < 20, -level, level))

        def fun(y, p=p, bounds=bounds):
            assert (bounds.lb <= y).all() and (y <= bounds.ub).all()
            return p.fun(y)

        x = solve(problem(fun, p.jac, p.hess, x), form, bounds=bounds, warm_start=warm).x
        assert x == pytest.approx(solve(p, bounds=bounds, gtol=1e-11).x, abs=1e-6)


@pytest.mark.parametrize(
    "options", [{"linear_solver": "amg"}, {}, {"form": "hessp"}, {"form": "differences"}]
)
def test_dirichlet_rows_keep_their_values_though_they_change(options):
    x, warm = np.zeros(N), WarmStart()
    for k, clamped in enumerate((20, 20, 20, 20, 60, 60, 0), start=1):
        free = np.arange(N) >= clamped
        x[:20] = 0.1 * min(k, 3)
        p = with_dirichlet_rows(quartic(K, k * FORCE, x), free)
        result = solve(p, warm_start=warm, **options)
        assert result.success and np.array_equal(result.x[~free], x[~free])
        x = result.x
        assert abs(p.jac(x)).max() < 1e-6


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([3, 150]),
            st.integers(0, 3),
            st.sampled_from(["sparse", "dense", "operator", "hessp"]),
            st.sampled_from([1e-8, 1.0, 1e8]),
        ),
        min_size=2,
        max_size=5,
    )
)
def test_unrelated_problems_get_their_own_minimisers(problems):
    warm, last = WarmStart(), {}
    for n, seed, form, scale in problems:
        p = quartic(random_sparse(n, seed), np.cos(seed * np.arange(n)), last.get(n, np.ones(n)))
        result = solve(scaled(p, scale), form, warm_start=warm)
        last[n] = x = result.x
        assert result.success and abs(p.jac(x)).max() < 1e-5
        assert np.linalg.eigvalsh(p.hess(x).toarray())[0] > -1e-6


@pytest.mark.parametrize("factor", [1e-12, 1e-4, 1e8])
def test_kept_pairs_follow_the_scale_of_f(factor):
    warm, options = WarmStart(), {"form": "hessp", "precond": sparse.eye_array(N) / 4}
    p = scaled(quartic(K, -FORCE, solve(quartic(K, FORCE), warm_start=warm, **options).x), factor)
    results = solve(p, **options), solve(p, warm_start=warm, **options)
    assert results[1].success and total(results[1:], "nfev", "nhessp") < 1.5 * total(
        results[:1], "nfev", "nhessp"
    )


def test_another_metric_is_not_taken_for_the_last():
    warm, p = WarmStart(), quartic(K, FORCE)
    for M in (K, 1e-12 * K):
        result = solve(p, metric=M, warm_start=warm, gtol=1e-2)
        assert result.success and result.jac @ spsolve(M.tocsc(), result.jac) <= 1e-4


def test_it_survives_errors_and_holds_none_of_the_users_functions():
    class Model:
        def fun(self, x):
            return quartic(K, FORCE).fun(x)

    warm, p, model = WarmStart(), quartic(K, FORCE), Model()
    reference = weakref.ref(model)
    minimize(model.fun, p.x0, jac=p.jac, hess=p.hess, warm_start=warm)
    del model
    gc.collect()
    assert reference() is None
    with pytest.raises(ValueError, match="gtol"):
        solve(p, warm_start=warm, gtol=-1)
    with pytest.raises(ZeroDivisionError):
        solve(p, warm_start=warm, callback=lambda x: 1 / 0)
    assert solve(p, warm_start=warm, max_evaluations=3).status is Status.EVALUATION_LIMIT
    path([1, 2], warm_start=warm)
    with pytest.raises(TypeError, match=r"warm_start must be a WarmStart\(\)"):
        solve(p, warm_start=True)


def test_a_result_may_be_changed_and_copies_are_empty():
    warm = WarmStart()
    path([1], warm_start=warm)[0].x[:] = np.nan
    path([1, 2], warm_start=warm)
    assert repr(warm) == "<WarmStart after 3 runs>"
    assert repr(copy.deepcopy(warm)) == repr(pickle.loads(pickle.dumps(warm))) == repr(WarmStart())


def test_threads_may_share_one():
    warm = WarmStart()
    with ThreadPoolExecutor(3) as pool:
        assert len(list(pool.map(lambda k: path(k * np.arange(1, 5), warm_start=warm), (1, -1, 0.3)))) == 3


def test_through_scipy():
    p, warm = quartic(K, FORCE), WarmStart()
    result = optimize.minimize(p.fun, p.x0, jac=p.jac, method=mnewton, options={"warm_start": warm})
    assert result.success and repr(warm) == "<WarmStart after 1 run>"
