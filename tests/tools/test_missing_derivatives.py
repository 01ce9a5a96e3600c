"""A derivative that JAX or PyTorch cannot see is an error, and one that is truly zero is not."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from sparse_mnewton import from_jax, from_torch, minimize

pytestmark = pytest.mark.filterwarnings("ignore:Converting a tensor", "ignore:To copy construct")


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def jax():
    return pytest.importorskip("jax")


@pytest.fixture(params=["jax", "torch"])
def package(request):
    """The array functions, the wrapper, and the operation that cuts the graph."""
    module = pytest.importorskip(request.param)
    if request.param == "jax":
        return module.numpy, from_jax, module.lax.stop_gradient
    return module, from_torch, lambda x: x.detach()


def run(derivatives, x0, **options):
    fun, jac, hessp = derivatives
    return minimize(fun, np.array(x0, dtype=float), jac=jac, hessp=hessp, **options)


def without_grad(torch, x):
    with torch.no_grad():
        return x + 0


LOSSES = {
    "`tensor`": lambda torch, x: torch.tensor([x[0], x[1]]),
    "`detach`": lambda torch, x: x.detach(),
    "`data`": lambda torch, x: x.data,
    "`item`": lambda torch, x: torch.ones(2) * x[0].item(),
    "`float`": lambda torch, x: torch.ones(2) * float(x[0]),
    "`tolist`": lambda torch, x: torch.tensor(x.tolist()),
    "`numpy`": lambda torch, x: torch.from_numpy(x.numpy(force=True)),
    "no_grad": without_grad,
}


@pytest.mark.parametrize("sound", [0, 1], ids=["whole", "part"])
@pytest.mark.parametrize("cause", LOSSES)
def test_a_lost_graph_in_torch_is_named(torch, cause, sound):
    def objective(x):
        lost = ((LOSSES[cause](torch, x) - 1) ** 2).sum()
        return lost + (x**2).sum() if sound else lost

    with pytest.raises(ValueError, match=f"gradient is not the derivative.*{cause}"):
        run(from_torch(objective), [0, 0])


@pytest.mark.parametrize("n", [2, 5000])
@pytest.mark.parametrize(
    "kind", ["flat at the start", "off at the start", "one unknown", "beside a stiff term"]
)
def test_a_lost_term_that_is_easy_to_miss(package, kind, n):
    xp, differentiate, cut = package
    objective = {
        "flat at the start": lambda x: (x**2).sum() + 3 * xp.cos(cut(x)).sum(),
        "off at the start": lambda x: ((x - 3) ** 2).sum() + (xp.clip(cut(x), min=1) ** 2).sum(),
        "one unknown": lambda x: ((x[1:] - 1) ** 2).sum() + (cut(x)[0] - 1) ** 2,
        "beside a stiff term": lambda x: 1e4 * (xp.diff(x) ** 2).sum() + (x**2).sum() - cut(x).sum(),
    }[kind]
    with pytest.raises(ValueError, match=r"gradient is not the derivative.*`(detach|stop_gradient)`"):
        run(differentiate(objective), np.zeros(n))


def torch_cosine(torch, kind):
    def backward(context, weight):
        (x,) = context.saved_tensors
        return -weight * (torch.from_numpy(np.sin(x.detach().numpy())) if kind == "numpy" else torch.sin(x))

    class Cosine(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return torch.cos(x)

    once = torch.autograd.function.once_differentiable
    Cosine.backward = staticmethod(once(backward) if kind == "once" else backward)
    return Cosine.apply


@pytest.mark.parametrize("others", [0, 0.25], ids=["alone", "among others"])
@pytest.mark.parametrize("kind", ["once", "numpy"])
def test_a_missing_second_derivative_in_torch(torch, kind, others):
    cosine = torch_cosine(torch, kind)
    derivatives = from_torch(lambda x: cosine(x).sum() + (others * (x**2).sum() if others else 0))
    with pytest.raises(ValueError, match=r"second derivative.*once_differentiable.*Leave hess and hessp out"):
        run(derivatives, [0, 0])
    remedied = minimize(derivatives.fun, np.zeros(2), jac=derivatives.jac)
    root = optimize.brentq(lambda t: 2 * others * t - np.sin(t), 1, 4)
    assert remedied.success and abs(remedied.x) == pytest.approx(root, rel=1e-5)


def test_a_sound_custom_function_in_torch(torch):
    cosine = torch_cosine(torch, "sound")
    assert abs(run(from_torch(lambda x: cosine(x).sum()), [0, 0]).x) == pytest.approx(np.pi)


def test_a_compiled_objective_in_torch(torch):
    objective = torch.compile(lambda x: (x**4).sum(), backend="eager", fullgraph=True)
    assert_allclose(from_torch(objective).jac([1.0, 2.0]), [4, 32])
    lost = torch.compile(lambda x: (x**4).sum() + x.detach().sum(), backend="eager", fullgraph=True)
    with pytest.raises(ValueError, match="gradient is not the derivative"):
        from_torch(lost).jac([1.0, 2.0])


def test_torch_holds_no_lock_while_the_objective_runs(torch):
    meeting = threading.Barrier(2, timeout=60)

    def objective(x):
        meeting.wait()
        return (torch.ones(1) / 3 * x).sum()

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(from_torch(objective).fun, np.ones((2, 1)))) == [1 / 3] * 2
    assert torch.get_default_dtype() == torch.float32


def on_host(jax, function, x):
    return jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@pytest.mark.parametrize("jit", [True, False])
def test_rules_in_jax_that_drop_a_derivative(jax, jit):
    jnp = jax.numpy
    no_tangent, no_cotangent, flat_tangent = (
        wrap(lambda x: jnp.cos(x)) for wrap in (jax.custom_jvp, jax.custom_vjp, jax.custom_jvp)
    )
    no_tangent.defjvps(lambda t, y, x: 0 * t)
    no_cotangent.defvjp(lambda x: (jnp.cos(x), None), lambda _, weight: (None,))
    flat_tangent.defjvps(lambda t, y, x: -t * jnp.sin(jax.lax.stop_gradient(x)))
    for cosine, order in (
        (no_tangent, "The gradient"),
        (no_cotangent, "The gradient"),
        (flat_tangent, "second"),
    ):
        with pytest.raises(ValueError, match=order + (".*custom_.*" if jit else "")):
            run(from_jax(lambda x, f=cosine: jnp.sum(f(x) + x**2 / 4), jit=jit), [0, 0])


def test_callbacks_in_jax(jax):
    with pytest.raises(ValueError, match="callbacks do not support"):
        run(from_jax(lambda x: on_host(jax, np.cos, x).sum()), [1, 1])
    cosine = jax.custom_vjp(jax.numpy.cos)
    cosine.defvjp(lambda x: (jax.numpy.cos(x), x), lambda x, weight: (-weight * on_host(jax, np.sin, x),))
    with pytest.raises(ValueError, match=r"cannot differentiate this objective twice.*Leave hess and hessp"):
        from_jax(lambda x: cosine(x).sum()).hessp([1.0], [1.0])


def test_harmless_cuts_pass(package):
    xp, differentiate, cut = package

    def objective(x):
        top = cut(x.max())
        return top + xp.log(xp.exp(x - top).sum()) + (x**2).sum() / 2

    result = run(differentiate(objective), np.arange(50))
    assert result.success
    assert_allclose(special.softmax(result.x) + result.x, 0, atol=1e-6)


def test_the_audit_never_convicts_a_sound_objective(package):
    """Kinks, cancellation, saturation, single precision and the domain's edge."""
    xp, differentiate, cut = package
    single = (lambda x: x.float().double()) if differentiate is from_torch else lambda x: x.astype("f4")
    terms = [
        lambda x: abs(x) ** 2,
        lambda x: abs(xp.diff(x)),
        lambda x: xp.clip(x, min=0) ** 2,
        lambda x: xp.cosh(x) - 1,
        lambda x: (1e9 + x**2) - 1e9,
        lambda x: xp.tanh(30 * x),
        lambda x: x * xp.log(x),
        lambda x: xp.sin(1e3 * x),
        lambda x: (single(x) - 1) ** 2 + x,
    ]
    rng = np.random.default_rng(0)
    points = [np.zeros(300), np.ones(300), *(10.0**k * rng.normal(size=300) for k in range(-9, 2))]
    for term in terms:
        derivatives = differentiate(lambda x, unit, term=term: term(x / unit).sum() + 0 * cut(x).sum())
        for x, unit in itertools.product(points, (1e-6, 1.0, 1e6)):
            derivatives.jac.__self__._passed.clear()
            assert derivatives.jac(unit * x, unit).shape == derivatives.hessp(unit * x, x, unit).shape


