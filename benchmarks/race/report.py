"""The results as Markdown."""

import math
from collections.abc import Callable
from typing import Any

from sparse_mnewton._tools.scaling.measure import STAGES
from sparse_mnewton._tools.scaling.report import markdown

from ..records import Heat, peers, winner
from . import targets
from .course import ENTRANTS, MATRIX_FREE, Results
from .schedule import GALAHAD_MAX_N

_LEGEND = f"""\
Seconds to reach max|g| ≤ 1e-6·min(1, max|g₀|), evaluations included; imports and a warm-up are not.
A run that finishes is repeated (`--rounds`), and its best time counts.
PDE-constrained problems use the M⁻¹ norm, and every entrant is given the metric M.
`>t`: stopped after t seconds, a multiple of the time to beat. `stalled`: gave up short of the test.
`missing`: not installed. `–`: not entered. Where no rival finished, a ratio is an upper bound.

`scipy-matrix` is the best of SciPy's three Newton methods again, on the assembled matrix.
`tao` is TAO's `nls` as it comes; `tao-cholesky` uses CHOLMOD, and `tao-mumps` runs where that fails.
`tru` is GALAHAD's, left out above n = {GALAHAD_MAX_N}, where it is not known to run safely."""

_COLUMNS: dict[str, dict[str, Callable[[Heat], Any]]] = {
    "large": {
        "best peer": lambda heat: winner(heat, peers(heat)),
        "defaults / best": targets.over_best_peer,
        "best matrix-free": lambda heat: winner(heat, MATRIX_FREE),
        "products / best": targets.over_best_matrix_free,
        "auto / fixed": targets.over_best_fixed,
        "eigen share": targets.eigen_share,
    },
    "pde": {"best peer": lambda heat: winner(heat, peers(heat)), "defaults / best": targets.over_best_peer},
    "small": {"defaults / trust-exact": targets.over_trust_exact},
}
_TITLES = {
    "large": "Large problems",
    "pde": "PDE-constrained problems",
    "small": "Small problems, best of repeats",
}
_COUNTS = ("nit", "nfev", "njev", "nhev", "nhessp", "pde_solves")


def summary(results: Results) -> str:
    """The targets, then each section's ratios and times."""
    parts = [
        markdown(
            [["ratio", "measured", "target", "met", "notes"], *(t.row(results) for t in targets.TARGETS)]
        )
    ]
    for section, columns in _COLUMNS.items():
        heats = {event: heat for event, heat in results.items() if event.section == section}
        if heats:
            names = [name for name in ENTRANTS if any(name in heat for heat in heats.values())]
            ratios: list[list[Any]] = [["problem", "n", *columns]]
            times: list[list[Any]] = [["problem", "n", *names]]
            for event, heat in heats.items():
                label = [event.problem, next((r.n for r in heat.values() if r.n), event.size)]
                ratios.append([*label, *(_ratio(column(heat)) for column in columns.values())])
                times.append([*label, *(str(heat[name]) if name in heat else None for name in names)])
            parts += [f"## {_TITLES[section]}", markdown(ratios), markdown(times)]
    return "\n\n".join(parts)


def report(results: Results, machine: str) -> str:
    """The summary, our time by stage, and every run in full."""
    dates = sorted({record.date for heat in results.values() for record in heat.values()})
    when = (
        f"Measured in {'one run' if len(dates) == 1 else f'{len(dates)} separate runs'}: {', '.join(dates)}."
    )
    stages: list[list[Any]] = [["problem", "entrant", *STAGES, "total"]]
    runs: list[list[Any]] = [
        ["problem", "n", "entrant", "seconds", "added MB", "peak MB", "f", *_COUNTS, "note"]
    ]
    for event, heat in results.items():
        for name, r in heat.items():
            if r.timings:
                stages.append([f"{event.problem} ({r.n:,})", name, *map(r.timings.get, (*STAGES, "total"))])
            f = None if math.isnan(r.fun) else f"{r.fun:.9g}"
            note = " ".join(r.message.replace("|", "\\|").split())[:80]
            measured = [str(r), r.memory / 1e6, r.peak_memory / 1e6, f, *map(r.counts.get, _COUNTS)]
            runs.append([event.problem, r.n, name, *measured, note])
    parts = ["# The race", f"{machine} {when}", _LEGEND, summary(results)]
    return (
        "\n\n".join([*parts, "## Our seconds by stage", markdown(stages), "## Every run", markdown(runs)])
        + "\n"
    )


def _ratio(value: Any) -> Any:
    return targets.show(value) if isinstance(value, float) else value
