"""A short set of solves for `scripts/test-installs`, with only the package and the extras that it names."""

import sys

import numpy as np
import scipy
from scipy import sparse
from scipy.optimize import Bounds

import sparse_mnewton as mn

extras = sys.argv[1].split(",")
assert "site-packages" in mn.__file__
assert not {"jax", "torch", "pyadjoint", "numba"} & sys.modules.keys()


def solved(result, expected):
    assert result.success, result.message
    np.testing.assert_allclose(result.x, expected, atol=1e-6)


n = 25_000  # This is enough for the compiled kernels.
K = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
problem = {"fun": lambda x: (x - 1) @ (K @ (x - 1)) / 2 + np.cosh(x - 1).sum(), "x0": np.zeros(n)}
problem["jac"] = lambda x: K @ (x - 1) + np.sinh(x - 1)


def hess(x):
    return K + sparse.diags_array(np.cosh(x - 1))


for solver in ["auto", "superlu", "cg", "amg"] + ["cholmod"] * ("cvxopt" in extras):
    solved(mn.minimize(**problem, hess=hess, linear_solver=solver), 1)
solved(mn.minimize(**problem), 1)
solved(mn.minimize(**problem, hess_sparsity=K, bounds=Bounds(-1, 0.5)), 0.5)
assert mn.check_minimum(problem["fun"], np.ones(n), jac=problem["jac"], hess=hess)

# The state's Jacobian has zeros on its diagonal, and wide indices.
swap = sparse.csr_array((np.ones(2), np.array([1, 0], np.int64), np.arange(3, dtype=np.int64)))
assert swap.indices.dtype == np.int64
reduced = mn.ReducedProblem(
    objective=lambda u, m: np.sum((u - [1, 2]) ** 2) / 2,
    gradient=lambda u, m: (u - [1, 2], 0 * m),
    residual=lambda u, m: swap @ u - m,
    state_jacobian=swap,
    parameter_jacobian=-np.eye(2),
    u0=np.zeros(2),
)
solved(mn.minimize(reduced.fun, np.zeros(2), jac=reduced.jac), [2, 1])

if "jax" in extras:
    import jax.numpy as jnp

    chain = mn.from_jax(lambda x: jnp.sum(jnp.diff(x) ** 2) + jnp.sum(jnp.cosh(x - 1)))
    solved(chain.minimize(np.zeros(200), hess=chain.hess if "asdex" in extras else None), 1)
    solved(mn.from_jax(residual=lambda z: z * z + 1).minimize(np.array([1 + 1j])), 1j)
    links = mn.Energy(lambda p: jnp.cosh(p[1] - p[0] - 1), np.c_[np.arange(n - 1), np.arange(1, n)])
    solved(mn.from_terms(links, np.zeros(n), fixed=[0]).minimize(), np.arange(n))

if "pyadjoint" in extras:
    import pyadjoint

    pyadjoint.set_working_tape(pyadjoint.Tape())
    pyadjoint.continue_annotation()
    a = pyadjoint.AdjFloat(0.0)
    solved(
        mn.from_pyadjoint(pyadjoint.ReducedFunctional((a - 3) * (a - 3), pyadjoint.Control(a))).minimize(), 3
    )

print(f"Solved all on Python {sys.version.split()[0]}, NumPy {np.__version__} and SciPy {scipy.__version__}.")