def test_zero_derivatives_that_are_true(package):
    xp, differentiate, cut = package
    assert not differentiate(lambda x: 3 * x.sum() + 0 * cut(x).sum()).hessp([1, 2], [1, 1]).any()
    assert not differentiate(lambda x: xp.floor(cut(x)).sum()).jac([1, 2]).any()
    result = run(differentiate(lambda x: ((x[:2] - 1) ** 2).sum()), [0, 0, 7])
    assert result.success and result.x == pytest.approx([1, 1, 7])


def test_an_objective_without_cuts_is_audited_once(torch):
    calls = []
    jac = from_torch(lambda x: calls.append(1) or (x**4 + torch.ones_like(x) * (x > 0)).sum()).jac
    jac([1.0])
    calls.clear()
    assert jac([2.0]) == 32 and len(calls) == 1


def test_jax_trusts_its_own_rules(jax):
    derivatives = from_jax(lambda x: (jax.nn.relu(x) ** 2 + jax.numpy.logaddexp(x, 0)).sum())
    assert_allclose(derivatives.jac([1.0]), 2 + special.expit(1))
    assert not derivatives.jac.__self__._backend.cuts


def test_the_check_can_be_turned_off(package):
    _, differentiate, cut = package
    assert differentiate(lambda x: (x * cut(x)).sum(), check=False).jac([3.0]) == 3


def test_the_check_keeps_within_the_bounds_and_still_convicts():
    torch, seen = pytest.importorskip("torch"), []

    def objective(x, lost):
        seen.append(x.detach().numpy().copy())
        return torch.sum((x - 2) ** 2) + torch.sum((x.detach() if lost else x) ** 3)

    bounds, (fun, jac, hessp) = [(0, 0.5), (0.2, 0.2), (0.3, 0.31)], from_torch(objective)
    assert minimize(fun, [1, 1, 1], (False,), jac=jac, hessp=hessp, bounds=bounds).x.tolist() == [
        0.5,
        0.2,
        0.31,
    ]
    fun, jac, _ = from_torch(objective)
    with pytest.raises(ValueError, match="detach"):
        minimize(fun, [1, 1, 1], (True,), jac=jac, bounds=bounds)
    assert np.array_equal(np.clip(seen, *np.transpose(bounds)), seen)
