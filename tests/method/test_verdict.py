"""The stopping test has no memory of the start, says how strong its evidence is, and can be loosened."""

from itertools import product

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds
from support import hessian_in, problem, quadratic, quartic, rosenbrock, separable, solve, tridiagonal

from problems import CATALOGUE
from sparse_mnewton import Status, check_minimum, minimize, mnewton

pytestmark = pytest.mark.filterwarnings("error")
forms = pytest.mark.parametrize("form", ["sparse", "hessp", "differences"])


def restarted(p, x):
    return problem(p.fun, p.jac, p.hess, x)


def calls(result):
    return result.njev + result.nhessp


def meyer(copies):
    """Exact data from a·exp(b / (t + c)), as in NIST's MGH10."""
    t = np.linspace(20, 120, 21)
    data = 0.01 * np.exp(5000 / (t + 300))

    def parts(x):
        a, b, c = x.reshape(-1, 3, 1).transpose(1, 0, 2)
        q, growth = 1 / (t + c), np.exp(b / (t + c))
        logs = np.stack([0 * q + 1, a * q, -a * b * q * q], axis=1)
        second = np.array(
            [
                [0 * q, q, -b * q * q],
                [q, a * q * q, -a * q * q * (b * q + 1)],
                [q, q, a * b * q**3 * (b * q + 2)],
            ]
        )
        second[2, :2] = second[:2, 2]
        return a * growth - data, growth[:, None] * logs, second * growth

    def hess(x):
        r, J, second = parts(x)
        blocks = J @ J.transpose(0, 2, 1) + np.einsum("ijkt,kt->kij", second, r)
        return sparse.bsr_array((blocks, np.arange(copies), np.arange(copies + 1)))

    def jac(x):
        r, J, _ = parts(x)
        return np.einsum("kt,kit->ki", r, J).ravel()

    return problem(lambda x: np.sum(parts(x)[0] ** 2) / 2, jac, hess, np.tile([1, 3e5, 2e4], copies))


@pytest.mark.parametrize(
    ("form", "copies"), [("sparse", 1), ("hessp", 1), ("differences", 1), ("sparse", 700)]
)
def test_an_unknown_far_below_its_distance_from_the_start(form, copies):
    result = solve(meyer(copies), form, maxiter=3000 if form == "sparse" and copies == 1 else 100)
    assert result.success == np.allclose(result.x, np.tile([0.01, 5000, 300], copies), 1e-5, 0)
    assert result.success or copies > 1 or form != "sparse"


@forms
def test_a_rate_that_is_thrown_onto_a_plateau_comes_back(form):
    t = np.linspace(0, 1, 12)
    data = 1.5 * np.exp(-t)

    def jac(x):
        growth = np.exp(x[1] * t)
        return np.array([growth, x[0] * t * growth]) @ (x[0] * growth - data)

    def hess(x):
        growth = np.exp(x[1] * t)
        twice = (2 * x[0] * growth - data) * growth
        return np.array([[growth @ growth, twice @ t], [twice @ t, x[0] * twice @ t**2]])

    for rate in np.linspace(5, 20, 6):
        result = solve(
            problem(
                lambda x: np.sum((x[0] * np.exp(x[1] * t) - data) ** 2) / 2, jac, hess, np.array([100, rate])
            ),
            form,
        )
        assert result.success and result.x == pytest.approx([1.5, -1])


@forms
@pytest.mark.parametrize("n", [200, 3000])
def test_a_corner_with_many_zero_multipliers(form, n):
    H = sparse.random_array((n, n), density=min(1, 200 / n) ** 2, rng=0)
    H = sparse.lil_array(H + H.T + sparse.eye_array(n) / 100)
    H[0, 0] = -0.1
    result = solve(quadratic(H.tocsr(), np.zeros(n)), form, bounds=Bounds(0, 1))
    assert result.success and result.fun == pytest.approx(-0.05)


@forms
def test_a_corner_that_cannot_be_settled_says_so(form):
    """The form is indefinite, but positive on the cone. Only a search of all faces would prove that."""
    H = np.ones((30, 30)) - np.eye(30) / 2
    result = solve(quadratic(H, np.zeros(30)), form, bounds=Bounds(0, 1))
    assert result.success and result.curvature == "incomplete" and not result.x.any()


def test_a_search_that_was_cut_short_says_so():
    n, turn = 1500, np.random.default_rng(0).standard_normal(1500)
    values = np.append(np.geomspace(1e-6, 1, n - 1), -1e-5)

    def reflect(v):
        return v - 2 * turn * (turn @ v) / (turn @ turn)

    def hessp(x, v):
        return reflect(values * reflect(v)) + 3 * x * x * v

    for seed in range(5):
        result = minimize(
            lambda x: x @ hessp(0 * x, x) / 2 + np.sum(x**4) / 4,
            np.zeros(n),
            jac=lambda x: hessp(0 * x, x) + x**3,
            hessp=hessp,
            maxiter=3,
            seed=seed,
        )
        assert result.fun < 0 or result.curvature == "incomplete"


