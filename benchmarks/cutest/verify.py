"""Check the fast evaluator against S2MPJ itself, and S2MPJ's derivatives against differences."""

import numpy as np
import scipy.sparse as sp

from . import s2mpj
from .collection import load


def disagreement(name: str, start: int, *parameters: float) -> float:
    """Return the largest relative difference from S2MPJ's own f, g and H."""
    problem = load(name, *parameters, start=start)
    x = problem.x0
    f, g, H = s2mpj.original(name, *parameters).fgHx(x.copy())
    pairs = [
        (problem.fun(x), f),
        (problem.fun_and_jac(x)[0], f),
        (problem.jac(x), np.ravel(g)),
        (problem.hess(x).toarray(), sp.csr_array(H).toarray()),
        (problem.hessp(x, np.cos(x)), sp.csr_array(H) @ np.cos(x)),
    ]
    return float(
        np.max([np.max(abs(ours - theirs)) / (np.max(abs(theirs)) or 1.0) for ours, theirs in pairs])
    )


def hessian_error(name: str, start: int) -> float:
    """Return the error of a Hessian-vector product against central differences, at their best step."""
    problem = load(name, start=start)
    x = problem.x0
    v = np.where(x == 0, 1.0, abs(x)) * np.random.default_rng(0).normal(size=x.size)
    size = abs(problem.hess(x)) @ abs(v) + 1e-300
    differences = (
        (problem.jac(x + h * v) - problem.jac(x - h * v)) / (2 * h) for h in np.logspace(-2, -10, 9)
    )
    return float(
        np.nanmin([np.max(abs(difference - problem.hessp(x, v)) / size) for difference in differences])
    )
