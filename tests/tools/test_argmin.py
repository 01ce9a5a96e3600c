"""The derivative of the minimiser, against closed forms, differences and Optimistix."""

import numpy as np
import pytest

from sparse_mnewton import WarmStart, from_jax, from_torch

rng = np.random.default_rng(0)
A, b, target = rng.standard_normal((12, 5)), rng.standard_normal(12), rng.standard_normal(5)


def ridge(weight):
    """The loss at the minimiser, and its derivatives in the weight and in b."""
    H = A.T @ A + weight * np.eye(5)
    x = np.linalg.solve(H, A.T @ b)
    adjoint = np.linalg.solve(H, target)
    return target @ x, -adjoint @ x, A @ adjoint


@pytest.fixture
def jax():
    jax = pytest.importorskip("jax")
    with jax.enable_x64(True):
        yield jax


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def fit(x, weight, data):
    return ((A @ x - data) ** 2).sum() / 2 + weight * (x**2).sum() / 2


@pytest.mark.parametrize("is_double", [True, False])
@pytest.mark.parametrize("how", ["eager", "jit", "jit inside"])
def test_ridge_regression_in_jax(jax, how, is_double):
    problem = from_jax(fit)

    def loss(weight, data):
        return target @ problem.argmin(np.zeros(5), (weight, data))

    with jax.enable_x64(is_double):
        both = jax.value_and_grad(jax.jit(loss) if how == "jit inside" else loss, (0, 1))
        value, gradients = (jax.jit(both) if how == "jit" else both)(0.7, jax.numpy.asarray(b))
    assert value.dtype == gradients[1].dtype == ("float64" if is_double else "float32")
    for found, exact in zip((value, *gradients), ridge(0.7), strict=True):
        assert np.asarray(found) == pytest.approx(exact, abs=1e-8 if is_double else 1e-6)


def test_vmap_jacobians_and_a_traced_start(jax):
    problem = from_jax(fit)
    slopes = jax.vmap(jax.grad(lambda w: target @ problem.argmin(w * np.ones(5), (w, b))))(
        np.array([0.5, 2.0])
    )
    assert np.allclose(slopes, [ridge(0.5)[1], ridge(2.0)[1]])
    J = jax.jacrev(lambda data: problem.argmin(np.zeros(5), (1.0, data)))(b)
    assert np.allclose(J, np.linalg.solve(A.T @ A + np.eye(5), A.T))
    assert np.allclose(jax.jit(lambda: target @ problem.argmin(np.zeros(5), (0.5, b)))(), ridge(0.5)[0])


def chain(p, given, power, xp):
    z = p["z"]
    rough = ((p["u"][1:] - p["u"][:-1]) ** power).sum()
    return (
        xp.cosh(p["u"] - given["data"]).sum() + given["weight"] * rough + abs(z - given["c"] * p["u"][3]) ** 2
    )


def chain_loss(problem, given, **options):
    p = problem.argmin({"z": 0j, "u": np.zeros(12)}, (given, 2), bounds={"u": (-0.3, 0.4)}, **options)
    return (p["u"] ** 3).sum() + p["z"].real * p["z"].imag, p


def test_trees_complex_numbers_bounds_and_a_warm_start_against_differences(jax):
    problem, warm = from_jax(lambda *given: chain(*given, jax.numpy)), WarmStart()
    given = {"weight": 0.3, "data": b, "c": 1 + 2j}
    move = {"weight": 0.5, "data": np.cos(np.arange(12)), "c": 0.3 - 1j}
    both = jax.grad(lambda given: chain_loss(problem, given, warm_start=warm), has_aux=True)
    ahead, back = (chain_loss(problem, {k: given[k] + h * move[k] for k in given})[0] for h in (1e-5, -1e-5))
    for run in (both, jax.jit(both)):
        gradient, p = run(given)
        assert (p["u"] == 0.4).any() and (abs(p["u"]) < 0.3).any()
        slope = sum(np.sum(gradient[k] * move[k]).real for k in given)
        assert slope == pytest.approx(float(ahead - back) / 2e-5, rel=1e-5)
    assert "2 runs" in repr(warm)


def test_it_agrees_with_optimistix(jax):
    optimistix, jnp = pytest.importorskip("optimistix"), jax.numpy

    def logistic(x, weights):
        return jnp.logaddexp(0, -np.sign(b) * (A @ x)).sum() + weights @ x**2

    def theirs(weights):
        return (
            target @ optimistix.minimise(logistic, optimistix.BFGS(1e-12, 1e-12), jnp.zeros(5), weights).value
        )

    problem, weights = from_jax(logistic), jnp.linspace(0.1, 1, 5)
    ours = jax.grad(lambda weights: target @ problem.argmin(np.zeros(5), weights))(weights)
    assert np.allclose(ours, jax.grad(theirs)(weights), atol=1e-7)


def test_a_large_problem_under_jit_with_its_sparse_hessian(jax):
    n, jnp = 50_000, jax.numpy
    problem = from_jax(
        lambda x, w: jnp.sum((x - 1) ** 2) / 2 + w * jnp.sum(x**2) / 2 + jnp.sum(jnp.diff(x) ** 2)
    )
    slope = jax.jit(jax.grad(lambda w: problem.argmin(jnp.zeros(n), w, hess=problem.hess).mean()))(3.0)
    assert slope == pytest.approx(-1 / 16)


