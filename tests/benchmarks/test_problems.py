"""Every problem at about 10,000 unknowns, with default options, in each form that it has."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator
from support import every_form

from problems import CATALOGUE
from sparse_mnewton import minimize


@every_form
@pytest.mark.parametrize("name", CATALOGUE)
def test_solves(name, form):
    p = CATALOGUE[name](1500 if name in ("curly10", "noncvxu2") else 10_000)  # Those two take many products.

    def operator(x):
        return LinearOperator((x.size, x.size), lambda v: p.hessp(x, v), dtype=float)

    second = {"sparse": {"hess": p.hess}, "operator": {"hess": operator}, "hessp": {"hessp": p.hessp}}[form]
    result = minimize(p.fun, p.x0, jac=p.jac, **second)  # without a matrix, "sparse" is differences
    assert result.success, result.message
    assert np.abs(p.jac(result.x)).max() <= 1e-6 * min(1, np.abs(p.jac(p.x0)).max())
