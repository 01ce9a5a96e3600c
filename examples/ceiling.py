"""Control with a ceiling on the state. Both are unknowns, and the state equation is a constraint.

minimise ½‖u − target‖² + ½α‖m‖²   subject to   −Δu + u³ = m,   u ≤ 1

python examples/ceiling.py [number of unknowns] [picture]
"""

import sys

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint

import sparse_mnewton

ALPHA, CEILING = 1e-4, 1.0


def main(n: int | str = 20_000, picture: str = "ceiling.png") -> None:
    side = round(np.sqrt(float(n) / 2))
    k, line = side * side, sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    coupling = sparse.hstack(
        [(side + 1) ** 2 * sparse.kronsum(line, line), -sparse.eye_array(k)], format="csr"
    )
    s, t = (np.indices((side, side)).reshape(2, -1) + 1) / (side + 1)
    wanted = np.append(4 * s * np.sin(np.pi * s) * np.sin(np.pi * t), np.zeros(k))  # x is u and then m.
    weights = np.repeat([1.0, ALPHA], k) / k

    state_equation = NonlinearConstraint(
        lambda x: coupling @ x + x[:k] ** 3,
        0,
        0,
        jac=lambda x: coupling + sparse.diags_array(3 * x[:k] ** 2, shape=(k, 2 * k)),
        hess=lambda x, y: sparse.diags_array(np.append(6 * y * x[:k], np.zeros(k))),
    )
    result = sparse_mnewton.minimize(
        lambda x: weights @ (x - wanted) ** 2 / 2,
        np.zeros(2 * k),
        jac=lambda x: weights * (x - wanted),
        hess=lambda x: sparse.diags_array(weights),
        bounds=Bounds(-np.inf, np.repeat([CEILING, np.inf], k)),
        constraints=state_equation,
    )
    print(result.message)
    print(f"after {result.nit} iterations, the highest state is {result.x[:k].max():.4f}")

    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3), layout="constrained")
    fields = {
        "state": result.x[:k],
        "control": result.x[k:],
        "force of the ceiling": -k * result.multipliers[:k],
    }
    for axes, (title, field) in zip(figure.subplots(1, 3), fields.items(), strict=True):
        figure.colorbar(axes.imshow(field.reshape(side, side).T, origin="lower", extent=(0, 1, 0, 1)))
        axes.set(title=title)
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
