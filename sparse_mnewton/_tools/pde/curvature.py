"""Second derivatives of a function of (u, m), as a map from (du, dm) to the change in its gradient."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..._base.types import EPS, ROUNDING, Vector
from .model import Blocks, Pair

PairMap: TypeAlias = Callable[[Vector, Vector], Pair]

_STEP = EPS ** (1 / 3)  # which balances rounding and truncation in a central difference
_STRAIGHT = 1e-4  # a second difference over the first, which leaves a truncation error of about its square


def from_blocks(blocks: Blocks) -> PairMap:
    uu, um, mm = blocks
    mu = None if um is None else um.T

    def product(du: Vector, dm: Vector) -> Pair:
        in_u, in_m = np.zeros_like(du), np.zeros_like(dm)
        for total, block, v in ((in_u, uu, du), (in_u, um, dm), (in_m, mu, du), (in_m, mm, dm)):
            if block is not None:
                total += block @ v
        return in_u, in_m

    return product


def from_differences(gradient: PairMap, u: Vector, m: Vector) -> PairMap:
    """Difference `gradient` in u and in m separately, because their scales may be far apart."""
    centre = gradient(u, m)

    def product(du: Vector, dm: Vector) -> Pair:
        uu, mu = _derivative(lambda x: gradient(x, m), u, du, centre)
        um, mm = _derivative(lambda x: gradient(u, x), m, dm, centre)
        return uu + um, mu + mm

    return product


def _derivative(g: Callable[[Vector], Pair], x: Vector, v: Vector, centre: Pair) -> list[Vector]:
    """Differentiate g along v by central differences.

    A small x may be near zero by chance, or small in its units. A step in proportion to it would
    drown in rounding in the first case, so it is taken only if g bends over a step of unit scale.
    """
    size, length = abs(x).max(), abs(v).max()
    if length == 0:
        return [np.zeros_like(part) for part in centre]
    for scale in (1.0, size) if 0 < size < 1 else (max(size, 1.0),):
        h = _STEP * scale / length
        with np.errstate(all="ignore"):
            samples = list(zip(g(x - h * v), centre, g(x + h * v), strict=True))
            if all(_is_straight(*sample) for sample in samples):
                break
    return [(after - before) / (2 * h) for before, _, after in samples]


def _is_straight(before: Vector, at: Vector, after: Vector) -> bool:
    bend, rise = abs(after - 2 * at + before).max(), abs(after - before).max()
    return bool(np.isfinite(rise) and bend <= _STRAIGHT * rise + ROUNDING * abs(at).max())
