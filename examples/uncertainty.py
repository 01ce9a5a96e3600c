"""The uncertainty of an inversion: a source m is recovered from noisy readings of u in half of a square.

    minimise ½‖(Bu − data)/noise‖² + ½mᵀRm   subject to   −Δu + u³ = m

That is the negative log-posterior under a Gaussian prior of precision R, so H⁻¹ is its covariance.

    python examples/uncertainty.py [number of unknowns] [picture]
"""

import sys

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import sparse_mnewton

SENSORS, NOISE = 60, 0.002


def main(n: int | str = 6400, picture: str = "uncertainty.png") -> None:
    side, rng = round(np.sqrt(float(n))), np.random.default_rng(1)
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    A, identity = (
        (side + 1) ** 2 * sparse.kronsum(line, line, format="csr"),
        sparse.eye_array(side**2, format="csr"),
    )
    root = (A + 60 * identity) / (700 * side)  # The prior's fields vary over a third of the square.
    R, truth = root @ root, spsolve(root, rng.standard_normal(side**2))
    sensors = rng.choice(side**2 // 2, SENSORS, replace=False)
    B, data = identity[sensors] / NOISE, np.zeros(SENSORS)
    problem = sparse_mnewton.ReducedProblem(
        objective=lambda u, m: (np.sum((B @ u - data) ** 2) + m @ (R @ m)) / 2,
        gradient=lambda u, m: ((B @ u - data) @ B, R @ m),
        residual=lambda u, m: A @ u + u**3 - m,
        state_jacobian=lambda u, m: A + sparse.diags_array(3 * u**2),
        parameter_jacobian=-identity,
        u0=np.zeros(side**2),
        objective_hessian=(B.T @ B, None, R),
        residual_hessian=lambda u, m, p: (sparse.diags_array(6 * p * u), None, None),
    )
    data += B @ problem.state(truth) + rng.standard_normal(SENSORS)

    result = sparse_mnewton.minimize(problem.fun, 0 * truth, jac=problem.jac, hessp=problem.hessp, metric=R)
    before = problem.pde_solves
    C = problem.covariance(result.x, metric=R)
    deviation, samples = np.sqrt(C.diagonal()), result.x + C.sample(3, seed=0)

    print(f"{C}, from {problem.pde_solves - before} PDE solves")
    print(
        f"within two standard deviations of the truth: {np.mean(abs(result.x - truth) < 2 * deviation):.0%}"
    )
    fields = {"truth": truth, "most probable": result.x, "standard deviation": deviation}
    draw(fields | {f"sample {i + 1}": each for i, each in enumerate(samples)}, sensors, side, picture)


def draw(fields: dict[str, np.ndarray], sensors: np.ndarray, side: int, path: str) -> None:
    from matplotlib.figure import Figure

    figure, size = Figure(figsize=(10, 5.6), layout="constrained"), abs(fields["truth"]).max()
    for axes, (title, field) in zip(figure.subplots(2, 3).flat, fields.items(), strict=True):
        is_deviation = title == "standard deviation"
        image = axes.imshow(
            field.reshape(side, side), origin="lower", cmap="magma" if is_deviation else "RdBu_r"
        )
        if is_deviation:
            axes.plot(sensors % side, sensors // side, "w.", markersize=3)
        else:
            image.set_clim(-size, size)
        axes.set(title=title, xticks=[], yticks=[])
        figure.colorbar(image)
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:])
