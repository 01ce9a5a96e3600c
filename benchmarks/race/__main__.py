"""Race sparse_mnewton against its peers, and write race.md, race.png and race.json.

A run replaces the stored records of the chosen problems and solvers and keeps the others,
so `--solvers ours` races a changed solver against the stored peers.
"""

import argparse
import os
import platform
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy

from ..records import Store
from .course import ENTRANTS, OURS, course
from .plot import plot
from .report import report, summary
from .schedule import Limits, run_event


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.race", description=__doc__)
    problems, sections = list(dict.fromkeys(event.problem for event in course())), ["large", "pde", "small"]
    add = parser.add_argument
    add("--sections", nargs="+", choices=sections, default=sections)
    add("--problems", nargs="+", choices=problems, default=problems, metavar="NAME", help=" ".join(problems))
    add("--solvers", nargs="*", choices=["ours", *ENTRANTS], default=ENTRANTS, metavar="NAME",
        help=f"none (only report), ours, or any of: {' '.join(ENTRANTS)}")  # fmt: skip
    add("--scale", type=float, default=1.0, help="multiplies the sizes")
    add("--seed", type=int, default=0, help="moves the starts and the constants; 0 leaves them")
    add("--threads", type=int, help="for BLAS, OpenMP and numba, in every run (default: as inherited)")
    add("--factor", type=float, default=Limits.factor, help="a run's cap over the time to beat (%(default)s)")
    add(
        "--rounds",
        type=int,
        default=Limits.rounds,
        help="for runs that finish; the best counts (%(default)s)",
    )
    add("--max-time", type=float, default=Limits.seconds, help="the longest cap, in seconds (%(default)s)")
    add("--max-memory", type=float, default=Limits.memory / 1e9, help="GB for each run (%(default)s)")
    add("--output", type=Path, default=Path("results/race"), help="folder for the files (%(default)s)")
    options = parser.parse_args(argv)
    if options.factor < 1:
        parser.error("--factor below 1 could stop the winner")
    return options


def main(argv: list[str] | None = None) -> None:
    options = parse(argv)
    if options.threads:
        for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
            os.environ[f"{library}_NUM_THREADS"] = str(options.threads)
    threads = int(os.environ.get("OMP_NUM_THREADS") or os.cpu_count() or 1)
    entrants = {*options.solvers, *(OURS if "ours" in options.solvers else ())} - {"ours"}
    limits = Limits(options.factor, options.max_time, options.max_memory * 1e9, options.rounds)
    options.output.mkdir(parents=True, exist_ok=True)
    store, date = Store(options.output / "race.json"), time.strftime("%Y-%m-%d %H:%M:%S")

    events = course(options.scale, options.seed)
    for event in events:
        if event.section in options.sections and event.problem in options.problems:
            heat = store.read(event.key(threads))
            for name in run_event(event, entrants, heat, limits):
                heat[name] = replace(heat[name], date=date)
                store.write(event.key(threads), heat)
                print(f"{event.problem:17} {event.size:>9,}  {name:17} {heat[name]}", flush=True)

    results = {event: heat for event in events if (heat := store.read(event.key(threads)))}
    machine = (
        f"{platform.machine()}, {os.cpu_count()} cores, threads: {threads}. "
        f"Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}."
    )
    (options.output / "race.md").write_text(report(results, machine), encoding="utf-8")
    print(f"\n{summary(results)}\n")
    plot(results, options.output / "race.png")
    print(f"Wrote race.md, race.png and race.json in {options.output}")


if __name__ == "__main__":
    main()
