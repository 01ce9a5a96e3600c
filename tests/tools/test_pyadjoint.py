"""`from_pyadjoint` on pyadjoint's own tape, with a PDE as one block. tests/mpi adds dolfin-adjoint."""

import numpy as np
import pytest
from scipy import optimize
from scipy.sparse.linalg import spsolve
from support import tridiagonal

from sparse_mnewton import check_derivatives, from_pyadjoint

pyadjoint = pytest.importorskip("pyadjoint")
AdjFloat, Control, ReducedFunctional = pyadjoint.AdjFloat, pyadjoint.Control, pyadjoint.ReducedFunctional

N = 30
K, WEIGHTS = (tridiagonal(N) * (N + 1) ** 2).tocsc(), np.linspace(1, 50, N)
TARGET = np.sin(np.pi * np.arange(1, N + 1) / (N + 1))


@pytest.fixture(autouse=True)
def tape():
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        yield
        pyadjoint.pause_annotation()


class Field(pyadjoint.OverloadedType):
    """Nodal values, whose Riesz map divides by the weights."""

    def __init__(self, values):
        super().__init__()
        self.values = np.array(values, dtype=float)

    def _ad_copy(self):
        return Field(self.values)

    _ad_create_checkpoint = _ad_copy

    def _ad_restore_at_checkpoint(self, checkpoint):
        return checkpoint

    def _ad_init_zero(self, dual=False):
        return Field(np.zeros(N))

    def _ad_convert_riesz(self, value, riesz_map=None):
        riesz_map.append(1)
        return Field(value.values / WEIGHTS)

    @staticmethod
    def _ad_to_list(field):
        return field.values.tolist()

    @staticmethod
    def _ad_assign_numpy(field, values, offset):
        field.values[:] = values[offset : offset + N]
        return field, offset + N


def misfit(m):
    return np.sum((spsolve(K, m) - TARGET) ** 2) / 2 + 1e-5 * WEIGHTS @ m**2 / 2


def slope(m):
    return spsolve(K, spsolve(K, m) - TARGET) + 1e-5 * WEIGHTS * m


class Misfit(pyadjoint.Block):
    """It solves −u″ = m. It has no second derivative."""

    def recompute_component(self, inputs, *_):
        return AdjFloat(misfit(inputs[0].values))

    def evaluate_adj_component(self, inputs, adj_inputs, *_):
        return adj_inputs[0] * slope(inputs[0].values)


def taped(m):
    block, J = Misfit(), AdjFloat(misfit(m.values))
    block.add_dependency(m)
    block.add_output(J.block_variable)
    pyadjoint.get_working_tape().add_block(block)
    return J


def test_a_pde_with_bounds_and_a_riesz_map_that_only_pyadjoint_can_apply():
    m, uses = Field(np.zeros(N)), []
    functional = ReducedFunctional(taped(m), Control(m, riesz_map=uses))
    result = from_pyadjoint(functional, bounds=(0, Field(np.full(N, 9.0)))).minimize()
    A = np.vstack([np.linalg.inv(K.toarray()), np.diag(np.sqrt(1e-5 * WEIGHTS))])
    exact = optimize.lsq_linear(A, np.r_[TARGET, np.zeros(N)], (0, 9), method="bvls").x
    assert result.success and result.x.values == pytest.approx(exact, rel=1e-5) and exact.max() == 9
    assert (
        uses
        and not m.values.any()
        and functional.controls[0].tape_value().values == pytest.approx(exact, rel=1e-5)
    )


def rosenbrock(**options):
    a, b = AdjFloat(-1.2), AdjFloat(1.0)
    J = 100 * (b - a * a) * (b - a * a) + (1 - a) * (1 - a)
    return ReducedFunctional(J, [Control(a), Control(b)], **options)


@pytest.mark.parametrize("scale", [1, 3])
def test_derivatives_are_at_the_point_that_they_are_given(scale):
    functional = rosenbrock(scale=scale)
    problem, x, v = from_pyadjoint(functional), np.array([0.3, 0.7]), np.array([1.0, 2.0])
    problem.fun(x + 1)
    assert problem.hessp(x, v) == pytest.approx(scale * optimize.rosen_hess_prod(x, v))
    functional([AdjFloat(5.0), AdjFloat(5.0)])
    assert problem.hessp(x, v) == pytest.approx(scale * optimize.rosen_hess_prod(x, v))
    assert problem.jac(2 * x) == pytest.approx(scale * optimize.rosen_der(2 * x))
    assert check_derivatives(problem.fun, x, jac=problem.jac, hessp=problem.hessp)


def test_several_controls():
    blocks = pyadjoint.get_working_tape().get_blocks()
    problem, before = from_pyadjoint(rosenbrock()), len(blocks)
    result = problem.minimize()
    assert len(blocks) == before
    assert result.success and result.x == pytest.approx([1, 1]) and isinstance(result.x[0], AdjFloat)
    assert problem.minimize(bounds=[(None, 0.5), None]).x == pytest.approx([0.5, 0.25])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(0, 1)] * 3}, "one for each of the 2 controls"),
        ({"bounds": (np.zeros(3), 1)}, "Control 0 has 1 entries, but its bound 3"),
        ({"bounds": (2, 1)}, "lower bound is above"),
        ({"riesz_map": "H2"}, "Unknown riesz_map"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        from_pyadjoint(rosenbrock(), **options)
    with pytest.raises(TypeError, match="must be a ReducedFunctional"):
        from_pyadjoint(len)


def test_options_that_leave_numbers_alone():
    assert from_pyadjoint(rosenbrock(derivative_components=(1,))).minimize().x == pytest.approx([-1.2, 1.44])
    problem = from_pyadjoint(rosenbrock(), bounds=(None, 0.5), riesz_map="H1")
    assert problem.minimize(x0=problem.x0, bounds=problem.bounds).x == pytest.approx([0.5, 0.25])


@pytest.mark.parametrize("model", [lambda a: a - 2 * a**0.5, lambda a: a + 1 / a])
def test_a_trial_outside_the_domain(model):
    a = AdjFloat(9.0)
    functional = ReducedFunctional(model(a), Control(a))
    assert from_pyadjoint(functional, bounds=(0, None)).minimize().x == pytest.approx(1)


def test_a_tape_with_checkpointing_is_solved_from_its_gradient():
    from checkpoint_schedules import SingleMemoryStorageSchedule

    tape = pyadjoint.get_working_tape()
    tape.enable_checkpointing(SingleMemoryStorageSchedule())
    y = rate = AdjFloat(1.0)
    for _ in tape.timestepper(iter(range(3))):
        y = y * rate
    result = from_pyadjoint(ReducedFunctional((y - 16) ** 2, Control(rate))).minimize()
    assert result.success and result.x == pytest.approx(2)


class PetscError(RuntimeError):
    ierr = 91


@pytest.mark.parametrize(
    "error", [PetscError(), RuntimeError("Solution failed to converge in 50 iterations")]
)
def test_a_state_solve_that_fails_shortens_the_step(error, monkeypatch):
    m, failures, replay = Field(np.zeros(N)), [], Misfit.recompute_component
    functional = ReducedFunctional(taped(m), Control(m))

    def fragile(self, inputs, *others):
        if inputs[0].values.any() and not failures:
            failures.append(error)
            raise error
        return replay(self, inputs, *others)

    monkeypatch.setattr(Misfit, "recompute_component", fragile)
    assert from_pyadjoint(functional).minimize().success and failures
