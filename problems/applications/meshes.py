"""Simplicial meshes of boxes."""

from itertools import permutations

import numpy as np

from ..problem import Array
from ..sums import Indices


def box(shape: tuple[int, ...], lengths: tuple[float, ...]) -> tuple[Array, Indices]:
    """A grid of nodes, with each cell cut into Kuhn's simplices."""
    axes = [np.linspace(0, length, m) for m, length in zip(shape, lengths, strict=True)]
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(shape))
    corners = np.arange(len(nodes)).reshape(shape)[(slice(-1),) * len(shape)].ravel()
    strides = [int(np.prod(shape[axis + 1 :])) for axis in range(len(shape))]
    paths = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
    return nodes, (corners[:, None, None] + paths).reshape(-1, len(shape) + 1)


def shape_gradients(corners: Array) -> tuple[Array, Array]:
    """The gradients of each simplex's linear shape functions, as (element, axis, corner), and its volume."""
    edges = corners[:, 1:] - corners[:, :1]
    inverse, dimension = np.linalg.inv(edges), edges.shape[-1]
    gradients = np.concatenate([-inverse.sum(axis=2, keepdims=True), inverse], axis=2)
    return gradients.astype(float), np.abs(np.linalg.det(edges)) / np.prod(np.arange(1, dimension + 1))


def strain_operator(gradients: Array) -> Array:
    """The matrices that take an element's nodal vectors to their gradient, flattened by rows."""
    count, dimension, _ = gradients.shape
    return np.einsum("ik,ejc->eijck", np.eye(dimension), gradients).reshape(count, dimension**2, -1)
