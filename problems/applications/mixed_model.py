"""A generalised linear mixed model, at fixed variances."""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

from ..problem import Application, Array, assembled, at_last_point
from ..sums import SymmetricSums

_UNITS = np.array([1, 1e-4, 1e-2, 30, 1e4, 1e6])  # of the intercept and the covariates


def mixed_model(n: int, seed: int = 0) -> Application:
    """Overdispersed counts, with crossed effects for many subjects and fewer items.

    The covariates are in raw units and not centred. The likelihood is the negative binomial with a log
    link, whose observed information is the Hessian, and whose expected one is Fisher's.
    """
    rng, fixed = np.random.default_rng(seed), _UNITS.size
    items = max(2, round(np.sqrt(n)))
    subjects = max(2, n - items - fixed)
    size, rows, shape = subjects + items + fixed, 5 * subjects, 2.0
    standard = np.column_stack([np.zeros(rows), rng.standard_normal((rows, fixed - 1))])
    subject, item = (subjects * rng.random(rows) ** 2).astype(int), rng.integers(items, size=rows)
    columns = np.column_stack([subject, subjects + item, np.tile(size - fixed + np.arange(fixed), (rows, 1))])
    values = np.column_stack([np.ones((rows, 2)), _UNITS * (1 + standard / 10)])
    A = csr_array((values.ravel(), columns.ravel(), columns.shape[1] * np.arange(rows + 1)), (rows, size))
    precision = np.repeat([1.0, 4.0, 0.0], [subjects, items, fixed])
    effects = rng.standard_normal(subjects)[subject] + rng.standard_normal(items)[item] / 2
    mean = np.exp(1 + effects + standard @ rng.uniform(-0.7, 0.7, fixed))
    counts = rng.negative_binomial(shape, shape / (shape + mean))

    i, j = np.tril_indices(columns.shape[1])
    products = values[:, i] * values[:, j]
    sums = SymmetricSums(np.append(columns[:, i], range(size)), np.append(columns[:, j], range(size)), size)
    logit = at_last_point(lambda x: A @ x - np.log(shape))

    def fun(x: Array) -> float:
        t = logit(x)
        return float(
            counts @ np.logaddexp(0, -t) + shape * np.logaddexp(0, t).sum() + precision @ (x * x) / 2
        )

    def jac(x: Array) -> Array:
        return A.T @ (shape * expit(logit(x)) - counts * expit(-logit(x))) + precision * x

    def hess(x: Array, expected: bool) -> csr_array:
        t = logit(x)
        weights = shape * expit(t) if expected else (counts + shape) * expit(t) * expit(-t)
        return sums(np.append(weights[:, None] * products, precision))

    return assembled("mixed_model", np.zeros(size), fun, jac, hess)
