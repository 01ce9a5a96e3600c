"""The weight of a denoiser is learned from clean examples, by differentiating through its solve in JAX.

x(weight) = argmin ½‖x − noisy‖² + weight · Σ √((xᵢ₊₁ − xᵢ)² + ε²)

python examples/learned_weight.py [number of unknowns] [picture]
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sparse_mnewton

NOISE, SMOOTHING, STEPS = 0.3, 0.01, 8


def energy(x: Any, weight: Any, noisy: Any) -> Any:
    return jnp.sum((x - noisy) ** 2) / 2 + weight * jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + SMOOTHING**2))


def main(n: int | str = 2000, picture: str = "learned_weight.png") -> None:
    rng, shape = np.random.default_rng(0), (5, int(float(n)) // 5)
    clean = np.cumsum(
        rng.standard_normal(shape) * (rng.random(shape) < 0.02), axis=1
    )  # Each row is a signal.
    noisy = clean + NOISE * rng.standard_normal(shape)
    denoiser, warm = sparse_mnewton.from_jax(energy), sparse_mnewton.WarmStart()

    def loss(log_weight: Any, start: Any) -> tuple[Any, Any]:
        x = denoiser.argmin(start, (jnp.exp(log_weight), noisy), warm_start=warm)
        return jnp.log(jnp.mean((x - clean) ** 2)) / 2, x

    step, log_weight, x, path = jax.value_and_grad(loss, has_aux=True), jnp.log(0.05), noisy, []
    for _ in range(STEPS):
        (value, x), slope = step(log_weight, x)
        path.append(np.exp([log_weight, value]))
        print(f"weight {path[-1][0]:.3f}: error {path[-1][1]:.4f}")
        log_weight -= 2 * slope
    draw(np.array(path), clean[0], noisy[0], np.asarray(x[0]), picture)


def draw(path: np.ndarray, clean: np.ndarray, noisy: np.ndarray, found: np.ndarray, picture: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1, 2))
    left.semilogx(*path.T, "o-")
    left.set(xlabel="weight", ylabel="root mean square error", title="gradient descent")
    right.plot(noisy, ".", color="0.75", label="noisy")
    right.plot(clean, label="clean")
    right.plot(found, label="denoised")
    right.set(title="with the learned weight")
    right.legend()
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
