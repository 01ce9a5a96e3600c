"""The objective of an inverse problem, from a model that predicts its observations."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from scipy import fft

from ..problem import Application, Array, at_last_point

Map = Callable[[Array], Array]


class Solution(Protocol):
    """A model solved at one parameter field. J is the Jacobian of its `observations`."""

    observations: Array

    def gradient(self, weights: Array) -> Array:
        """Jᵀ·weights, by an adjoint solve whose result is kept for `product`."""

    def product(self, v: Array, precision: Array, exact: bool) -> Array:
        """Jᵀ·precision·Jv. If `exact`, add the observations' Hessians times v, under the latest weights."""


def smoother(shape: tuple[int, ...], length: float, spread: float) -> Map:
    """The symmetric root of a Matérn covariance on the unit cube, with standard deviation near `spread`."""
    waves = np.meshgrid(*(np.pi * np.arange(points) for points in shape), indexing="ij")
    spectrum = 1 / (1 + length**2 * sum(wave**2 for wave in waves))
    spectrum *= spread / np.sqrt(np.mean(spectrum**2))
    return lambda y: fft.idctn(spectrum * fft.dctn(y.reshape(shape), norm="ortho"), norm="ortho").ravel()


def posterior(
    name: str,
    solve: Callable[[Array], Solution],
    data: Array,
    sigma: Array,
    x0: Array,
    *,
    field: Map = np.asarray,
    prior: Map = np.asarray,
    bounds: tuple[Array, Array] | None = None,
) -> Application:
    """Half of ‖(observations − data)/sigma‖² + (x − x0)ᵀ·prior·(x − x0), where the model is given `field(x)`.

    Both maps are linear and symmetric. Where the model has no finite solution, f is infinite.
    """
    precision = sigma**-2.0
    solution = at_last_point(lambda x: solve(field(x)))

    def fun(x: Array) -> float:
        f = float(precision @ (solution(x).observations - data) ** 2 + (x - x0) @ prior(x - x0)) / 2
        return f if np.isfinite(f) else np.inf

    @at_last_point
    def with_adjoint(x: Array) -> tuple[Solution, Array]:
        solved = solution(x)
        return solved, solved.gradient(precision * (solved.observations - data))

    def hessp(x: Array, v: Array, exact: bool) -> Array:
        return prior(v) + field(with_adjoint(x)[0].product(field(v), precision, exact))

    return Application(
        name,
        x0,
        fun,
        jac=lambda x: prior(x - x0) + field(with_adjoint(x)[1]),
        hessp=partial(hessp, exact=True),
        hess=None,
        hess_psd=None,
        hessp_psd=partial(hessp, exact=False),
        bounds=bounds,
        prior=prior,
    )
