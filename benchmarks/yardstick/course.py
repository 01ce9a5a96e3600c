"""The problems, their split, and who is compared with whom."""

import hashlib
from dataclasses import dataclass
from typing import Any

from problems import APPLICATIONS

from ..cutest import load
from ..cutest.collection import LARGE, LARGE_BOUNDED
from ..peers import BOUNDED_FIRST_ORDER, BOUNDED_NEWTON

NEWTON = ("trust-ncg", "tao-cholesky", "tao", "newton-cg", "ipopt")
FIRST_ORDER = ("cg-descent", "l-bfgs-b")
ON_GRADIENTS = FIRST_ORDER + BOUNDED_FIRST_ORDER
LOOPS = ("projected-on-demand", "levenberg-marquardt", "projected-newton", "levenberg-marquardt-exact")
INVERSE_LOOPS = ("inexact-newton", "gauss-newton-cg")

# Each application has three instances, of these sizes. The seed is the position in the list.
_SIZES = {
    "pose_graph": (3600, 9000, 20_000),
    "bundle_adjustment": (6000, 10_000, 16_000),
    "parametrisation": (5000, 10_000, 20_000),
    "hyperelasticity": (2500, 5000, 9000),
    "contact": (8000, 16_000, 32_000),
    "lennard_jones": (2000, 4000, 6000),
    "mixed_model": (4000, 10_000, 20_000),
    "inversion": (1089, 2401, 4225),
}


@dataclass(frozen=True)
class Comparison:
    title: str
    suite: str
    ours: str
    rivals: tuple[str, ...]
    cost: str = "seconds"  # or a key of a record's counts


COMPARISONS = (
    Comparison("large CUTEst, against the best Newton-type peer", "cutest", "mnewton", NEWTON),
    Comparison("large CUTEst, against the best of all peers", "cutest", "mnewton", NEWTON + FIRST_ORDER),
    Comparison(
        "applications, from the semidefinite Hessian", "applications", "mnewton-psd", LOOPS + INVERSE_LOOPS
    ),
    Comparison("applications, from both Hessians", "applications", "mnewton-both", LOOPS + INVERSE_LOOPS),
    Comparison("applications, from the true Hessian", "applications", "mnewton", LOOPS + INVERSE_LOOPS),
    Comparison("inversions, in PDE solves", "applications", "mnewton-both", INVERSE_LOOPS, "pde_solves"),
    Comparison("with bounds, against the best Newton-type peer", "bounds", "mnewton", BOUNDED_NEWTON),
    Comparison(
        "with bounds, against the best of all peers",
        "bounds",
        "mnewton",
        BOUNDED_NEWTON + BOUNDED_FIRST_ORDER,
    ),
)


@dataclass(frozen=True)
class Case:
    suite: str
    kind: str
    size: int
    seed: int = 0
    without: str | None = None  # a mechanism of ours that is switched off

    @property
    def name(self) -> str:
        return f"{self.kind}-{self.seed}" if self.suite == "applications" else self.kind

    @property
    def key(self) -> str:
        return f"{self.name} size={self.size}"

    @property
    def set_aside(self) -> bool:
        """A third of all names. Nobody chose them, and nobody may study them one by one."""
        return int(hashlib.sha256(self.name.encode()).hexdigest(), 16) % 3 == 0

    @property
    def ours(self) -> list[str]:
        return list(dict.fromkeys(each.ours for each in COMPARISONS if each.suite == self.suite))

    @property
    def rivals(self) -> tuple[str, ...]:
        if self.suite == "cutest":
            return NEWTON + FIRST_ORDER
        if self.suite == "bounds":
            return BOUNDED_NEWTON + BOUNDED_FIRST_ORDER
        return INVERSE_LOOPS if self.kind == "inversion" else LOOPS

    @property
    def accuracy(self) -> float:
        """For an application, the share of f that may be left. An inverse problem's f is very flat."""
        return 1e-8 if self.kind == "inversion" else 1e-4

    def build(self) -> Any:
        if self.suite == "cutest":
            return load(self.kind, self.size)
        if self.suite == "bounds":
            return load(self.kind, *LARGE_BOUNDED[self.kind])
        return APPLICATIONS[self.kind](self.size, self.seed)


def course() -> list[Case]:
    cases = [Case("cutest", name, size) for name, size in sorted(LARGE.items())]
    cases += [Case("bounds", name, sizes[0]) for name, sizes in sorted(LARGE_BOUNDED.items())]
    return cases + [
        Case("applications", kind, size, seed)
        for kind, sizes in _SIZES.items()
        for seed, size in enumerate(sizes)
    ]
