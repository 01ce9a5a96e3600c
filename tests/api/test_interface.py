"""Bad input, SciPy's calling conventions, and back ends that are missing."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import splu
from support import laplacian, quadratic, quartic, solve, tridiagonal

from sparse_mnewton import minimize, mnewton

GOOD = {"fun": rosen, "x0": [-1.2, 1.0], "jac": rosen_der, "hess": rosen_hess}
PRODUCTS = {"hess": None, "hessp": rosen_hess_prod}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": [[1.0, 2.0]]}, "x0 has shape"),
        ({"x0": [1.0, np.nan]}, r"x0\[1\] is nan"),
        ({"x0": [1j, 2]}, "x0 is complex"),
        ({"x0": []}, "x0 is empty"),
        ({"x0": "ab"}, "x0 must consist of real numbers"),
        ({"fun": 3}, "fun must be callable"),
        ({"fun": lambda x: x}, "fun returned shape"),
        ({"fun": lambda x: None}, "result of fun"),
        ({"fun": lambda x: (1.0, x)}, "pass jac=True"),
        ({"jac": None}, "jac is required"),
        ({"jac": "2-point"}, "jac is required"),
        ({"jac": True}, "must return the pair"),
        ({"jac": lambda x: np.ones(3)}, r"jac returned must have shape \(2,\), not \(3,\)"),
        ({"jac": lambda x: x * np.nan}, r"jac\(x0\), is not finite"),
        ({"hess": np.eye(2)}, "hess must be a function"),
        ({"hess": lambda x: np.eye(3)}, "hess has shape"),
        ({"hess": lambda x: sparse.eye_array(2) * 1j}, "hess is complex"),
        ({"hess": lambda x: None}, "Hessian from hess"),
        ({"hess": None, "hessp": lambda x, v: v[:1]}, "hessp returned must have shape"),
        ({"hess_sparsity": np.ones((2, 2))}, "not both"),
        ({"precond": np.eye(3)}, "precond has shape"),
        ({"precond": lambda v: v}, r"not one of \(x, shift\).*LinearOperator"),
        ({"precond": splu(sparse.eye_array(2, format="csc")).solve}, "not one of.*LinearOperator"),
        ({"precond": lambda x, shift: lambda v: v}, "precond is a function.*LinearOperator"),
        ({"precond": lambda x, shift: len(shift)}, "has no len"),
        ({"metric": np.eye(2), "metric_inverse": lambda v: v}, "metric_inverse is a function"),
        ({"precond": -np.eye(2)}, "precond is not positive definite"),
        ({"precond": np.eye(2), "linear_solver": "cholmod"}, "would ignore precond"),
        ({"near_nullspace": np.ones((3, 1))}, "near_nullspace"),
        ({"rule": "fast"}, "Unknown rule"),
        ({"linear_solver": "mumps"}, "Unknown linear_solver"),
        (PRODUCTS | {"linear_solver": "cholmod"}, "needs the entries"),
        (PRODUCTS | {"linear_solver": "amg"}, "needs the entries"),
        ({"gtol": -1}, "gtol"),
        ({"gtol": np.nan}, "gtol"),
        ({"maxiter": 2.5}, "maxiter"),
        ({"max_time": "1"}, "max_time"),
        ({"min_eigenvalue": 0}, "min_eigenvalue"),
        ({"min_eigenvalue": 2, "rule": "paper"}, "min_eigenvalue"),
        ({"max_condition": 0.5}, "max_condition"),
        ({"seed": -1}, "seed"),
        ({"callback": 1}, "callback"),
        ({"gtoll": 1}, "gtoll"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(**GOOD | change)


def test_a_large_hessian_is_not_made_dense_on_request():
    with pytest.raises(ValueError, match="GB"):
        solve(quadratic(tridiagonal(100_000), np.ones(100_000)), linear_solver="dense")


@pytest.mark.parametrize("form", ["differences", "dense"])
def test_the_other_hessian_forms(form):
    p = quartic(laplacian(20) - sparse.eye_array(400), np.ones(400))
    result = solve(p, form)
    assert result.success and result.x == pytest.approx(solve(p).x, abs=1e-5)


def test_scipy_passes_tol_args_and_a_joint_gradient():
    x0 = np.array([-1.2, 1.0], dtype=np.float32)

    def run(tol):
        return optimize.minimize(
            lambda x, c: (rosen(x - c), rosen_der(x - c)), x0, args=(2.0,), jac=True,
            hess=lambda x, c: rosen_hess(x - c), method=mnewton, tol=tol, options={"rule": "paper"},
        )  # fmt: skip

    loose, tight = run(1.0), run(1e-10)
    assert loose.success and loose.nit < tight.nit
    assert tight.x == pytest.approx([3, 3]) and np.abs(tight.jac).max() <= 1e-10
    assert x0.tolist() == [np.float32(-1.2), 1.0]


def test_joint_gradient_costs_no_second_call():
    joint = minimize(lambda x: (rosen(x), rosen_der(x)), GOOD["x0"], jac=True, hess=rosen_hess)
    assert joint.nfev == minimize(**GOOD).nfev


def test_scipy_callbacks():
    points, states = [], []

    def modern(intermediate_result):
        states.append(intermediate_result)
        if len(states) == 4:
            raise StopIteration

    assert optimize.minimize(**GOOD, method=mnewton, callback=points.append).nit == len(points)
    assert optimize.minimize(**GOOD, method=mnewton, callback=modern).status == 99
    np.testing.assert_array_equal([state.x for state in states], points[:4])
    assert [state.fun for state in states] == [rosen(x) for x in points[:4]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"constraints": {"type": "eq", "fun": sum}}, "constraint 0 has no Jacobian"),
        ({"hess": optimize.BFGS()}, "hess must be a function"),
        ({"jac": "2-point"}, "jac is required"),
    ],
)
def test_scipy_refusals(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        optimize.minimize(**GOOD | change, method=mnewton)


def test_without_the_extras(monkeypatch):
    for name in ("sksparse", "sksparse.cholmod", "cvxopt.cholmod", "numba", "mpi4py", "mpi4py.MPI"):
        monkeypatch.setitem(sys.modules, name, None)
    p = quadratic(tridiagonal(30_000), np.ones(30_000) / 1e8)
    result = solve(p)
    assert result.success and result.linear_solver == "superlu"
    with pytest.raises(ImportError, match=r"pip install .*\[cholmod\]"):
        solve(p, linear_solver="cholmod")
    with pytest.raises(ImportError, match=r"pip install .*\[mpi\]"):
        solve(p, comm=object())


def test_import_loads_no_extra_and_a_small_solve_compiles_nothing():
    script = """
import sys, sparse_mnewton
extras = {"sksparse", "cvxopt", "asdex", "numba", "matplotlib", "jax", "torch", "mpi4py", "petsc4py", "skfem"}
assert not extras & set(sys.modules), extras & set(sys.modules)
from scipy.optimize import rosen, rosen_der
assert sparse_mnewton.minimize(rosen, [0.0, 0.0], jac=rosen_der).success
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
