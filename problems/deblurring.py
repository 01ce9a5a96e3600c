"""A problem whose Hessian is dense, but cheap to apply."""

import numpy as np
from scipy import fft

from .grid import side
from .problem import Array, Move, Problem, at_last_point


def deblurring(n: int, seed: int = 0) -> Problem:
    """Recover stars from a blurred, noisy, periodic image: |Kx − b|²/2 + α Σ √(ε² + xᵢ²), K by FFT."""
    m = fft.next_fast_len(side(n, 2), real=True)
    alpha, epsilon = map(Move(seed).constant, (1e-3, 1e-2))
    rng = np.random.default_rng(seed)
    blur = np.exp(-8 * np.hypot(fft.fftfreq(m)[:, None], fft.rfftfreq(m)))  # a heavy-tailed kernel
    blur_twice = blur * blur

    def convolve(symbol: Array, v: Array) -> Array:
        return fft.irfft2(symbol * fft.rfft2(v.reshape(m, m)), s=(m, m)).ravel()

    stars = rng.uniform(1, 5, m * m) * (rng.random(m * m) < 0.02)
    image = convolve(blur, stars) + 0.01 * rng.standard_normal(m * m)
    back_projection = convolve(blur, image)

    def magnitude(x: Array) -> Array:
        return np.sqrt(epsilon**2 + x * x)

    def fun(x: Array) -> float:
        misfit = convolve(blur, x) - image
        return float(misfit @ misfit / 2 + alpha * magnitude(x).sum())

    curvature = at_last_point(lambda x: alpha * epsilon**2 / magnitude(x) ** 3)
    return Problem(
        "deblurring",
        np.zeros(m * m),
        fun,
        jac=lambda x: convolve(blur_twice, x) - back_projection + alpha * x / magnitude(x),
        hessp=lambda x, v: convolve(blur_twice, v) + curvature(x) * v,
        hess=None,
    )
