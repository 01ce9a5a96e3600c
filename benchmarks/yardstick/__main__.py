"""Run our solver on the working problems, and print its counts and times beside the rivals'.

The rivals' records are kept in the output folder, and made when they are missing. The problems that are
set aside run only under --all, and are reported only as means.
"""

import argparse
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

from tqdm import tqdm

from ..records import Heat, Store
from .ablations import ABLATIONS
from .course import Case, course
from .report import ablation_table, details, summary
from .schedule import run_ours, run_rivals

_SUITES = ("cutest", "applications", "bounds")


def parse(argv: list[str] | None) -> tuple[argparse.Namespace, list[Case]]:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.yardstick", description=__doc__)
    add = parser.add_argument
    choice = parser.add_mutually_exclusive_group().add_argument
    choice(
        "--problems", nargs="+", default=["*"], metavar="PATTERN", help="working problems, such as 'pose*'"
    )
    choice("--all", action="store_true", help="run the problems that are set aside too")
    add("--suites", nargs="+", choices=_SUITES, default=_SUITES, help="all, by default")
    add("--ablate", action="store_true", help="also run without each of our mechanisms in turn")
    add("--redo", action="store_true", help="run the rivals again")
    add("--jobs", type=int, default=1, help="problems at a time (%(default)s)")
    add("--output", type=Path, default=Path("results/yardstick"), help="folder for the files (%(default)s)")
    options = parser.parse_args(argv)
    cases = [
        case for case in course() if case.suite in options.suites and (options.all or not case.set_aside)
    ]
    for pattern in options.problems:
        if not any(fnmatchcase(case.name, pattern) for case in cases):
            parser.error(f"no working problem matches {pattern!r}: {' '.join(case.name for case in cases)}")
    if options.ablate and options.all:
        parser.error("--ablate is for choosing mechanisms, which the problems that are set aside must not do")
    if options.jobs < 1:
        parser.error("--jobs must be positive")
    return options, [case for case in cases if any(fnmatchcase(case.name, each) for each in options.problems)]


def main(argv: list[str] | None = None) -> None:
    options, cases = parse(argv)
    for name in ("OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"  # for the runs' processes
    options.output.mkdir(parents=True, exist_ok=True)
    store = Store(options.output / "yardstick.json")

    ablations = list(ABLATIONS) if options.ablate else []

    def run(case: Case) -> Heat:
        heat = store.read(case.key)
        if case.without:
            return run_ours(case, heat)
        if options.redo or any(name not in heat or heat[name].status == "missing" for name in case.rivals):
            store.write(case.key, heat := run_rivals(case))
        store.write(case.key, heat := run_ours(case, heat))
        return heat

    def run_variants(case: Case) -> list[Heat]:
        """One after another, so that a drift in the machine's speed meets them all alike."""
        return [run(replace(case, without=each)) for each in (None, *ablations)]

    pool = ThreadPoolExecutor(options.jobs)
    try:
        rows = list(tqdm(pool.map(run_variants, cases), total=len(cases), disable=None))
    finally:
        pool.shutdown(cancel_futures=True)
    results, *reduced = (dict(zip(cases, column, strict=True)) for column in zip(*rows, strict=True))
    report = f"{details(results)}\n\n{summary(results)}\n"
    if ablations:
        report += f"\n{ablation_table(results, dict(zip(ablations, reduced, strict=True)))}\n"
    if missing := {name for heat in results.values() for name in heat if heat[name].status == "missing"}:
        report += f"\nNot installed, so left out: {', '.join(sorted(missing))}. Run scripts/setup-bench.\n"
    (options.output / "yardstick.md").write_text(report, encoding="utf-8")
    print(report)


if __name__ == "__main__":
    main()
