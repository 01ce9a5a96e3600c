"""Store one of everything that users can store: `python tests/stored/make.py FOLDER`.

Run it into a new folder when a stored class moves or changes its fields. Never rewrite an old folder.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
from scipy.optimize import LinearConstraint, rosen, rosen_der, rosen_hess

import sparse_mnewton as sm

PLANE = {"jac": np.sinh, "constraints": LinearConstraint(np.ones(6), lb=6)}


def bowl(n):
    if n > 100:
        raise ValueError("too large")
    return {"fun": lambda x: np.cosh(x).sum(), "x0": np.linspace(-1, 2, n), "jac": np.sinh}


def raised(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except Exception as error:
        return error


def things():
    unsolvable = sm.ReducedProblem(np.dot, divmod, lambda u, m: u * np.nan, np.eye(1), np.eye(1), [0.0])
    start = [-1.2, 1.0]
    return {
        "result": sm.minimize(rosen, start, jac=rosen_der, hess=rosen_hess),
        "constrained": sm.minimize(lambda x: np.cosh(x).sum(), np.arange(6.0), **PLANE),
        "statuses": list(sm.Status),
        "exception": raised(sm.minimize, rosen, start, jac=rosen_der, callback=lambda x: 1 / 0),
        "eigenvalues": sm.extreme_eigenvalues(np.diag([-1.0, 2.0, 5.0])),
        "derivatives": sm.check_derivatives(rosen, start, jac=rosen_der, hess=lambda x: 2 * rosen_hess(x)),
        "minimum": sm.check_minimum(rosen, start, jac=rosen_der),
        "study": sm.scaling_study(bowl, [10, 100, 1000], verbose=False),
        "state_error": raised(unsolvable.state, [0.0]),
        "warm_start": sm.WarmStart(),
        "exports": {name: getattr(sm, name) for name in sm.__all__},
    }


if __name__ == "__main__":
    folder, stored = Path(sys.argv[1]), things()
    for name, thing in stored.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    stored["study"].to_csv(folder / "study.csv")
    sm.minimize(rosen, np.full(6, 2.0), jac=rosen_der, maxiter=2, checkpoint=folder / "run.checkpoint")
    path = folder / "constrained.checkpoint"
    sm.minimize(lambda x: np.cosh(x).sum(), np.arange(6.0), maxiter=2, checkpoint=path, **PLANE)
