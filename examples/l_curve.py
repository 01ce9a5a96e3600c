"""An L-curve: a source m is recovered from noisy readings of u, for a dozen weights of regularisation.

    minimise ½‖(Bu − data)/noise‖² + ½·weight·mᵀRm   subject to   −Δu + u³ = m

The weight is an argument, so one `ReducedProblem` and one `WarmStart` serve the whole path.

    python examples/l_curve.py [number of unknowns] [picture]
"""

import sys

import numpy as np
from scipy import sparse

import sparse_mnewton

SENSORS, NOISE = 300, 0.02


class Inversion:
    def __init__(self, n: int) -> None:
        self.side = m = round(np.sqrt(n))
        line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m))
        self.R = R = sparse.csr_array(sparse.kronsum(line, line))
        A, identity, rng = (m + 1) ** 2 * R, sparse.eye_array(m * m, format="csr"), np.random.default_rng(0)
        self.B = B = identity[rng.choice(m * m, SENSORS)] / NOISE
        self.data = np.zeros(SENSORS)
        self.reduced = sparse_mnewton.ReducedProblem(
            objective=lambda u, m, weight: (self.misfit(u) ** 2 + weight * m @ (R @ m)) / 2,
            gradient=lambda u, m, weight: ((B @ u - self.data) @ B, weight * (R @ m)),
            residual=lambda u, m, weight: A @ u + u**3 - m,
            state_jacobian=lambda u, m, weight: A + sparse.diags_array(3 * u**2),
            parameter_jacobian=-identity,
            u0=np.zeros(m * m),
            objective_hessian=lambda u, m, weight: (B.T @ B, None, weight * R),
            residual_hessian=lambda u, m, p, weight: (sparse.diags_array(6 * p * u), None, None),
            args=(0.0,),
        )
        s, t = (np.indices((m, m)).reshape(2, -1) + 1) / (m + 1)
        self.truth = 90 * np.exp(-40 * ((s - 0.35) ** 2 + (t - 0.3) ** 2)) - 60 * np.exp(
            -30 * ((s - 0.65) ** 2 + (t - 0.7) ** 2)
        )
        self.data = B @ self.reduced.state(self.truth) + rng.standard_normal(SENSORS)

    def misfit(self, u: np.ndarray) -> float:
        return float(np.linalg.norm(self.B @ u - self.data))


def draw(problem: Inversion, curve: np.ndarray, best: int, found: np.ndarray, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.1), layout="constrained")
    first, *maps = figure.subplots(1, 3)
    first.loglog(*curve.T, ".-")
    first.plot(*curve[best], "o", label="the misfit is nearest to the noise")
    first.set(xlabel="misfit", ylabel="roughness of m", title="L-curve")
    first.legend()
    for axes, title, field in zip(maps, ("true source", "recovered"), (problem.truth, found), strict=True):
        image = axes.imshow(
            field.reshape(problem.side, -1), origin="lower", extent=(0, 1, 0, 1), vmin=-60, vmax=90
        )
        axes.set(title=title)
    figure.colorbar(image)
    figure.savefig(path, dpi=90)


def main(n: int | str = 4000, picture: str = "l_curve.png") -> None:
    problem, warm = Inversion(int(float(n))), sparse_mnewton.WarmStart()
    p, m, answers, curve = problem.reduced, np.zeros(problem.truth.size), [], []
    for weight in np.geomspace(3, 1e-5, 12):
        before = p.pde_solves
        result = sparse_mnewton.minimize(
            p.fun, m, (weight,), jac=p.jac, hessp=p.hessp, metric=problem.R, warm_start=warm
        )
        if not result.success:
            raise RuntimeError(result.message)
        answers.append(m := result.x)
        curve.append((problem.misfit(p.state(m, weight)), np.sqrt(m @ (problem.R @ m))))
        print(f"weight {weight:.1e}: misfit {curve[-1][0]:.1f}, {p.pde_solves - before} PDE solves")
    best = int(np.argmin(abs(np.log(np.array(curve)[:, 0] / np.sqrt(SENSORS)))))
    draw(problem, np.array(curve), best, answers[best], picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
