"""The results of a study: table, CSV file and fitted exponents."""

import csv
import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from .measure import STAGES, Run
from .plot import draw

_TIMES = ("total", *STAGES)
_BYTES = ("memory", "peak_memory")
_DETAILS = ("nit", "nfev", "nhessp", "linear_solver")


@dataclass(repr=False)
class ScalingStudy:
    """What `scaling_study` measured. Printing it shows `table`.

    Attributes
    ----------
    runs : list
        A record for each size and setting, with these attributes:

        - ``setting``, ``size``: what was asked for. ``n``: the number of unknowns.
        - ``status``: "solved", "unsolved" (`minimize` returned without success), "error" (an
          exception), "crashed", "timeout" or "memory". ``message`` gives the reason.
        - ``peak_memory``: the most resident bytes that the process held during the solve.
          ``memory``: how many of them the solve added. Both are NaN except on Linux.
        - ``timings``, ``fun``, ``nit``, ``nfev``, ``nhessp``, ``linear_solver``: from the result.
    """

    runs: list[Run]

    def exponents(self, min_n: float | None = None) -> dict[str, dict[str, float]]:
        """Fit c·nᵖ to the solved runs by least squares on the logarithms.

        Parameters
        ----------
        min_n : float, optional
            The fewest unknowns to include. Fixed costs rule small problems, so by default the fit
            covers each setting's top two decades, and at least its two largest sizes.

        Returns
        -------
        dict
            ``exponents()[setting][quantity]`` is p, for "total", each stage of ``timings`` and
            "memory". It is NaN where fewer than two sizes have a positive value.
        """
        fits = {}
        for setting in dict.fromkeys(run.setting for run in self.runs):
            solved = [(run.n, run) for run in self.runs if run.setting == setting and run.status == "solved"]
            sizes = sorted({n for n, _ in solved if n}) or [0]
            least = min(sizes[-1] / 110, sizes[-2:][0]) if min_n is None else min_n  # grids round n
            fits[setting] = {
                quantity: _slope([(n, run.value(quantity)) for n, run in solved if n and n >= least])
                for quantity in (*_TIMES, "memory")
            }
        return fits

    def table(self) -> str:
        """Return the runs and the exponents as Markdown tables, with the reason for each failure."""
        header = ["setting", "size", "n", "status", *_DETAILS, *(f"{key} s" for key in _TIMES)]
        runs: list[list[Any]] = [[*header, "added MB", "peak MB"]]
        for run in self.runs:
            details = [getattr(run, key) for key in ("setting", "size", "n", "status", *_DETAILS)]
            runs.append([*details, *map(run.value, _TIMES), *(run.value(key) / 1e6 for key in _BYTES)])
        fits: list[list[Any]] = [["exponent of n", *_TIMES, "added memory"]]
        for setting, fit in self.exponents().items():
            fits.append([setting, *(None if math.isnan(p) else f"{p:.2f}" for p in fit.values())])
        failures = [f"- {r.setting}, size {r.size:,}: {r.message}" for r in self.runs if r.status != "solved"]
        return "\n\n".join(filter(None, [markdown(runs), markdown(fits), "\n".join(failures)]))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each run, in seconds and bytes. What was not measured is left empty."""
        labels = ("setting", "size", "n", "status", "message", "fun", *_DETAILS, *_BYTES)
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow([*labels, *_TIMES])
            for run in self.runs:
                row = [*(getattr(run, key) for key in labels), *map(run.value, _TIMES)]
                writer.writerow([None if _missing(value) else value for value in row])

    def plot(self, path: str | os.PathLike[str] | None = None, *, title: str | None = None) -> Any:
        """Draw time by stage for each setting, then total time and memory for all, on log-log axes.

        Parameters
        ----------
        path : path, optional
            Where to save the figure.
        title : str, optional
            A heading for the figure.

        Returns
        -------
        matplotlib.figure.Figure
            A figure that pyplot does not manage, so no display is needed.
        """
        figure = draw(self.runs, self.exponents(), title)
        if path is not None:
            figure.savefig(path, dpi=130)
        return figure

    def __repr__(self) -> str:
        return self.table()


def _slope(points: list[tuple[int, float]]) -> float:
    positive = [(n, value) for n, value in points if value > 0]
    if len({n for n, _ in positive}) < 2:
        return math.nan
    log_n, log_value = np.log(positive).T
    return float(np.polyfit(log_n, log_value, 1)[0])


def markdown(rows: list[list[Any]]) -> str:
    """An aligned table whose first row is the header."""
    cells = [[_cell(value) for value in row] for row in rows]
    first, *others = (max(3, *map(len, column)) for column in zip(*cells, strict=True))
    cells.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in others)])
    lines = (" | ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]) for row in cells)
    return "\n".join(f"| {line} |" for line in lines)


def _cell(value: Any) -> str:
    if _missing(value):
        return "–"
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 100 else f"{value:,.0f}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))
