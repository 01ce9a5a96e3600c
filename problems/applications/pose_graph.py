"""A robot's path in the plane, from odometry and loop closures."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from ..problem import Application, Array, assembled, at_last_point
from .elements import Elements, dofs_of

_TURN_NOISE = 0.01


def pose_graph(n: int, seed: int = 0) -> Application:
    """The robot wanders a grid of corridors, and the start is its dead reckoning. The first pose is fixed.

    Sideways slip is in proportion to the distance driven. So a turn on the spot is a very stiff constraint,
    and the weights span ten decades, as in logs of real robots.
    """
    rng, count = np.random.default_rng(seed), max(n // 3, 4) + 1
    truth = _wander(count, rng)
    near = KDTree(truth[:, :2]).query_pairs(1.0, output_type="ndarray")
    near = np.unique(near[near[:, 1] - near[:, 0] > 20], axis=0)
    chain = np.stack([np.arange(count - 1), np.arange(1, count)], axis=1)
    edges = np.concatenate([chain, rng.permutation(near)[: count // 5]])
    exact = _relative(truth[edges].reshape(-1, 6))
    sigma = np.tile([0.1, 0.1, 2 * _TURN_NOISE], (len(edges), 1))
    sigma[: count - 1, 1] = 0.05 * np.hypot(*exact[: count - 1, :2].T)
    measured, weight = exact + 0.5 * sigma * rng.standard_normal(exact.shape), 1 / sigma

    heading = np.cumsum(np.append(truth[0, 2], measured[: count - 1, 2]))
    moves = (measured[: count - 1, 0] + 1j * measured[: count - 1, 1]) * np.exp(1j * heading[:-1])
    place = np.cumsum(np.append(0, moves))
    elements = Elements(dofs_of(edges, 3), np.stack([place.real, place.imag, heading], 1), np.arange(3))

    def residual(x: Array) -> Array:
        return weight * (_relative(elements.gather(x)) - measured)

    @at_last_point
    def linearised(x: Array) -> tuple[Array, Array]:
        poses = elements.gather(x)
        c, s, (ahead, aside, _) = np.cos(poses[:, 2]), np.sin(poses[:, 2]), _relative(poses).T
        zero, one = np.zeros_like(c), np.ones_like(c)
        J = [[-c, -s, aside, c, s, zero], [s, -c, -ahead, -s, c, zero], [zero, zero, -one, zero, zero, one]]
        return residual(x), np.moveaxis(np.array(J), 2, 0)

    def jac(x: Array) -> Array:
        r, J = linearised(x)
        return elements.vector(np.einsum("er,erk->ek", weight * r, J))

    def hess(x: Array, semidefinite: bool) -> csr_array:
        r, J = linearised(x)
        scaled = weight[:, :, None] * J
        local = scaled.swapaxes(1, 2) @ scaled
        if (
            not semidefinite
        ):  # by the first heading, `ahead` changes at the rate `aside`, and `aside` at −`ahead`
            force = weight * r
            bend = force[:, :1] * J[:, 1] - force[:, 1:2] * J[:, 0]
            local[:, 2] += bend
            bend[:, 2] = 0
            local[:, :, 2] += bend
        return elements.matrix(local)

    return assembled("pose_graph", elements.x0, lambda x: float(np.sum(residual(x) ** 2)) / 2, jac, hess)


def _relative(pairs: Array) -> Array:
    """The second pose of each pair, seen from the first."""
    dx, dy, turn = (pairs[:, 3:] - pairs[:, :3]).T
    c, s = np.cos(pairs[:, 2]), np.sin(pairs[:, 2])
    return np.stack([c * dx + s * dy, c * dy - s * dx, turn], axis=1)


def _wander(count: int, rng: np.random.Generator) -> Array:
    """Ten steps along a corridor, and then perhaps a quarter turn in four."""
    poses, half_width = [np.zeros(3)], 0.4 * np.sqrt(count) + 6
    while len(poses) < count:
        x, y, heading = poses[-1]
        turn = rng.choice([-1, 0, 1]) * np.pi / 2
        if max(abs(x + 6 * np.cos(heading + turn)), abs(y + 6 * np.sin(heading + turn))) > half_width:
            turn = np.pi
        creep = [(10 ** rng.uniform(-5, -1), turn / 4) for _ in range(4 if turn else 0)]
        for length, angle in [*creep, *[(0.6, 0.0)] * 10]:
            poses.append(poses[-1] + [length * np.cos(poses[-1][2]), length * np.sin(poses[-1][2]), angle])
    return np.array(poses[:count])
