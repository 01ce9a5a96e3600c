"""Solids get multigrid with modes that are found for them, and their true Hessian first."""

import numpy as np
import pytest
from scipy import sparse

from problems.applications.meshes import box
from sparse_mnewton import Energy, Residual, from_terms
from sparse_mnewton._base.operator import Operator
from sparse_mnewton._direction.modes import NearNullspace

jnp = pytest.importorskip("jax.numpy")

from benchmarks.terms import rigid_modes, twisted_cube  # noqa: E402


def modes_of(problem, width):
    H = sparse.csr_array(problem.hess(problem.x0))
    return NearNullspace(width=width).modes(Operator(H.dot, H), problem.x0)


def test_the_modes_of_a_solid_are_its_rigid_motions():
    found = modes_of(problem := twisted_cube(1000), 3)
    exact = rigid_modes(problem.x0)
    assert found.shape == exact.shape and np.linalg.matrix_rank(np.hstack([found, exact])) == 6


def test_other_fields_get_only_the_modes_that_they_have():
    nodes, cells = box((8, 8), (1, 1))
    smooth = Residual(lambda p: p[1:] - p[0], cells)
    assert modes_of(from_terms(smooth, nodes), 2).shape[1] == 2
    anchored = Residual(lambda p: 3 * p[1], np.arange(64))
    assert modes_of(from_terms([smooth, anchored], nodes), 2) is None


def test_the_products_hardly_grow_with_the_mesh_and_nothing_is_projected(monkeypatch):
    monkeypatch.delattr("sparse_mnewton._tools.terms.assembly.Assembly.projected")
    coarse, fine = (twisted_cube(count) for count in (20_000, 100_000))
    first, result = coarse.minimize(), fine.minimize()
    assert result.success and result.linear_solver == "amg" and result.nhessp < 1.3 * first.nhessp
    given = coarse.minimize(near_nullspace=rigid_modes(coarse.x0))
    assert given.linear_solver == "amg" and given.x == pytest.approx(first.x, abs=1e-7)


def test_a_plane_mesh_keeps_its_factor():
    nodes, cells = box((70, 70), (1, 1))
    edges = np.concatenate([cells[:, pair] for pair in ([0, 1], [1, 2], [0, 2])])
    rest = np.linalg.norm(nodes[edges[:, 1]] - nodes[edges[:, 0]], axis=1)
    bars = Energy(lambda p, rest: (jnp.linalg.norm(p[1] - p[0]) - rest) ** 2, edges, rest)
    result = from_terms(bars, nodes * [1.1, 1], fixed=nodes[:, 0] % 1 == 0).minimize()
    assert result.success and result.linear_solver == "cholmod"


def test_the_projected_hessian_serves_where_the_true_one_is_indefinite(monkeypatch):
    problem, calls = from_terms(Energy(lambda p: (p @ p - 1) ** 2 + p[0], [[0, 1]]), [0.1, 0.2]), []
    projected = problem.hess_approx
    monkeypatch.setattr(problem, "hess_approx", lambda x: calls.append(x) or projected(x))
    assert problem.minimize().success and calls
    assert np.linalg.eigvalsh(problem.hess(calls[0]).toarray())[0] < 0
