"""The choices that make up one generated problem, and which of them go together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .families import FAMILIES
from .structured import KINDS

_STRUCTURED, _RESTARTED = 0.25, 0.1  # These shares of a wide draw are structured, and are restarts.


@dataclass(frozen=True)
class Recipe:
    """`compose` says what each choice means."""

    seed: int
    family: str
    n: int
    coupling: str
    units: str
    offset: float  # of x, in the unknowns' own units
    f_offset: float  # in units of one term
    f_scale: float
    bounds: str
    start: str
    is_single: bool  # whether the functions compute in single precision
    form: str  # of the Hessian
    extra: str  # "precond", "precond(x, shift)", "metric" or "none"
    is_restart: bool = False  # whether the run that is judged starts at the answer of another


def draw_wide_recipe(seed: int) -> Recipe:
    """A recipe of `draw_recipe`, or one of a structured kind in its units, and at times as a restart."""
    rng = np.random.default_rng([2, seed])
    recipe = replace(draw_recipe(seed), is_restart=rng.random() < _RESTARTED)
    if rng.random() >= _STRUCTURED:
        return recipe
    return replace(
        recipe,
        family=str(rng.choice(list(KINDS))),
        coupling="its own",
        bounds="its own",
        start="its own",
        offset=recipe.offset if recipe.offset <= 1e3 else 0.0,
        f_offset=recipe.f_offset if recipe.f_offset < 1e8 else 0.0,
        is_single=False,
        form=str(rng.choice(["sparse", "sparse", "operator", "hessp", "gradient"])),
    )


def draw_recipe(seed: int) -> Recipe:
    rng = np.random.default_rng([0, seed])

    def pick(*choices: Any) -> Any:
        """A choice that is listed twice is twice as likely."""
        return choices[rng.integers(len(choices))]

    name = pick(*FAMILIES)
    family = FAMILIES[name]
    n = pick(1, 2, 2, 3, 3, 5, 10, 10, 30, 30, 120, 120, 400, 2000)
    coupling = pick("none", "rotations", "springs" if family.is_convex else "none")
    if name == "singular quadratic":
        n, coupling = max(n, 2), "differences"
    elif name == "ill-conditioned quadratic":
        n, coupling = max(n, 2), "rotations"

    # Bounds on the coupled unknowns of a nonconvex function would add minimisers that are not known.
    bounds = pick("none", "none", "very wide")
    if family.is_convex or coupling == "none":
        bounds = pick(bounds, bounds, "idle", "active", "active", "equal", *["tiny"] * 3 * family.has_edge)
    if bounds == "tiny" and coupling == "rotations":  # the domain is then no box
        coupling = "springs"

    form = pick("sparse", "sparse", "dense", "operator", "hessp", "gradient", "pattern", "approx", "approx_p")
    starts = ["near", "near", "far", "far", "all but zero", "at the answer"]
    starts += ["on an edge"] * 2 * (family.has_edge or bounds in ("idle", "active"))
    # Gauss–Newton alone cannot tell these from minimisers.
    if family.is_even and not form.startswith("approx"):
        starts += ["at a saddle", "at a maximum"]
    start = pick(*starts)
    if family.is_even and form.startswith("approx") and start == "all but zero":
        start = "near"

    # Seven digits cannot find the minimiser of an ill-conditioned function, or hold a large offset.
    is_single = rng.random() < 0.1 and name not in ("ill-conditioned quadratic", "flat quartic")
    return Recipe(
        seed=seed,
        family=name,
        n=n,
        coupling=coupling,
        units=pick("none", "none", "common", "mixed", "mixed"),
        offset=0.0 if is_single or start == "all but zero" else pick(0.0, 0.0, 0.0, 1.0, 1e3, 1e6, 1e9),
        f_offset=pick(0.0, 0.0, 0.0, 1.0, -1e3, 1e8) * (not is_single),
        f_scale=pick(1.0, 1.0, 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-30, 30)),
        bounds=bounds,
        start=start,
        is_single=is_single,
        form="sparse" if form == "dense" and n > 400 else form,
        extra=pick("none", "none", "none", "none", "none", "precond", "precond(x, shift)", "metric"),
    )
