"""Run solvers on small CUTEst problems, and report their failures and performance profiles.

A run is solved at the first accepted point with max|g| <= 1e-6 min(1, max|g0|). A value, a gradient
or a product is one unit of the budget, and a Hessian matrix min(n, 10). Saved runs are reused.
"""

import argparse
import sys
from pathlib import Path

from tqdm import tqdm

from benchmarks.peers import BOUNDED_FIRST_ORDER, BOUNDED_NEWTON, SOLVERS, Budget

from . import s2mpj
from .collection import names
from .report import draw_profiles, failure_table
from .runner import BUDGET, SECONDS, Job, parse_solver, run_all
from .verify import disagreement

_WITH_BOUNDS = ("mnewton", "mnewton-products", *BOUNDED_NEWTON, *BOUNDED_FIRST_ORDER)
_BOUNDS_ALONE = ("tnc", "tao-bnls", "tao-bnls-hypre", "tao-bntr", "tao-tron")


def _parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cutest", description=__doc__)
    add = parser.add_argument
    add("--solvers", nargs="+", help=f"of {', '.join(SOLVERS)}; with options as in mnewton:rule=paper,seed=1")
    add("--bounds", action="store_true", help="the problems with bounds, and the solvers that take them")
    add("--problems", nargs="+", metavar="NAME")
    add("--starts", nargs="+", type=int, default=[0, 1], help="0 is the standard start; others seed a move")
    add("--jobs", type=int, default=1, help="runs at a time")
    add("--redo", action="store_true", help="run again what is already saved")
    add("--budget", type=int, default=BUDGET.work, help="units of work per run (default: %(default)s)")
    add(
        "--seconds",
        "--cpu-seconds",
        type=int,
        default=SECONDS,
        help="safety cap per run (default: %(default)s)",
    )
    add("--output", type=Path, default=Path("results/cutest"))
    add("--verify", action="store_true", help="only check the fast evaluator against S2MPJ's own")
    options = parser.parse_args(argv)
    options.problems = options.problems or names(options.bounds)
    if unknown := set(options.problems) - set(s2mpj.bounded() if options.bounds else s2mpj.unconstrained()):
        kind = "bounded" if options.bounds else "unconstrained"
        parser.error(f"not {kind} problems of S2MPJ: {' '.join(sorted(unknown))}")
    if options.bounds and (
        unfit := {parse_solver(each)[0] for each in options.solvers or ()} - set(_WITH_BOUNDS)
    ):
        parser.error(f"no bounds for {' '.join(sorted(unfit))}; choose from {' '.join(_WITH_BOUNDS)}")
    if min(options.jobs, options.budget, options.seconds) < 1 or min(options.starts) < 0:
        parser.error("--jobs, --budget and --seconds must be positive, and --starts not negative")
    try:
        for label in options.solvers or ():
            SOLVERS[parse_solver(label)[0]].load()
    except (ValueError, ImportError) as error:
        parser.error(str(error))
    return options


def _installed(bounded: bool) -> list[str]:
    found = []
    for name in _WITH_BOUNDS if bounded else [name for name in SOLVERS if name not in _BOUNDS_ALONE]:
        try:
            SOLVERS[name].load()
            found.append(name)
        except ImportError as error:
            print(f"Leaving out {name}: {error}", file=sys.stderr)
    return found


def _verify(problems: list[str], starts: list[int]) -> int:
    errors = {
        (name, start): disagreement(name, start) for name in tqdm(problems, disable=None) for start in starts
    }
    wrong = {case: error for case, error in errors.items() if not error < 1e-9}
    print(f"Largest relative difference in f, g and H at {len(errors)} points: {max(errors.values()):.1e}")
    for (name, start), error in wrong.items():
        print(f"{name}, start {start}: {error:.1e}")
    return int(bool(wrong))


def main(argv: list[str] | None = None) -> int:
    options = _parse(argv)
    if options.verify:
        return _verify(options.problems, options.starts)
    solvers = options.solvers or _installed(options.bounds)
    jobs = [
        Job(solver, name, start)
        for solver in solvers
        for start in options.starts
        for name in options.problems
    ]
    budget = Budget(work=options.budget)
    results = run_all(
        jobs, options.output, budget=budget, seconds=options.seconds, workers=options.jobs, redo=options.redo
    )
    for start in options.starts:
        part = {job: record for job, record in results.items() if job.start == start}
        title = f"Moved start, seed {start}" if start else "Standard start"
        figure = options.output / f"profiles-{'bounds-' * options.bounds}{start}.png"
        draw_profiles(part, title, figure)
        print(f"## {title}\n\n{failure_table(part)}\n\nProfiles: {figure}\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())
