"""Solve generated problems whose minimisers are known, and count the wrong verdicts.

A false success is `success` at a point that is no minimiser, and a false failure the reverse. If such a
success says that its search for curvature was incomplete, it is undecided. A run that neither succeeds nor
ends at a minimiser is unsolved, and so is one that raises, whose status is then the exception. The exit
status is 1 if there is a false success or an exception.
"""

import argparse
import math
import sys
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from statistics import geometric_mean
from typing import Any

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from problems.generated import Generated, Recipe, build, draw_wide_recipe
from sparse_mnewton import minimize
from sparse_mnewton._tools.scaling.report import markdown

VERDICTS = ("solved", "false success", "undecided", "false failure", "unsolved")
_RAISED = "raised "
_MAXITER, _CALLS = 1000, 100_000  # the budget of one run. Calls are those of fun, jac and the products.
_SECONDS = 20  # a safety cap, for products with a matrix, which are not calls


@dataclass(frozen=True)
class Outcome:
    recipe: Recipe
    verdict: str
    status: str
    error: float  # the distance to the nearest minimiser, in units of the unknowns' natural size
    nit: int
    calls: int


class _OutOfCalls(Exception):
    partial_result: Any


def judge(problem: Generated) -> Outcome:
    """Run `minimize` with its default test."""
    calls = 0

    def counted(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            nonlocal calls
            if (calls := calls + 1) > _CALLS:
                raise _OutOfCalls
            return function(*args)

        return call

    arguments = problem.arguments()
    for name in {"fun", "jac", "hessp", "hessp_approx"} & set(arguments):
        arguments[name] = counted(arguments[name])
    try:
        result = minimize(**arguments, maxiter=_MAXITER, max_time=_SECONDS)
        if problem.recipe.is_restart and result.success:
            arguments["x0"], calls = result.x, 0
            result = minimize(**arguments, maxiter=_MAXITER, max_time=_SECONDS)
    except _OutOfCalls as stop:
        result = stop.partial_result
    except Exception as error:
        return Outcome(problem.recipe, "unsolved", f"{_RAISED}{error!r}", math.inf, 0, max(calls, 1))
    is_right = problem.is_minimiser(result.x)
    if result.success and not is_right and result.get("curvature") == "incomplete":
        verdict = "undecided"
    elif result.success:
        verdict = "solved" if is_right else "false success"
    else:
        verdict = "false failure" if is_right else "unsolved"
    return Outcome(problem.recipe, verdict, result.status.name, problem.error(result.x), result.nit, calls)


def _judge_seed(seed: int) -> Outcome:
    return judge(build(draw_wide_recipe(seed)))


def table(outcomes: list[Outcome], by: str) -> str:
    """The counts for each value of the recipe's field `by`, and the geometric mean of the calls."""
    groups: dict[str, list[Outcome]] = {}
    for outcome in outcomes:
        groups.setdefault(str(getattr(outcome.recipe, by)), []).append(outcome)
    rows: list[list[Any]] = [[by, "runs", *VERDICTS, "calls"]]
    for name, group in [*sorted(groups.items()), ("all", outcomes)]:
        counts = Counter(outcome.verdict for outcome in group)
        calls = geometric_mean(outcome.calls for outcome in group)
        rows.append([name, len(group), *(counts[verdict] for verdict in VERDICTS), round(calls)])
    return markdown(rows)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.generated", description=__doc__)
    add = parser.add_argument
    add("--first", type=int, default=0, help="the first seed (%(default)s)")
    add("--count", type=int, default=10_000, help="of seeds (%(default)s)")
    add("--by", default="form", choices=list(Recipe.__annotations__), help="the rows (%(default)s)")
    add("--list", action="store_true", help="also print each run that was not solved")
    add("--jobs", type=int, default=1, help="runs at a time (%(default)s)")
    options = parser.parse_args(argv)
    if min(options.count, options.jobs) < 1 or options.first < 0:
        parser.error("--count and --jobs must be positive, and --first not negative")
    seeds = range(options.first, options.first + options.count)
    with ProcessPoolExecutor(options.jobs, initializer=threadpool_limits, initargs=(1,)) as pool:
        outcomes = list(tqdm(pool.map(_judge_seed, seeds), total=len(seeds), disable=None))
    for outcome in outcomes:
        if options.list and outcome.verdict != "solved":
            print(outcome)
    print(table(outcomes, options.by))
    return int(any(each.verdict == "false success" or each.status.startswith(_RAISED) for each in outcomes))


if __name__ == "__main__":
    sys.exit(main())
