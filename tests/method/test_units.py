"""Units and offsets change neither the answer nor, by much, the work. SciPy judges in the original units."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse
from support import problem, quadratic, quartic, rosenbrock, solve, tridiagonal

from benchmarks.cutest import load
from problems import CATALOGUE

CUTEST = [
    "ALLINITU",
    "ARWHEAD",
    "BARD",
    "BEALE",
    "BOX3",
    "BRKMCC",
    "BROWNDEN",
    "BRYBND",
    "CHNROSNB",
    "COSINE",
    "CRAGGLVY",
    "CUBE",
    "DENSCHNA",
    "DENSCHNF",
    "DIXMAANB",
    "EDENSCH",
    "ENGVAL2",
    "EXPFIT",
    "FREUROTH",
    "HATFLDD",
    "HELIX",
    "HIMMELBG",
    "JENSMP",
    "KOWOSB",
    "LIARWHD",
    "MOREBV",
    "NONDIA",
    "PENALTY1",
    "POWELLSG",
    "S308",
    "SCHMVETT",
    "TOINTGOR",
    "TRIDIA",
    "VARDIM",
    "WOODS",
    "ZANGWIL2",
]
BUILDERS = [
    *(lambda name=name: load(name, 2) if name == "WOODS" else load(name) for name in CUTEST),
    *(lambda name=name: CATALOGUE[name](400) for name in ("bratu2d", "minimal_surface", "double_wells")),
    rosenbrock,
    lambda: quadratic(tridiagonal(150, 2.01), np.ones(150) / 100),
    lambda: quartic(tridiagonal(2000, 1.5), np.sin(np.arange(2000) / 50)),
]
CHANGES = {
    "random units": lambda rng, n: (10 ** rng.uniform(-6, 6, n), 0.0, 1.0),
    "an offset": lambda rng, n: (np.ones(n), 1e9, 1.0),
    "offsets on some": lambda rng, n: (np.ones(n), rng.choice([0, 1e9, -1e9], n), 1.0),
    "metres and joules": lambda rng, n: (np.full(n, 1e10), 0.0, 1.6e-19),
}


def run(p, form, unit, offset, factor, seed=0):
    """The iterations, or None after a failure. A success must stand up."""
    U = sparse.diags_array(unit)

    def x_of(y):
        return unit * (y - offset)

    @cache
    def hess(key):
        return factor * (U @ sparse.csr_array(p.hess(x_of(np.frombuffer(key)))) @ U)

    changed = problem(
        lambda y: factor * p.fun(x_of(y)),
        lambda y: factor * unit * p.jac(x_of(y)),
        lambda y: hess(y.tobytes()),
        p.x0 / unit + offset,
    )
    result = solve(changed, form, maxiter=300, seed=seed)
    if not result.success:
        return None
    x = x_of(result.x)
    H = sparse.csr_array(p.hess(x))
    options = {"gtol": 1e-13, "maxiter": 20, "initial_trust_radius": 0.01}
    with np.errstate(all="ignore"):
        better = optimize.minimize(
            p.fun, x, jac=p.jac, hessp=lambda x, v: p.hess(x) @ v, method="trust-ncg", options=options
        )
    grain = np.spacing(np.abs(offset) + 0 * x)  # an offset leaves x few digits
    assert p.fun(x) - better.fun <= 1e-9 * abs(better.fun) + 1e-14 + 1e3 * grain @ (abs(H) @ grain)
    if x.size <= 400:
        values = np.linalg.eigvalsh(H.toarray())
        assert values[0] >= -1e-6 * values[-1]
    return result.nit + 1


@cache
def as_given(form):
    return [(p, run(p, form, np.ones(p.x0.size), 0.0, 1.0)) for p in (build() for build in BUILDERS)]


@pytest.mark.parametrize("form", ["sparse", "hessp", "differences"])
@pytest.mark.parametrize("change", CHANGES)
def test_as_many_are_solved_in_at_most_twice_the_iterations(form, change):
    rng, solved = np.random.default_rng(0), [pair for pair in as_given(form) if pair[1]]
    cases = [(p, CHANGES[change](rng, p.x0.size), before) for p, before in solved]
    ratios = [after / before for p, changes, before in cases if (after := run(p, form, *changes))]
    # In wild units, a first step without a matrix can throw Bratu and COSINE far from their local minimisers.
    share = 0.95 if change == "random units" and form != "sparse" else 0.97
    assert len(solved) == len(BUILDERS) and len(ratios) >= share * len(cases)
    assert np.exp(np.log(ratios).mean()) <= 2


@pytest.mark.parametrize("name", ["HELIX", "EXPFIT"])
def test_an_offset_neither_makes_noise_of_a_jump_nor_hides_a_floor(name):
    """HELIX starts on a jump in its gradient. EXPFIT is flat at a distance of the offset's order."""
    p = load(name)
    assert all(run(p, "differences", np.ones(p.x0.size), 1e9, 1.0, seed) for seed in range(12))


@pytest.mark.parametrize("form", ["sparse", "hessp", "differences"])
@settings(max_examples=15)
@given(seed=st.integers(0, 9999), n=st.integers(1, 130), change=st.sampled_from(list(CHANGES)))
def test_random_problems_in_random_units(form, seed, n, change):
    rng = np.random.default_rng(seed)
    x0 = rng.choice([0, 1]) * rng.standard_normal(n)
    p = quartic(tridiagonal(n, rng.uniform(1, 3)), rng.standard_normal(n), x0)
    assert run(p, form, *CHANGES[change](rng, n))
