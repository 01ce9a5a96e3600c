"""Contact with a rigid floor, by a stiff penalty."""

import numpy as np
from scipy.sparse import csr_array

from ..grid import side
from ..problem import Application, Array, assembled
from ..sums import Sums
from .elements import Elements, dofs_of, outer, pull_back
from .meshes import box, shape_gradients, strain_operator

_PENALTY = 1e6  # per unit of length, against a shear modulus of 1


def contact(n: int, seed: int = 0) -> Application:
    """A linearly elastic block in plane strain, whose top is pushed down until it lies on a rough floor.

    There is no friction. The gap is measured under the displaced node, so the floor's crests make the
    Hessian indefinite. The field leaves that term out.
    """
    rng, m = np.random.default_rng(seed), side(n // 8, 2)
    nodes, cells = box((4 * m, m + 1), (4.0, 1.0))
    gradients, area = shape_gradients(nodes[cells])
    trace, transpose = np.eye(2).ravel(), np.eye(4)[[0, 2, 1, 3]]
    stiffness = area[:, None, None] * pull_back(
        strain_operator(gradients), np.eye(4) + transpose + 2 * outer(trace, trace)
    )
    top = nodes[:, 1] == 1
    elements = Elements(dofs_of(cells, 2), np.zeros_like(nodes), dofs_of(np.flatnonzero(top), 2))
    K = elements.matrix(stiffness).tocoo()
    bottom = np.flatnonzero(nodes[~top, 1] == 0)
    dofs, abscissa, k = dofs_of(bottom, 2), nodes[~top][bottom, 0], _PENALTY / m
    rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None])
    sums, product = Sums(np.append(K.row, rows), np.append(K.col, columns), K.shape), K.tocsr()

    waves = np.arange(2, 22)
    heights, phases = 0.03 * rng.standard_normal(waves.size) / waves, rng.uniform(0, 2 * np.pi, waves.size)

    def overlap(x: Array) -> tuple[Array, Array, Array]:
        """How far each node is below the floor, with the gradient of that and the floor's curvature."""
        angle = np.outer(abscissa + x[dofs[:, 0]], waves) + phases
        depth = np.maximum(0.02 + np.sin(angle) @ heights - x[dofs[:, 1]], 0)
        normal = np.column_stack([np.cos(angle) @ (waves * heights), -np.ones(bottom.size)])
        return depth, normal, -np.sin(angle) @ (waves**2 * heights)

    def jac(x: Array) -> Array:
        (depth, normal, _), g = overlap(x), product @ x
        g[dofs] += k * depth[:, None] * normal
        return g

    def hess(x: Array, semidefinite: bool) -> csr_array:
        depth, normal, curvature = overlap(x)
        local = (depth > 0)[:, None, None] * outer(normal, normal)
        if not semidefinite:
            local[:, 0, 0] += depth * curvature
        return sums(np.append(K.data, k * local))

    def fun(x: Array) -> float:
        return float(x @ (product @ x) + k * np.sum(overlap(x)[0] ** 2)) / 2

    return assembled("contact", elements.x0, fun, jac, hess)
