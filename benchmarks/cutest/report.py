"""The failure table and the performance profiles, for one start."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sparse_mnewton._base.types import Vector

from .runner import Results

KINDS = ("budget", "stalled", "non-finite", "error", "time", "crash")


def _solvers(results: Results) -> list[str]:
    return list(dict.fromkeys(job.solver for job in results))


def failure_table(results: Results) -> str:
    """A Markdown table of failures by kind, then the problems' names."""
    problems = {job.problem for job in results}
    unsolved = problems - {job.problem for job, record in results.items() if record["status"] == "solved"}
    table = [f"| solver | failed of {len(problems)} | {' | '.join(KINDS)} |", "|---" * (len(KINDS) + 2) + "|"]
    details = [f"Solved by none ({len(unsolved)}, marked * below): {' '.join(sorted(unsolved))}", ""]
    for solver in _solvers(results):
        status = {job.problem: record["status"] for job, record in results.items() if job.solver == solver}
        failed = {
            kind: [name + "*" * (name in unsolved) for name in status if status[name] == kind]
            for kind in KINDS
        }
        counts = [len(names) for names in failed.values()]
        table.append(f"| {solver} | {sum(counts)} | {' | '.join(map(str, counts))} |")
        details += [f"- {solver}, {kind}: {' '.join(names)}" for kind, names in failed.items() if names]
    return "\n".join([*table, "", *details])


def ratios(results: Results, measure: str) -> dict[str, Vector]:
    """Each solver's cost over the least cost on each problem; infinite where it failed."""
    solvers, problems = _solvers(results), sorted({job.problem for job in results})
    cost = np.full((len(solvers), len(problems)), np.inf)
    for job, record in results.items():
        if record["status"] == "solved":
            cost[solvers.index(job.solver), problems.index(job.problem)] = max(record[measure], 1)
    best = cost.min(axis=0)
    return dict(zip(solvers, cost / np.where(np.isfinite(best), best, 1), strict=True))


def draw_profiles(results: Results, title: str, path: Path) -> None:
    """Draw Dolan and Moré's performance profiles, for work and for accepted steps."""
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    factors = np.logspace(0, 10, 400, base=2)
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (measure, label) in zip(panels, {"work": "work", "nit": "steps"}.items(), strict=True):
        for index, (solver, ratio) in enumerate(ratios(results, measure).items()):
            share = (ratio <= factors[:, None]).mean(axis=1)
            width = 2.5 if solver.startswith("mnewton") else 1.1
            axes.step(factors, share, where="post", label=solver, lw=width, ls="-" if index < 10 else "--")
        axes.set_xscale("log", base=2)
        axes.set(xlabel=f"{label}, as a multiple of the best solver's", xlim=(1, factors[-1]), ylim=(0, 1))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("share of problems solved")
    panels[1].legend(loc="lower right", ncols=2, fontsize="small")
    figure.suptitle(title)
    figure.savefig(path, dpi=110)