@pytest.mark.parametrize("is_compiled", [False, True])
def test_failures_raise_in_jax(jax, is_compiled):
    def slope(objective, **options):
        gradient = jax.grad(lambda w: from_jax(objective).argmin(np.zeros(2), w, **options)[0])
        return float((jax.jit(gradient) if is_compiled else gradient)(1.0))

    with pytest.raises(Exception, match=r"no minimiser.*unbounded"):
        slope(lambda x, w: w * x.sum())
    with pytest.raises(Exception, match="singular"):
        slope(lambda x, w: (x.sum() - w) ** 2)
    with pytest.raises(Exception, match="differentiated twice"):
        slope(lambda x, w: once(jax)(x - w).sum())

    def hidden(w):
        return from_jax(lambda x, y: ((x - w * y) ** 2).sum()).argmin(np.zeros(2), w)[0]

    with pytest.raises(Exception, match="Pass it in args"):
        float((jax.jit(jax.grad(hidden)) if is_compiled else jax.grad(hidden))(1.0))


def once(jax):
    """cosh, with a rule that cannot be differentiated."""
    function = jax.custom_vjp(jax.numpy.cosh)
    function.defvjp(lambda x: (jax.numpy.cosh(x), x), lambda x, w: (w * jax.pure_callback(np.sinh, x, x),))
    return function


def test_a_model_that_changes_before_the_backward_pass_is_refused(jax):
    stiffness = [1.0]
    problem = from_jax(lambda x, w: stiffness[0] * (x**2).sum() - w * x.sum())
    pull_back = jax.vjp(lambda w: problem.argmin(np.zeros(2), w), 1.0)[1]
    stiffness[0] = 2.0
    with pytest.raises(RuntimeError, match="has changed"):
        pull_back(np.ones(2))


@pytest.mark.parametrize("kind", ["float64", "float32"])
def test_ridge_regression_in_pytorch_with_a_weight_in_a_closure(torch, kind):
    weight = torch.tensor(0.75, dtype=torch.float64, requires_grad=True)
    data = torch.tensor(b, dtype=getattr(torch, kind), requires_grad=True)
    problem = from_torch(lambda x, A, data: ((A @ x - data) ** 2).sum() / 2 + weight * (x**2).sum() / 2)
    (loss := torch.tensor(target) @ problem.argmin(torch.zeros(5), (A, data))).backward()
    for found, exact in zip((loss.detach(), weight.grad, data.grad), ridge(0.75), strict=True):
        assert found.numpy() == pytest.approx(exact, abs=1e-8 if kind == "float64" else 1e-6)
    with torch.no_grad():
        assert not problem.argmin(torch.zeros(5), (A, data)).requires_grad


def test_pytorchs_own_check_of_the_gradient_with_trees_and_bounds(torch):
    problem, warm = from_torch(lambda *given: chain(*given, torch)), WarmStart()
    inputs = [torch.tensor(np.array(each), requires_grad=True) for each in (0.3, b, 1 + 2j)]

    def loss(weight, data, c):
        return chain_loss(problem, {"weight": weight, "data": data, "c": c}, warm_start=warm)[0]

    assert torch.autograd.gradcheck(loss, inputs, eps=1e-4, fast_mode=True)


def test_failures_raise_in_pytorch(torch):
    w = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    bowl = from_torch(lambda x, w: torch.cosh(x - w).sum())
    with pytest.raises(RuntimeError, match="no minimiser") as caught:
        bowl.argmin(np.full(2, 9.0), w, maxiter=0)
    assert not caught.value.partial_result.success
    with pytest.raises(ValueError, match="singular"):
        from_torch(lambda x, w: (x.sum() - w) ** 2).argmin(np.zeros(2), w)[0].backward()
    with pytest.raises(ValueError, match="bounds"):
        bowl.argmin(np.zeros(2), w, bounds=(None, w / 2))
    with pytest.raises(RuntimeError, match="only once"):
        torch.autograd.grad(bowl.argmin(np.zeros(2), w)[0], w, create_graph=True)


def test_a_nested_derivative_is_an_error_and_not_zero(jax):
    def F(a):
        return from_jax(lambda x, a: ((x - a**3) ** 2).sum()).argmin(np.zeros(1), a)[0]

    for nested in (
        jax.hessian(F),
        jax.jit(jax.grad(jax.grad(F))),
        jax.grad(lambda a: jax.value_and_grad(F)(a)[0]),
    ):
        with pytest.raises(TypeError, match="only once"):
            nested(2.0)


@pytest.mark.parametrize("kind", ["abs", "norm", "quartic", "scaled"])
def test_a_residual_that_is_exactly_zero(torch, kind):
    a, weights = (
        torch.tensor([1.0, 0, 2], dtype=torch.float64, requires_grad=True),
        torch.tensor([1e8, 1, 1e-8]),
    )
    penalty = {
        "abs": lambda r: (r.abs() ** 2).sum(),
        "norm": lambda r: torch.linalg.norm(r) ** 2,
        "quartic": lambda r: (r**4).sum(),
        "scaled": lambda r: (weights * r * r).sum(),
    }[kind]
    x = from_torch(lambda x, a: penalty(x - a)).argmin(a, a)
    assert torch.autograd.grad(x.sum(), a)[0].numpy() == pytest.approx(
        1, rel=0.02 if kind == "quartic" else 1e-6
    )


def test_edits_between_the_passes(torch):
    a, low, weight = torch.tensor([1.0, 2], dtype=torch.float64, requires_grad=True), np.full(2, 2.0), [1.0]
    problem = from_torch(lambda x, a: weight[0] * ((x - a**3) ** 2).sum())
    x = problem.argmin(np.zeros(2), a, bounds=(low, None))
    low[:] = -5
    assert torch.autograd.grad(x.sum(), a)[0].numpy() == pytest.approx([0, 12])
    x, weight[0] = problem.argmin(np.array([1.0, 8]), a), 10.0
    with pytest.raises(RuntimeError, match="has changed"):
        x.sum().backward()
