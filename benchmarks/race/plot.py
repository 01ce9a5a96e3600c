"""The race as a picture: a row for each problem, a marker for each entrant."""

from pathlib import Path
from typing import Any

from sparse_mnewton._base.extras import require

from ..records import peers, winner
from .course import DEFAULT, MATRIX, MATRIX_FREE, PRODUCTS, Results

_PEERS = [name for name in (*MATRIX_FREE, *MATRIX) if name != "tru"]
_STYLES: dict[str, dict[str, Any]] = {
    DEFAULT: {"marker": "*", "markersize": 15, "color": "crimson", "zorder": 4},
    PRODUCTS: {"marker": "*", "markersize": 10, "color": "darkorange", "zorder": 3},
    **{
        name: {"marker": "o" if name in MATRIX_FREE else "s", "markersize": 6, "color": colour}
        for name, colour in zip(_PEERS, 2 * ["C0", "C2", "C4", "C9", "C5", "C7"], strict=True)
    },
}


def plot(results: Results, path: Path) -> None:
    """Times are relative to the best peer's. A hollow marker is a run that was stopped there."""
    rows = [
        (event, heat, best)
        for event, heat in results.items()
        if event.section != "small" and (best := winner(heat, peers(heat)) or winner(heat, heat))
    ]
    figure = require("matplotlib.figure", "plot", "The race").Figure(
        figsize=(10, 2.2 + 0.45 * len(rows)), layout="constrained"
    )
    axes = figure.subplots()
    for index, (name, style) in enumerate(_STYLES.items()):
        axes.plot([], [], linestyle="", label=name, **style)
        shift = 0 if name in (DEFAULT, PRODUCTS) else 0.06 * (index - 7.5)
        for y, (_, heat, best) in enumerate(rows):
            record = heat.get(name)
            if record and record.solved:
                axes.plot(record.seconds / heat[best].seconds, y + shift, **style)
            elif record and record.status == "time":
                axes.plot(record.cap / heat[best].seconds, y + shift, fillstyle="none", alpha=0.6, **style)
            elif record and name == DEFAULT:
                axes.text(0.01, y, record.status, color="crimson", transform=axes.get_yaxis_transform())
    for y in range(0, len(rows), 2):
        axes.axhspan(y - 0.5, y + 0.5, color="0.95", zorder=0)
    axes.axvline(1, color="0.3", linewidth=1)
    labels = [
        f"{e.problem}, n = {heat[best].n:,}\n{best}: {heat[best].seconds:.2g} s" for e, heat, best in rows
    ]
    axes.set_yticks(range(len(rows)), labels, size="small")
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(
        ylim=(max(1, len(rows)) - 0.5, -0.5), xlabel="time / best peer's time (hollow: stopped unfinished)"
    )
    figure.legend(loc="outside upper center", ncols=7, fontsize="small", frameon=False)
    figure.savefig(path, dpi=120)
