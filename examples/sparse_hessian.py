"""A sparse Hessian: a membrane on a cubic spring bed, under a uniform load."""

import numpy as np
from scipy import sparse

from sparse_mnewton import minimize

m = 200
h = 1 / (m + 1)
line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m))
K = sparse.csr_array(sparse.kronsum(line, line))

result = minimize(
    lambda u: u @ (K @ u) / 2 + h**2 * np.sum(u**4 / 4 - 100 * u),
    np.zeros(m * m),
    jac=lambda u: K @ u + h**2 * (u**3 - 100),
    hess=lambda u: K + sparse.diags_array(3 * h**2 * u**2),
    verbose=True,
)
print(result)
