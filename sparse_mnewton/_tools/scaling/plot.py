"""The log-log figure of a study."""

import math
from typing import Any

from ..._base.extras import require
from .measure import STAGES, Run


def draw(runs: list[Run], exponents: dict[str, dict[str, float]], title: str | None) -> Any:
    """A panel of stages for each setting, then panels of total time and of memory for all of them."""
    count = len(exponents) + 2
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = require("matplotlib.figure", "plot", "ScalingStudy.plot").Figure(
        figsize=(4.6 * columns, 4.5 * rows), layout="constrained"
    )
    total = figure.add_subplot(rows, columns, count - 1, title="total time", ylabel="seconds")
    memory = figure.add_subplot(rows, columns, count, title="memory", ylabel="MB", sharex=total)
    for index, (setting, fit) in enumerate(exponents.items()):
        own = [run for run in runs if run.setting == setting]
        solved = [run for run in own if run.status == "solved"]
        stages = figure.add_subplot(
            rows,
            columns,
            index + 1,
            title=f"{setting}: time by stage",
            ylabel="seconds",
            sharex=total,
            sharey=total,
        )
        _curve(stages, solved, "total", _label("total", fit["total"]), color="black")
        for stage in STAGES:
            _curve(stages, solved, stage, _label(stage.replace("_", " "), fit[stage]), linewidth=1)
        failures = "\n".join(f"size {run.size:,}: {run.status}" for run in own if run.status != "solved")
        stages.text(0.98, 0.02, failures, transform=stages.transAxes, ha="right", va="bottom", size="small")
        colour = f"C{index}"
        _curve(total, solved, "total", _label(setting, fit["total"]), color=colour)
        _curve(memory, solved, "memory", _label(f"{setting}, added", fit["memory"]), 1e6, color=colour)
        _curve(memory, solved, "peak_memory", f"{setting}, peak", 1e6, color=colour, linestyle=":")
    for axes in figure.axes:
        axes.set_xlabel("unknowns n")
        axes.grid(alpha=0.3)
        if axes.lines:
            axes.legend(
                loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2, fontsize="small", frameon=False
            )
    if title:
        figure.suptitle(title)
    return figure


def _curve(axes: Any, runs: list[Run], quantity: str, label: str, unit: float = 1, **style: Any) -> None:
    points = [(run.n, run.value(quantity) / unit) for run in runs if run.value(quantity) > 0]
    if points:
        axes.loglog(*zip(*points, strict=True), marker="o", markersize=3, label=label, **style)


def _label(name: str, exponent: float) -> str:
    return name if math.isnan(exponent) else f"{name} $\\propto n^{{{exponent:.2f}}}$"
