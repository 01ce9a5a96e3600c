"""PDE solves on a hIPPYlib model, against its own Newton-CG: `python -m benchmarks.inversion [CELLS...]`.

Both start at the prior's mean. Ours is stopped by hIPPYlib's gradient test, at the norm that hIPPYlib asks
for or at the one that it ends with, if that is larger. A second run of ours goes by its own default test.
With `--variances`, it compares the two posteriors at the answer instead.
"""

import statistics
import sys
from typing import NamedTuple

import hippylib
import numpy as np

from examples.inversion_hippylib import Reduced, conductivity_model, fill
from sparse_mnewton import covariance, minimize
from sparse_mnewton._tools.scaling.report import markdown

SEEDS = range(4)
RANK, OVERSAMPLING, CHECKED = 50, 20, 25
SAME_COST = 1e-6  # relative. A run that ends higher than this above the least has not solved the problem.


class Outcome(NamedTuple):
    solves: int  # forward, adjoint and incremental
    cost: float


def solves(model: hippylib.Model) -> int:
    return sum(model.problem.n_calls.values())


def gradient_norm(model: hippylib.Model, g: np.ndarray) -> float:
    """hIPPYlib's: under the inverse of the mass matrix."""
    gradient, riesz = (model.generate_vector(hippylib.PARAMETER) for _ in range(2))
    model.prior.Msolver.solve(riesz, fill(gradient, g))
    return gradient.inner(riesz) ** 0.5


def theirs(model: hippylib.Model) -> tuple[Outcome, float]:
    """With the gradient norm at which to stop ours."""
    settings = hippylib.ReducedSpaceNewtonCG_ParameterList()
    settings["print_level"], settings["max_iter"] = -1, 100
    solver, before = hippylib.ReducedSpaceNewtonCG(model, settings), solves(model)
    end = solver.solve([None, model.prior.mean.copy(), None])[hippylib.PARAMETER]
    outcome = Outcome(solves(model) - before, solver.final_cost)
    first, last = (gradient_norm(model, Reduced(model).jac(m.get_local())) for m in (model.prior.mean, end))
    return outcome, max(settings["rel_tolerance"] * first, last)


def ours(model: hippylib.Model, target: float) -> tuple[Outcome, Outcome]:
    """One default run, at its first gradient that is within the target, and at its end."""
    arguments, before = Reduced(model).arguments(), solves(model)
    gradient, passed = arguments["jac"], list[Outcome]()

    def jac(m: np.ndarray) -> np.ndarray:
        g = gradient(m)
        if not passed and gradient_norm(model, g) <= target:
            passed.append(Outcome(solves(model) - before, arguments["fun"](m)))
        return g

    arguments["jac"] = jac
    result = minimize(**arguments)
    end = Outcome(solves(model) - before, result.fun)
    return (passed or [end])[0], end


def variances(cells: int, seed: int) -> tuple[float, ...]:
    """hIPPYlib's PDE solves and ours, the largest difference of the variances, and the error of each.

    hIPPYlib takes its tutorial's rank and oversampling, and the prior's exact variances. The errors are
    against solves by CG, at some of the nodes. It runs on one rank, since hIPPYlib's exact variances hang
    on two.
    """
    reduced = Reduced(model := conductivity_model(cells, seed))
    arguments, prior = reduced.arguments(), model.prior
    x = minimize(**arguments).x
    reduced.solve(x, adjoint=True)
    model.setPointForHessianEvaluations(reduced.x, gauss_newton_approx=False)
    probes, before = hippylib.MultiVector(reduced.x[hippylib.PARAMETER], RANK + OVERSAMPLING), solves(model)
    hippylib.parRandom.normal(1.0, probes)
    misfit = hippylib.ReducedHessian(model, misfit_only=True)
    pairs = hippylib.doublePassG(misfit, prior.R, prior.Rsolver, probes, RANK)
    peer = hippylib.GaussianLRPosterior(prior, *pairs).pointwise_variance(method="Exact")[0].get_local()
    their_solves, before = solves(model) - before, solves(model)

    del arguments["x0"]
    found = (C := covariance(x=x, **arguments)).diagonal()
    our_solves, nodes = solves(model) - before, np.linspace(0, x.size - 1, CHECKED, dtype=int)
    exact = np.array([(C @ np.eye(1, x.size, i)[0])[i] for i in nodes])
    ratios = found / peer, peer[nodes] / exact, found[nodes] / exact
    return their_solves, our_solves, *(abs(each - 1).max() for each in ratios)


def print_variances(sizes: list[int]) -> None:
    titles = ["parameters", "seed", "hIPPYlib", "ours", "difference", "its error", "our error"]
    print(markdown([titles, *([(n + 1) ** 2, seed, *variances(n, seed)] for n in sizes for seed in (0, 1))]))


def main(sizes: list[int], seeds: range = SEEDS) -> None:
    print("| parameters | seed | hIPPYlib | ours, to its test | ours, to our test |\n|---|---|---|---|---|")
    ratios = []
    for cells in sizes:
        for seed in seeds:
            model = conductivity_model(cells, seed)
            peer, target = theirs(model)
            outcomes = peer, *ours(model, target)
            bound = (1 + SAME_COST) * min(outcome.cost for outcome in outcomes)
            counts = [f"{each.solves}{'' if each.cost <= bound else ', unsolved'}" for each in outcomes]
            print(f"| {(cells + 1) ** 2:,} | {seed} | {' | '.join(counts)} |", flush=True)
            ratios.append([each.solves / peer.solves for each in outcomes])
    means = (f"{statistics.geometric_mean(column):.2f}" for column in zip(*ratios, strict=True))
    print(f"| over hIPPYlib's | | {' | '.join(means)} |")


if __name__ == "__main__":
    meshes = [int(cells) for cells in sys.argv[1:] if cells != "--variances"] or [32, 64]
    (print_variances if "--variances" in sys.argv else main)(meshes)
