"""A gradient and a sparsity pattern, through SciPy's own interface: a chain of pendulums."""

import numpy as np
from scipy import optimize, sparse

from sparse_mnewton import check_derivatives, mnewton

n = 10_000
torque = 0.5 * np.sin(np.linspace(0, 20, n))


def energy(angle: np.ndarray) -> tuple[float, np.ndarray]:
    twist = np.diff(angle, prepend=0, append=0)
    value = 500 * twist @ twist - np.cos(angle).sum() - torque @ angle
    return value, -1000 * np.diff(twist) + np.sin(angle) - torque


print(check_derivatives(energy, np.ones(n), jac=True))
pattern = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
print(optimize.minimize(energy, np.ones(n), jac=True, method=mnewton, options={"hess_sparsity": pattern}))
