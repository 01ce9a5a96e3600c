"""The yardstick's tables. Problems that are set aside appear in the means only."""

import math
from statistics import geometric_mean
from typing import Any

from sparse_mnewton._tools.scaling.report import markdown

from ..records import Heat, Record, winner
from .course import COMPARISONS, Case, Comparison

Results = dict[Case, Heat]

_COUNTS = {
    "nit": "steps",
    "nhev": "Hessians",
    "factorisations": "factorisations",
    "failed": "failed",
    "products": "products",
    "njev": "gradients",
    "pde_solves": "PDE solves",
}


def ratio(heat: Heat, comparison: Comparison) -> float | None:
    """Our cost over the best rival's, or None if none finished. A failure of ours is charged its cap."""
    ours, solved = heat[comparison.ours], [heat[name] for name in comparison.rivals if _solved(heat, name)]
    if not solved:
        return None
    slowdown = (ours.seconds if ours.solved else ours.cap) / min(rival.seconds for rival in solved)
    if comparison.cost == "seconds" or not ours.solved:
        return slowdown
    return ours.counts[comparison.cost] / min(rival.counts[comparison.cost] for rival in solved)


def summary(results: Results) -> str:
    rows: list[list[Any]] = [
        ["our cost over the rival's", "part", "problems", "mean", "worst", "wins", "only they", "only we"]
    ]
    for comparison in COMPARISONS:
        for part, aside in (("working", False), ("set aside", True)):
            heats = [
                heat
                for case, heat in results.items()
                if case.set_aside == aside
                and case.suite == comparison.suite
                and set(comparison.rivals) & set(heat)
            ]
            ratios = [ratio(heat, comparison) for heat in heats]
            if known := [each for each in ratios if each is not None]:
                ends = [
                    (heat[comparison.ours].solved, each is not None)
                    for heat, each in zip(heats, ratios, strict=True)
                ]
                figures = f"{geometric_mean(known):.2f}", f"{max(known):.1f}", sum(each < 1 for each in known)
                rows.append(
                    [
                        comparison.title,
                        part,
                        len(known),
                        *figures,
                        *map(ends.count, [(False, True), (True, False)]),
                    ]
                )
    return markdown(rows)


def details(results: Results) -> str:
    """Our counts and times on each working problem, and their geometric means by entrant."""
    rows: list[list[Any]] = [
        ["problem", "n", "entrant", *_COUNTS.values(), "solver", "seconds", "rival", "its seconds", "ratio"]
    ]
    solved: dict[tuple[str, str], list[Record]] = {}
    for case, heat in results.items():
        for name in () if case.set_aside else case.ours:
            ours = heat[name]
            comparison = next(each for each in COMPARISONS if (each.suite, each.ours) == (case.suite, name))
            rival = winner(heat, comparison.rivals)
            row = [
                case.name,
                ours.n,
                name,
                *map(ours.counts.get, _COUNTS),
                ours.message if ours.solved else None,
            ]
            rows.append([*row, str(ours), rival, rival and str(heat[rival]), ratio(heat, comparison)])
            if ours.solved:
                solved.setdefault((case.suite, name), []).append(ours)
    for (suite, name), records in solved.items():
        means = [_shifted_mean([record.counts[key] for record in records]) for key in _COUNTS]
        seconds = geometric_mean(record.seconds for record in records)
        rows.append(
            [f"{suite}, mean of {len(records)} solved", None, name, *means, None, seconds, *[None] * 3]
        )
    return markdown(rows)


def ablation_table(whole: Results, reduced: dict[str, Results]) -> str:
    """Our costs without each mechanism, over those with it. A run with the same counts keeps its time."""
    comparisons = {
        "CUTEst": COMPARISONS[:1],
        "applications": COMPARISONS[2:5],
        "PDE solves": COMPARISONS[5:6],
        "bounds": COMPARISONS[6:7],
    }
    rows: list[list[Any]] = [["without", *comparisons, "Hessians", "runs lost", "runs gained"]]
    for mechanism, results in reduced.items():
        changes: dict[str, list[float]] = {name: [] for name in (*comparisons, "Hessians")}
        ends = []
        for (case, before), after in zip(whole.items(), results.values(), strict=True):
            after = after | {
                name: before[name] for name in case.ours if after[name].counts == before[name].counts
            }
            for name, group in comparisons.items():
                pairs = [
                    (ratio(before, each), ratio(after, each)) for each in group if each.suite == case.suite
                ]
                changes[name] += [new / old for old, new in pairs if old and new]
            for old, new in ((before[name], after[name]) for name in case.ours):
                ends.append((old.solved, new.solved))
                if old.solved and new.solved and old.counts["nhev"]:
                    changes["Hessians"].append(new.counts["nhev"] / old.counts["nhev"])
        means = [f"{geometric_mean(values):.2f}" if values else None for values in changes.values()]
        rows.append([mechanism, *means, ends.count((True, False)), ends.count((False, True))])
    return markdown(rows)


def _shifted_mean(counts: list[int]) -> float:
    """A geometric mean that allows zeros."""
    return math.expm1(sum(map(math.log1p, counts)) / len(counts))


def _solved(heat: Heat, name: str) -> bool:
    return name in heat and heat[name].solved
