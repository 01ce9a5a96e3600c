"""The convergence plot."""

import os
from typing import TYPE_CHECKING

import numpy as np

from .._base.extras import require
from .._base.types import EPS, Vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from scipy.optimize import OptimizeResult


def plot_convergence(result: "OptimizeResult", path: str | os.PathLike[str] | None = None) -> "Figure":
    """Plot f, the gradient norm, γ and the Hessian's extreme eigenvalues by iteration.

    Parameters
    ----------
    result : OptimizeResult
        What `minimize` returned.
    path : str or path-like, optional
        Where to save the figure. The suffix chooses the format.

    Returns
    -------
    matplotlib.figure.Figure
        Made without pyplot, so it needs no display and no closing. Estimates that an iteration did
        not make are left out.

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der
    >>> from sparse_mnewton import minimize
    >>> figure = plot_convergence(minimize(rosen, [-1.9, 2.0], jac=rosen_der))
    >>> [axes.get_title() for axes in figure.axes]
    ['Objective', 'Gradient norm', 'Weight γ of the identity', 'Extreme eigenvalues']
    """
    history = getattr(result, "history", None)
    if history is None:
        raise TypeError("result has no history. Pass what sparse_mnewton.minimize returned.")
    figure = require("matplotlib.figure", "plot", "plot_convergence").Figure((9, 6), layout="constrained")
    objective, gradient, gamma, eigenvalues = figure.subplots(2, 2, sharex=True).flat

    def column(key: str) -> Vector:
        values = np.array([row[key] for row in history], dtype=np.float64)
        return np.where(np.isfinite(values), values, np.nan)

    _draw(objective, "Objective", {"f": column("fun")})
    _draw(gradient, "Gradient norm", {"gradient": column("gnorm")})
    _draw(gamma, "Weight γ of the identity", {"γ": column("gamma")})
    if not np.nan_to_num(column("gamma")).any():
        gamma.set_ylim(-0.05, 1.05)
    _draw(eigenvalues, "Extreme eigenvalues", {"λmax": column("lambda_max"), "λmin": column("lambda_min")})
    eigenvalues.legend()
    for axes in gamma, eigenvalues:
        axes.set_xlabel("Iteration")
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    if path is not None:
        figure.savefig(path, dpi=150)
    return figure


def _draw(axes: "Axes", title: str, curves: dict[str, Vector]) -> None:
    """Draw on a linear scale, or a logarithmic one if the values span decades, keeping zeros and signs."""
    values = np.concatenate(list(curves.values()))
    values = values[np.isfinite(values)]
    sizes = np.abs(values[values != 0])
    if sizes.size and sizes.max() > 100 * sizes.min():
        if (values > 0).all():
            axes.set_yscale("log")
        else:
            threshold = 10 ** np.floor(np.log10(max(sizes.min(), EPS * sizes.max())))
            decades = np.log10(sizes.max() / threshold)
            axes.set_yscale("symlog", linthresh=threshold, linscale=max(1.0, decades / 3))
            axes.locator_params(axis="y", numticks=8)
    for label, curve in curves.items():
        marker = "." if curve.size <= 100 or not np.isfinite(curve).all() else ""
        axes.plot(np.arange(1, curve.size + 1), curve, marker=marker, label=label)
    if values.size and values.min() < 0 < values.max():
        axes.axhline(0, color="0.4", linewidth=0.8, zorder=1)
    axes.set_title(title)
    axes.grid(alpha=0.3)
