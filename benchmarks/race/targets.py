"""The ratios by which the race is judged."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from statistics import geometric_mean

from ..records import Heat, peers
from .course import DEFAULT, FIXED, MATRIX_FREE, PRODUCTS, Results


class AtLeast(float):
    """The ratio of a run of ours that was stopped at its cap; infinite if it failed in another way."""


def show(ratio: float) -> str:
    return "failed" if math.isinf(ratio) else f"{'>' if isinstance(ratio, AtLeast) else ''}{ratio:.2f}"


@dataclass(frozen=True)
class Target:
    """`ratio(heat)` is None where there is nothing to compare."""

    title: str
    section: str
    ratio: Callable[[Heat], float | None]
    limit: float
    mean: bool = False

    def row(self, results: Results) -> list[str]:
        """Title, value, limit, verdict and notes. A failure of ours is named, and misses the target."""
        ratios = {
            event.problem + (f" ({event.size})" if self.section == "small" else ""): ratio
            for event, heat in results.items()
            if event.section == self.section and (ratio := self.ratio(heat)) is not None
        }
        if not ratios:
            return [self.title, "–", f"≤ {self.limit:g}", "–", "not measured"]
        worst = max(ratios, key=ratios.__getitem__)
        value = geometric_mean(ratios.values()) if self.mean else ratios[worst]
        notes = [f"over {len(ratios)}", f"worst {worst}"]
        if unfinished := [name for name, ratio in ratios.items() if isinstance(ratio, AtLeast)]:
            value = AtLeast(value)
            notes.append(f"we did not finish {', '.join(unfinished)}")
        met = "yes" if value <= self.limit and not unfinished else "no"
        return [self.title, show(value), f"≤ {self.limit:g}", met, "; ".join(notes)]


def time_ratio(heat: Heat, ours: str, rivals: Collection[str]) -> float | None:
    """Our time over the best rival's. A rival that ran out of time is credited with its cap."""
    records = [heat[name] for name in rivals if name in heat]
    times = [r.seconds if r.solved else r.cap for r in records if r.solved or r.status == "time"]
    if ours not in heat or heat[ours].status == "missing" or not times:
        return None
    if heat[ours].solved:
        return heat[ours].seconds / min(times)
    if not any(record.solved for record in records):
        return None
    return AtLeast(heat[ours].cap / min(times) if heat[ours].status == "time" else math.inf)


def over_best_peer(heat: Heat) -> float | None:
    return time_ratio(heat, DEFAULT, peers(heat))


def over_best_matrix_free(heat: Heat) -> float | None:
    return time_ratio(heat, PRODUCTS, MATRIX_FREE)


def over_best_fixed(heat: Heat) -> float | None:
    return time_ratio(heat, DEFAULT, FIXED)


def over_trust_exact(heat: Heat) -> float | None:
    return time_ratio(heat, DEFAULT, ["trust-exact"])


def eigen_share(heat: Heat) -> float | None:
    timings = heat[DEFAULT].timings if DEFAULT in heat else {}
    return timings["eigen"] / timings["total"] if timings else None


TARGETS = (
    Target("defaults / best peer, geometric mean", "large", over_best_peer, 0.67, mean=True),
    Target("defaults / best peer, worst", "large", over_best_peer, 1.5),
    Target(
        "products / best matrix-free peer, geometric mean", "large", over_best_matrix_free, 0.8, mean=True
    ),
    Target('"auto" / best fixed linear_solver, worst', "large", over_best_fixed, 1.3),
    Target("eigen stage / whole solve, worst", "large", eigen_share, 0.1),
    Target("PDE-constrained: defaults / best peer, worst", "pde", over_best_peer, 0.5),
    Target("n ≤ 300: defaults / trust-exact, worst", "small", over_trust_exact, 2),
)