@pytest.mark.parametrize(
    ("form", "options", "evidence"),
    [
        ("sparse", {}, "proved"),
        ("sparse", {"gtol": 1e-6}, "proved"),
        ("sparse", {"linear_solver": "cholmod"}, "proved"),
        ("hessp", {}, "likely"),
        ("differences", {}, "likely"),
        ("sparse", {"check_curvature": False}, "untested"),
        ("sparse", {"maxiter": 0}, "untested"),
    ],
)
def test_the_strength_of_the_evidence(form, options, evidence):
    p = quartic(tridiagonal(2000, 2.5), np.ones(2000))
    result = solve(p, form, **options)
    assert result.curvature == evidence
    if not options:
        assert check_minimum(p.fun, result.x, jac=p.jac, **hessian_in(form, p.hess)).curvature == evidence


def test_an_approximate_hessian_gives_no_evidence():
    p = quartic(tridiagonal(50, 2.5), np.ones(50))
    assert minimize(p.fun, p.x0, jac=p.jac, hess_approx=p.hess).curvature == "untested"


@forms
def test_a_small_minimiser_beside_a_maximum_at_the_origin(form):
    p = separable(
        lambda x: 0.5 + (x * x - 1e-10) ** 2,
        lambda x: 4 * x * (x * x - 1e-10),
        lambda x: 12 * x * x - 4e-10,
        np.array([1, 0.7]),
    )
    result = solve(p, form)
    assert result.success and abs(result.x) == pytest.approx(1e-5, rel=1e-4)


@forms
def test_no_evaluation_follows_the_verdict(form):
    whole = solve(rosenbrock(), form)
    needed = whole.nfev + whole.njev + whole.nhessp * (form == "hessp")
    for limit in range(needed - 12, needed + 1):
        result = solve(rosenbrock(), form, max_evaluations=limit)
        assert result.success == (limit == needed)
    assert "during the stopping test" in solve(rosenbrock(), form, max_evaluations=needed - 1).message


def test_rosenbrock_within_a_tight_limit():
    derivatives = {"jac": optimize.rosen_der, "hess": optimize.rosen_hess}
    assert minimize(optimize.rosen, [-1.2, 1], **derivatives, max_evaluations=41).success


def test_restarts_with_too_few_evaluations_end_or_say_what_the_test_needs():
    rng = np.random.default_rng(0)
    A, d = rng.standard_normal((40, 2000)), rng.standard_normal(40)

    def both(x):
        r = np.arcsinh(A @ x) - d
        return (r @ r + x @ x) / 2, A.T @ (r / np.hypot(1, A @ x)) + x

    x, limit = np.zeros(2000), minimize(both, np.zeros(2000), jac=True).nfev
    for _ in range(4):
        result = minimize(both, x, jac=True, max_evaluations=limit)
        x = result.x
    assert result.success or (
        "during the stopping test" in result.message and result.curvature == "incomplete"
    )


def truss(side, misfit):
    """A free plane grid of bars, with one diagonal in each cell."""
    index, rng = np.arange(side * side).reshape(side, side), np.random.default_rng(0)
    pairs = [(index[1:], index[:-1]), (index[:, 1:], index[:, :-1]), (index[1:, 1:], index[:-1, :-1])]
    nodes = sparse.eye_array(side * side, format="csr")
    B = sparse.kron(
        sparse.vstack([nodes[a.ravel()] - nodes[b.ravel()] for a, b in pairs]), sparse.eye_array(2), "csr"
    )
    x0 = np.indices((side, side), dtype=float).reshape(2, -1).T.ravel()
    rest = np.hypot(*(B @ x0).reshape(-1, 2).T)
    rest *= 1 + misfit * rng.uniform(-1, 1, rest.size)

    def bars(x):
        spans = (B @ x).reshape(-1, 2)
        return (lengths := np.hypot(*spans.T)), spans / lengths[:, None]

    def hess(x, gauss_newton=False):
        lengths, axes = bars(x)
        share = 1.0 if gauss_newton else (rest / lengths)[:, None, None]
        blocks = share * axes[:, :, None] * axes[:, None] + (1 - share) * np.eye(2)
        return B.T @ sparse.bsr_array((blocks, np.arange(rest.size), np.arange(rest.size + 1))) @ B

    def jac(x):
        lengths, axes = bars(x)
        return B.T @ ((lengths - rest)[:, None] * axes).ravel()

    return problem(lambda x: np.sum((bars(x)[0] - rest) ** 2) / 2, jac, hess, x0)


@forms
@pytest.mark.parametrize("side", [4, 32])
def test_a_singular_minimiser(form, side):
    result = solve(truss(side, 0.05), form)
    assert result.success and abs(result.jac).max() < 1e-7 and result.nhessp < 5000


