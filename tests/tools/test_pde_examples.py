"""The finite-element examples: their derivatives, their answers, and their independence of the mesh."""

import runpy
import sys
from functools import cache

import numpy as np
import pytest

from sparse_mnewton import minimize

skfem = pytest.importorskip("skfem")

from examples import buckling, limited_control, obstacle, optimal_control, permeability  # noqa: E402

COARSE, FINE = 12, 120  # nodes along a side: a hundredfold growth in unknowns


@cache
def solve(problem_class, side, grading):
    """Solve on a mesh whose cells shrink towards a corner if grading > 1; return (problem, result)."""
    ticks = np.linspace(0, 1, side) ** grading
    problem = problem_class(skfem.MeshTri.init_tensor(ticks, ticks))
    result = minimize(problem.fun, problem.x0, jac=problem.jac, hessp=problem.hessp, metric=problem.metric)
    assert result.success, result.message
    return problem, result


@pytest.mark.parametrize("example", [optimal_control, permeability, buckling, obstacle, limited_control])
def test_script_draws_its_picture(example, tmp_path, monkeypatch):
    image = pytest.importorskip("matplotlib.image")
    monkeypatch.setattr(sys, "argv", [example.__file__, "200", str(tmp_path / "picture.png")])
    runpy.run_path(example.__file__, run_name="__main__")
    red, _, blue, _ = image.imread(tmp_path / "picture.png").T
    assert np.mean(abs(red - blue) > 0.2) > 0.02


@pytest.mark.parametrize("example", [optimal_control, permeability, buckling])
def test_derivatives_match_differences(example):
    problem, h = example.build(200), 1e-6
    shift, v = np.random.default_rng(0).standard_normal((2, problem.x0.size))
    x = problem.x0 + 0.01 * shift
    if example is optimal_control:
        x, v = x + problem.exact / 2, 1000 * v
    product = problem.hess(x) @ v if example is buckling else problem.hessp(x, v)
    slope = (problem.fun(x + h * v) - problem.fun(x - h * v)) / (2 * h)
    change = (problem.jac(x + h * v) - problem.jac(x - h * v)) / (2 * h)
    assert problem.jac(x) @ v == pytest.approx(slope, rel=1e-6)
    assert np.linalg.norm(product - change) <= 1e-6 * np.linalg.norm(change)


@pytest.mark.parametrize("grading", [1, 2], ids=["uniform", "graded"])
@pytest.mark.parametrize("problem_class", [optimal_control.OptimalControl, permeability.Permeability])
def test_work_is_independent_of_the_mesh(problem_class, grading):
    (_, coarse), (_, fine) = (solve(problem_class, side, grading) for side in (COARSE, FINE))
    assert fine.x.size >= 100 * coarse.x.size
    assert fine.nit <= 1.5 * coarse.nit
    assert fine.nhessp <= 1.5 * coarse.nhessp


@pytest.mark.parametrize("grading", [1, 2], ids=["uniform", "graded"])
def test_the_control_converges_at_second_order(grading):
    sides = np.array([30, 60, FINE])
    runs = [solve(optimal_control.OptimalControl, side, grading) for side in sides]
    errors = [problem.error(result.x) for problem, result in runs]
    orders = -np.diff(np.log(errors)) / np.diff(np.log(sides - 1))
    assert orders == pytest.approx([2, 2], abs=0.15)


def test_both_lenses_are_recovered():
    problem, result = solve(permeability.Permeability, FINE, 1)
    assert result.fun < problem.fun(problem.exact)
    assert problem.exact[result.x.argmax()] > problem.exact.max() / 2
    assert problem.exact[result.x.argmin()] < problem.exact.min() / 2


def test_the_beam_leaves_its_saddle_for_eulers_buckled_shape():
    beam = buckling.build(600)
    assert abs(beam.jac(beam.x0)).max() < 1e-13
    assert np.linalg.eigvalsh(beam.hess(beam.x0).toarray())[0] < -1e-5
    result = minimize(
        beam.fun, beam.x0, jac=beam.jac, hess=beam.hess, metric=beam.metric,
        linear_solver="amg", near_nullspace=beam.rigid_modes,
    )  # fmt: skip
    assert result.success, result.message
    assert np.linalg.eigvalsh(beam.hess(result.x).toarray())[0] > 1e-6
    # Beam theory: the compression beyond Euler's critical strain goes into a raised cosine.
    critical = (np.pi * buckling.THICKNESS / buckling.LENGTH) ** 2 / 3
    deflection = 2 * buckling.LENGTH / np.pi * np.sqrt(buckling.COMPRESSION - critical)
    assert abs(result.x[1::2]).max() == pytest.approx(deflection, rel=0.05)


def test_rigid_modes_save_multigrid_work():
    beam = buckling.build(2000)
    given = {"jac": beam.jac, "hess": beam.hess, "metric": beam.metric, "linear_solver": "amg"}
    helped = minimize(beam.fun, beam.x0, **given, near_nullspace=beam.rigid_modes)
    assert helped.success
    assert helped.nhessp < minimize(beam.fun, beam.x0, **given).nhessp / 2


def test_rigid_modes_cost_no_energy_away_from_the_clamps():
    beam = buckling.build(600)
    beam.straight = np.zeros_like(beam.straight)
    forces = beam.hess(np.zeros_like(beam.x0)) @ beam.rigid_modes
    inside = abs(beam.basis.doflocs[0, beam.free] - buckling.LENGTH / 2) < buckling.LENGTH / 2 - 1
    assert np.linalg.matrix_rank(beam.rigid_modes) == 3
    assert abs(forces[inside]).max() < 1e-11


def test_a_limited_control_is_the_projection_of_its_adjoint_on_any_mesh():
    results = []
    for side in (COARSE, FINE):
        p, limits = limited_control.Heating(side**2), limited_control.LIMITS
        result = minimize(p.fun, p.x0, jac=p.jac, hessp=p.hessp, metric=p.metric, bounds=limits)
        unlimited = result.x - result.jac / (limited_control.ALPHA * p.metric.diagonal())
        assert result.success and set(result.active_mask) == {-1, 0, 1}
        assert result.x == pytest.approx(np.clip(unlimited, limits.lb, limits.ub), abs=1e-4)
        results.append(result)
    assert results[1].nit <= 2 * results[0].nit and results[1].nhessp <= 2 * results[0].nhessp
