"""Options in random combinations, judged by the optimality conditions and LAPACK."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import Bounds
from scipy.sparse.linalg import aslinearoperator
from support import laplacian, quartic, solve, with_dirichlet_rows

pytestmark = pytest.mark.filterwarnings("error")
EXTRAS = {
    "none": lambda K: {},
    "metric": lambda K: {"metric": abs(K) + sparse.eye_array(K.shape[0])},
    "precond": lambda K: {"precond": aslinearoperator(np.linalg.inv(K.toarray()))},
    "precond(x, shift)": lambda K: {"precond": lambda x, shift: sparse.diags_array(1 / (4 + x * x + shift))},
    "hess_approx": lambda K: {"hess_approx": lambda x: K + sparse.diags_array(3 * x * x)},
    "hessp_approx": lambda K: {"hessp_approx": lambda x, v: K @ v + 3 * x * x * v},
    "near_nullspace": lambda K: {"near_nullspace": np.ones(K.shape[0])},
}


@settings(max_examples=150)
@given(
    seed=st.integers(0, 9999),
    m=st.sampled_from([2, 6, 11]),
    well=st.sampled_from([0, 0.3, 2]),
    limits=st.sampled_from([(-np.inf, np.inf), (0, np.inf), (-0.3, 0.4)]),
    held_by=st.sampled_from(["bounds", "identity rows", "zero rows"]),
    form=st.sampled_from(["sparse", "dense", "operator", "hessp"]),
    extra=st.sampled_from(list(EXTRAS)),
    gtol=st.sampled_from([None, 1e-7]),
)
def test_a_local_minimiser_is_found_and_held_unknowns_stay(seed, m, well, limits, held_by, form, extra, gtol):
    rng, n, K = np.random.default_rng(seed), m * m, laplacian(m)
    b, x0 = (rng.choice([0, 0.1, 3]) * rng.standard_normal(n) for _ in range(2))
    stated = p = quartic(K - well * sparse.eye_array(n), b, np.clip(x0, *limits))
    free = rng.random(n) > rng.choice([0, 0.2])
    low, high = (np.where(free | (held_by != "bounds"), limit, p.x0) for limit in limits)
    if held_by != "bounds":
        stated = with_dirichlet_rows(p, free, diagonal=held_by == "identity rows")

    result = solve(stated, form, bounds=Bounds(low, high), gtol=gtol, seed=seed, **EXTRAS[extra](K))
    x = result.x
    assert result.success and (x[~free] == p.x0[~free]).all()
    assert np.abs(x - np.clip(x - free * p.jac(x), low, high)).max() < 1e-5
    inside = free & (low < x) & (x < high)
    assert np.linalg.eigvalsh(p.hess(x).toarray()[np.ix_(inside, inside)]).min(initial=0) > -1e-5