@forms
@pytest.mark.parametrize("seed", range(5))
def test_the_same_within_bounds(form, seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((40, 60))
    b = A @ np.maximum(rng.standard_normal(60), 0)
    p = problem(
        lambda x: np.sum((A @ x - b) ** 2) / 2, lambda x: A.T @ (A @ x - b), lambda x: A.T @ A, np.zeros(60)
    )
    result = solve(p, form, bounds=Bounds(0, np.inf))
    assert result.success and result.fun < 1e-12


@pytest.mark.parametrize("form", ["sparse", "hessp"])
@pytest.mark.parametrize("side", [3, 10])
def test_gauss_newton_given_as_the_hessian(form, side):
    p = truss(side, 0.2)
    result = solve(problem(p.fun, p.jac, lambda x: p.hess(x, True), p.x0), form)
    assert result.success and result.fun == pytest.approx(solve(restarted(p, result.x)).fun, rel=1e-10)


@pytest.mark.parametrize("name", ["bratu2d", "minimal_surface", "double_wells"])
def test_a_better_start_is_never_dearer(name):
    p = CATALOGUE[name](2500)
    given = {"jac": p.jac, "hessp": p.hessp}
    cold = minimize(p.fun, p.x0, **given)
    runs = [minimize(p.fun, cold.x + share * (p.x0 - cold.x), **given) for share in (1e-3, 1e-6, 0)]
    assert all(run.success and calls(run) < 1.1 * calls(cold) for run in runs)
    assert runs[-1].nit == 0 and calls(runs[-1]) < 0.7 * calls(cold)


@forms
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_xtol_buys_fewer_digits_for_less_work_in_any_unit(form, unit):
    q = quartic(tridiagonal(3000, 2.01), np.sin(np.arange(3000) / 200) / 10)
    p = problem(
        lambda x: q.fun(x / unit),
        lambda x: q.jac(x / unit) / unit,
        lambda x: q.hess(x / unit) / unit**2,
        q.x0,
    )
    exact, loose = solve(p, form), solve(p, form, xtol=1e-2)
    assert loose.success and abs(loose.x - exact.x).max() < 1e-2 * abs(exact.x).max()
    assert calls(loose) < calls(exact)


def test_xtol_is_checked_and_passes_through_scipy():
    p = rosenbrock()
    for bad in (0, -1, np.nan, np.inf):
        with pytest.raises(ValueError, match="xtol must be positive"):
            solve(p, xtol=bad)
    with pytest.raises(ValueError, match="must be below 1"):
        solve(p, xtol=1)
    result = optimize.minimize(p.fun, p.x0, jac=p.jac, method=mnewton, options={"xtol": 1e-15})
    assert result.status == Status.CONVERGED and result.x == pytest.approx(1, abs=1e-13)


@forms
@pytest.mark.parametrize("centre", [0, 1])
@pytest.mark.parametrize("n", [1, 2000])
def test_newton_steps_that_converge_to_an_inflection_go_past_it(form, centre, n):
    p = separable(
        lambda x: (x - centre) ** 3 + (x - centre) ** 4 / 10,
        lambda x: 3 * (x - centre) ** 2 + 0.4 * (x - centre) ** 3,
        lambda x: 6 * (x - centre) + 1.2 * (x - centre) ** 2,
        centre + np.linspace(1.3, 2, n),
    )
    result = solve(p, form)
    assert result.success and result.x == pytest.approx(centre - 7.5)


def test_a_restart_stays_in_its_narrow_basin():
    fun, jac = lambda x: np.sum(x * x - np.cos(60 * x) + 2), lambda x: 2 * x + 60 * np.sin(60 * x)
    first = minimize(fun, [5.0], jac=jac)
    assert minimize(fun, first.x, jac=jac).x == pytest.approx(first.x)


@forms
def test_max_step_is_not_taken_for_a_horizon(form):
    for start, limit in product((-3.0, 2.0, 5.0), (0.07, 0.1, 0.3)):
        assert solve(rosenbrock([start, start]), form, max_step=limit).success


def test_max_step_does_not_hide_a_weak_saddle():
    turn = np.array([[1, 1], [1, -1]]) / 2**0.5
    p = problem(
        lambda x: 1 + (turn @ x)[0] ** 2 / 2 + 1e-7 * ((turn @ x)[1] ** 2 - 1) ** 2 / 4,
        lambda x: turn @ ((t := turn @ x) * [1, 1e-7 * (t[1] ** 2 - 1)]),
        lambda x: turn @ np.diag([1, 1e-7 * (3 * (turn @ x)[1] ** 2 - 1)]) @ turn,
        np.zeros(2),
    )
    result = solve(p, max_step=1e-3)
    assert result.success and abs(turn @ result.x) == pytest.approx([0, 1], abs=1e-4)
