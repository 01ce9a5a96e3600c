"""Figure 1: the iterates follow the valley of Rosenbrock's function."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.optimize import rosen, rosen_der, rosen_hess

import sparse_mnewton
from sparse_mnewton._base.types import Vector

START = (-1.9, 2.0)
PUBLISHED_ITERATIONS = 24


def iterates(rule: str) -> Vector:
    """Return the start and every iterate, as rows."""
    path = [np.array(START)]
    sparse_mnewton.minimize(
        rosen,
        START,
        jac=rosen_der,
        hess=rosen_hess,
        rule=rule,
        gtol=1e-5,
        callback=lambda x: path.append(x.copy()),
    )
    return np.array(path)


def report(path: Path) -> str:
    paper, default = iterates("paper"), iterates("adaptive")
    flow = solve_ivp(lambda _, x: -rosen_der(x), (0, 40), START, method="LSODA", rtol=1e-8, atol=1e-10).y
    grid = np.array(np.meshgrid(np.linspace(-2.1, 1.6, 400), np.linspace(-0.6, 3.8, 400)))
    figure = Figure(figsize=(7, 4.3), layout="constrained")
    axes = figure.subplots()
    axes.contour(*grid, rosen(grid), np.logspace(-0.5, 3.3, 10), colors="0.8", linewidths=0.7)
    axes.plot(*flow, "b-", lw=1, label="gradient flow")
    axes.plot(*paper.T, "rx", label=f'rule="paper": {len(paper) - 1} iterations')
    axes.plot(
        *default.T, "ko", mfc="none", ms=8, mew=0.6, label=f"default rule: {len(default) - 1} iterations"
    )
    axes.set(xlabel="$x_1$", ylabel="$x_2$")
    axes.legend(loc="upper center")
    figure.savefig(path, dpi=100)
    return (
        f"## Figure 1\n\nIterations from {START}: published {PUBLISHED_ITERATIONS}, "
        f'rule="paper" {len(paper) - 1}, default rule {len(default) - 1}. Drawn in {path}.'
    )
