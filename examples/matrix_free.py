"""Products alone, from a saddle: the best rank-one fit xxᵀ to a matrix. Its Hessian is dense."""

import numpy as np
from scipy import sparse

from sparse_mnewton import extreme_eigenvalues, minimize

n = 50_000
rng = np.random.default_rng(0)
B = sparse.coo_array((rng.random(5 * n), rng.integers(n, size=(2, 5 * n))), shape=(n, n))
A = sparse.csr_array(B + B.T)

result = minimize(
    lambda x: (x @ x) ** 2 / 4 - x @ (A @ x) / 2,
    np.zeros(n),  # the gradient is zero here
    jac=lambda x: (x @ x) * x - A @ x,
    hessp=lambda x, v: (x @ x) * v + 2 * (x @ v) * x - A @ v,
)
print(result.message)
print(f"|x|² = {result.x @ result.x:.6f}, λmax(A) = {extreme_eigenvalues(A).lambda_max:.6f}")
