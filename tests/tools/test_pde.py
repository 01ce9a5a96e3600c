"""ReducedProblem against equations whose reduced objective is known in closed form."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, factorized, gmres, splu

from sparse_mnewton import ReducedProblem

NU, NM = 7, 4
_rng = np.random.default_rng(1)
SYMMETRIC = 3 * np.eye(NU) - np.eye(NU, k=1) - np.eye(NU, k=-1)
SKEWED = SYMMETRIC + 0.7 * np.eye(NU, k=1)
C, D = _rng.uniform(-0.5, 0.5, (2, NU, NM))
M, V = _rng.uniform(-1, 1, (2, NM))


def nonlinear(K=SKEWED, **changes):
    """K sinh(u) = exp(Cm) scaled row by row by exp(Dm), so that no second derivative vanishes."""

    def parts(u, m):
        return np.exp(D @ m) * (K @ np.sinh(u)), np.exp((C + D) @ m)

    def parameter_jacobian(u, m):
        a, b = parts(u, m)
        return a[:, None] * D - b[:, None] * (C + D)

    def residual_hessian(u, m, p):
        (a, b), q = parts(u, m), p * np.exp(D @ m)
        mm = D.T * (p * a) @ D - (C + D).T * (p * b) @ (C + D)
        return np.diag(q @ K * np.sinh(u)), np.cosh(u)[:, None] * (K.T * q @ D), mm

    return {
        "objective": lambda u, m: np.sum(u**4) / 4 + u @ C @ m + np.sum(np.cosh(m)),
        "gradient": lambda u, m: (u**3 + C @ m, u @ C + np.sinh(m)),
        "residual": lambda u, m: np.subtract(*parts(u, m)),
        "state_jacobian": lambda u, m: sparse.csr_array(np.exp(D @ m)[:, None] * K * np.cosh(u)),
        "parameter_jacobian": parameter_jacobian,
        "u0": np.zeros(NU),
        "objective_hessian": lambda u, m: (np.diag(3 * u**2), C, np.diag(np.cosh(m))),
        "residual_hessian": residual_hessian,
    } | changes


def linear(K=SYMMETRIC, **changes):
    """(K + diag(exp(Cm))) u = 1."""
    return {
        "objective": lambda u, m: u @ u / 2,
        "gradient": lambda u, m: (u, np.zeros(NM)),
        "residual": lambda u, m: K @ u + np.exp(C @ m) * u - 1,
        "state_jacobian": lambda u, m: K + np.diag(np.exp(C @ m)),
        "parameter_jacobian": lambda u, m: (np.exp(C @ m) * u)[:, None] * C,
        "u0": np.zeros(NU),
    } | changes


def scalar(g, dg, u0):
    """Minimise u²/2 subject to g(u) = m."""
    return ReducedProblem(
        lambda u, m: u @ u / 2, lambda u, m: (u, 0 * m), lambda u, m: g(u) - m,
        lambda u, m: np.diag(dg(u)), [[-1]], [u0],
    )  # fmt: skip


def exact_state(m):
    return np.arcsinh(np.linalg.solve(SKEWED, np.exp(C @ m)))


def complex_step(f, m):
    return np.array([f(m + 1e-30j * e).imag / 1e-30 for e in np.eye(m.size)])


def exact_gradient(m):
    return complex_step(lambda z: nonlinear()["objective"](exact_state(z), z), m)


def assert_exact(problem, m=M):
    assert_allclose(problem.state(m), exact_state(m), rtol=1e-12)
    assert_allclose(problem.fun(m), nonlinear()["objective"](exact_state(m), m), rtol=1e-12)
    assert_allclose(problem.jac(m), exact_gradient(m), rtol=1e-11, atol=1e-12)
    product = (exact_gradient(m + 1e-5 * V) - exact_gradient(m - 1e-5 * V)) / 2e-5
    assert_allclose(problem.hessp(m, V), product, rtol=1e-7)


@pytest.mark.parametrize(
    "omitted", [(), ("objective_hessian",), ("residual_hessian",), ("objective_hessian", "residual_hessian")]
)
def test_derivatives_match_the_closed_form(omitted):
    problem = ReducedProblem(**nonlinear(**dict.fromkeys(omitted)))
    for m in (M, np.zeros(NM), 1e-13 * M, 3 * V, M + 1e-9):
        assert_exact(problem, m)
    assert not problem.hessp(M, np.zeros(NM)).any()


@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1e9])
def test_differences_do_not_depend_on_the_units_of_the_state(unit):
    given = nonlinear()
    problem = ReducedProblem(
        lambda u, m: given["objective"](u / unit, m),
        lambda u, m: (given["gradient"](u / unit, m)[0] / unit, given["gradient"](u / unit, m)[1]),
        lambda u, m: given["residual"](u / unit, m),
        lambda u, m: given["state_jacobian"](u / unit, m) / unit,
        lambda u, m: given["parameter_jacobian"](u / unit, m),
        np.zeros(NU),
    )
    assert_allclose(problem.hessp(M, V), ReducedProblem(**given).hessp(M, V), rtol=1e-7)


def test_gauss_newton_is_the_hessian_for_the_linearised_state():
    S = complex_step(exact_state, M).T
    uu, um, mm = nonlinear()["objective_hessian"](exact_state(M), M)
    problem = ReducedProblem(**nonlinear())
    assert_allclose(problem.gauss_newton_hessp(M, V), (S.T @ uu @ S + S.T @ um + um.T @ S + mm) @ V)


def test_one_factorisation_serves_a_point_through_a_line_search():
    problem = ReducedProblem(**linear())
    problem.fun(M), problem.jac(M)
    assert (problem.factorizations, problem.pde_solves) == (1, 3)  # state, its check, adjoint
    for step in (1, 0.5, 0.25, 0.125):
        problem.fun(M + step * V)
    problem.jac(M), problem.hessp(M, V), problem.gauss_newton_hessp(M, V)
    assert (problem.factorizations, problem.pde_solves) == (5, 3 + 4 * 2 + 2 * 2)


def test_a_constant_jacobian_is_factorised_once():
    changes = {"residual": lambda u, m: SKEWED @ u - C @ m, "parameter_jacobian": -C}
    problem = ReducedProblem(**linear(state_jacobian=SKEWED, **changes))
    S = np.linalg.solve(SKEWED, C)
    for m in (M, V, M + V, 0 * M, 2 * M):
        assert_allclose(problem.jac(m), S.T @ S @ m, atol=1e-14)
        assert_allclose(problem.hessp(m, V), S.T @ S @ V)
    assert problem.factorizations == 1


def test_a_warm_start_saves_solves():
    problem = ReducedProblem(**nonlinear())
    problem.fun(M)
    cold = problem.pde_solves
    problem.fun(M + 1e-6)
    assert problem.pde_solves - cold <= 3 < cold


@pytest.mark.parametrize("shift", [0, -3.5, -4, -10])
@pytest.mark.parametrize("hide_cholmod", [False, True])
def test_the_default_solver_takes_symmetric_matrices_of_any_inertia(shift, hide_cholmod, monkeypatch):
    if hide_cholmod:
        monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
        monkeypatch.setitem(sys.modules, "cvxopt.cholmod", None)
    K = SYMMETRIC + shift * np.eye(NU) + 0.3 * (np.eye(NU, k=2) + np.eye(NU, k=-2))
    problem = ReducedProblem(**linear(K))
    for m in (0 * M, M):
        assert_allclose(problem.state(m), np.linalg.solve(K + np.diag(np.exp(C @ m)), np.ones(NU)))
    assert problem.pde_solves == 4  # Newton's iteration had no inexact solve to make up for


def both_solves(A):
    lu = splu(A.tocsc())
    return lu.solve, lambda b: lu.solve(b, trans="T")


def one_solve(A):
    return factorized(A.tocsc())


@pytest.mark.parametrize("solver", [both_solves, one_solve])
def test_own_solver(solver):
    assert_exact(ReducedProblem(**nonlinear(solver=solver)))


@pytest.mark.parametrize(
    ("K", "solver", "set_ups"),
    [
        (SYMMETRIC, one_solve, 1),
        (SKEWED, both_solves, 1),
        (SKEWED, one_solve, 2),
        (SKEWED + np.diag([1e30] + [0] * (NU - 1)), one_solve, 2),
    ],
)
def test_counts_are_the_calls_that_the_solver_sees(K, solver, set_ups):
    seen = []

    def spy(A):
        seen.append("set up")
        solves = solver(A)
        if callable(solves):
            return lambda b: seen.append("solve") or solves(b)
        return tuple(lambda b, solve=solve: seen.append("solve") or solve(b) for solve in solves)

    problem = ReducedProblem(**linear(K, solver=spy))
    problem.hessp(M, V), problem.hessp(M, M)
    assert problem.factorizations == seen.count("set up") == set_ups
    assert problem.pde_solves == seen.count("solve")


def test_matrix_free():
    given = nonlinear()
    operators = {
        "state_jacobian": lambda u, m: aslinearoperator(given["state_jacobian"](u, m)),
        "parameter_jacobian": lambda u, m: aslinearoperator(given["parameter_jacobian"](u, m)),
        "residual_hessian": lambda u, m, p: [*map(aslinearoperator, given["residual_hessian"](u, m, p))],
    }
    assert_exact(ReducedProblem(**given | operators, solver=lambda A: lambda b: gmres(A, b, rtol=1e-13)[0]))


def test_callbacks_may_reuse_buffers_and_overwrite_their_arguments():
    given, buffer = nonlinear(), sparse.csr_array(np.ones((NU, NM)))

    def parameter_jacobian(u, m):
        buffer.data[:] = given["parameter_jacobian"](u, m).ravel()
        u[:], m[:] = 0, 0
        return buffer

    problem, m = ReducedProblem(**given | {"parameter_jacobian": parameter_jacobian}), M.copy()
    problem.jac(m)[:] = 0
    problem.state(m)[:] = 0
    assert_array_equal(m, M)
    m += 1
    assert_exact(problem, m)
    assert_exact(problem, M)
    assert not given["u0"].any()


def test_damping_converges_where_newton_diverges():
    assert_allclose(scalar(np.arctan, lambda u: 1 / (1 + u**2), 10).state([0.5]), np.tan(0.5))
    assert_allclose(scalar(np.log, lambda u: 1 / u, 10).state([-3]), np.exp(-3))
    assert_allclose(scalar(np.exp, np.exp, 0).state([1e6]), np.log(1e6))


def test_a_state_that_is_zero_to_rounding():
    K, offset = SKEWED / 7, np.linspace(0.1, 0.9, NU)
    load = (K * offset)[:, ::-1].sum(axis=1) + 3e-17
    changes = {"residual": lambda u, m: K @ (u + offset) - load - 1e-17, "state_jacobian": K}
    assert abs(ReducedProblem(**linear(**changes)).state(M)).max() < 1e-14


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("bad", [-1, -1e-3, np.nan, np.inf])
def test_a_failed_state_solve_gives_inf_and_spoils_nothing(bad):
    problem = scalar(np.square, lambda u: 2 * u, 1)
    assert problem.fun([4]) == pytest.approx(2)
    assert problem.fun([bad]) == np.inf
    solves = problem.pde_solves
    assert np.isnan(problem.jac([bad])).all()
    with pytest.raises(RuntimeError, match="state equation could not be solved"):
        problem.state([bad])
    assert problem.pde_solves == solves
    assert_allclose(problem.state([9]), 3)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"state_jacobian": np.zeros((NU, NU))}, "could not be factorised"),
        ({"state_jacobian": np.full((NU, NU), np.nan)}, "state_jacobian is not finite"),
        ({"state_jacobian": -SYMMETRIC}, "not the derivative of residual"),
        ({"solver": lambda A: lambda b: np.nan * b}, "step is not finite"),
        ({"solver": lambda A: lambda b: np.linalg.solve(0 * SKEWED, b)}, "Singular matrix"),
    ],
)
def test_state_says_why_it_failed(changes, reason):
    problem = ReducedProblem(**linear(**changes))
    assert problem.fun(M) == np.inf
    with pytest.raises(RuntimeError, match=reason):
        problem.state(M)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"u0": np.zeros((NU, 1))}, "u0 has shape"),
        ({"u0": np.full(NU, np.nan)}, r"u0\[0\] is nan"),
        ({"u0": np.zeros(NU, complex)}, "u0 is complex"),
        ({"objective": 1.0}, "objective must be a function"),
        ({"objective": lambda u, m: u}, "objective must return one real number"),
        ({"gradient": lambda u, m: u}, r"gradient must give a tuple \(dJ/du, dJ/dm\)"),
        ({"gradient": lambda u, m: (m, u)}, r"dJ/du from gradient must have shape \(7,\)"),
        ({"residual": lambda u, m: None}, "residual must consist of real numbers"),
        ({"state_jacobian": None}, "state_jacobian .* must consist of real numbers"),
        ({"state_jacobian": LinearOperator((NU, NU), lambda v: v)}, "pass solver="),
        ({"parameter_jacobian": C.T}, r"parameter_jacobian .* must have shape \(7, 4\)"),
        ({"objective_hessian": np.eye(NU)}, r"objective_hessian must give a tuple \(uu, um, mm\)"),
        ({"residual_hessian": (None, C.T, None)}, "um block of residual_hessian"),
        ({"solver": "lu"}, "solver must be a function"),
        ({"solver": lambda A: splu(A.tocsc())}, "solver must return solve"),
        ({"solver": lambda A: (one_solve(A), one_solve(A))}, "check its transposed solve"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        problem = ReducedProblem(**nonlinear(**changes))
        problem.fun(M), problem.hessp(M, V)


def test_vectors_of_the_wrong_size_are_named():
    problem = ReducedProblem(**linear())
    with pytest.raises(ValueError, match=r"v must have shape \(4,\)"):
        problem.hessp(M, V[:2])
    with pytest.raises(ValueError, match=r"m must have shape \(4,\)"):
        problem.fun(M[:2])
