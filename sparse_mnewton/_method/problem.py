"""What a minimisation is given: the user's functions, counted and checked, with bounds and options."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.box import Box
from .._base.operator import Operator
from .._base.space import Space
from .._base.status import Stop
from .._base.timing import Timings
from .._base.types import ALL_BUT_ZERO, Mask, Vector
from .._direction.stage import SolverChoice
from .._problem.hessian import Hessians
from .._problem.objective import Objective, Point
from .options import Options
from .parameters import Parameters


@dataclass(frozen=True)
class Problem:
    start: Point
    objective: Objective
    true: Hessians  # If only an approximation was given, these are differences for the stopping test.
    approximate: Hessians | None
    space: Space
    box: Box | None  # This is as the user gave it. The space has it only if some bound is finite.
    options: Options
    solver: SolverChoice
    parameters: Parameters
    timings: Timings

    @property
    def has_true(self) -> bool:
        """Whether the steps may use the true Hessian, and its curvature is tested."""
        return self.true.is_given or self.approximate is None

    @property
    def has_both(self) -> bool:
        return self.true.is_given and self.approximate is not None

    @property
    def first(self) -> Hessians:
        """The Hessians that the steps start with."""
        return self.true if self.starts_true else self.approximate or self.true

    @property
    def starts_true(self) -> bool:
        """Whether the approximate Hessian serves only where the true one has proved indefinite."""
        return self.approximate is not None and self.approximate.is_fallback and self.true.is_given

    @cached_property
    def start_size(self) -> float:
        return self.space.max_abs(self.start.x)

    def size_at(self, point: Point) -> float:
        """The length of a move that is large at that point."""
        size = max(self.space.max_abs(point.x), self.start_size)
        return size if size > ALL_BUT_ZERO else 1.0

    @cached_property
    def horizon(self) -> float:
        """The size of x beyond which a falling f counts as unbounded. It lies beyond every finite bound."""
        space, far = self.space, self.parameters.far * max(self.start_size, 1.0)
        sides = () if space.box is None else (space.box.lower, space.box.upper)
        return max([far, *(2 * space.max_abs(np.where(np.isfinite(side), side, 0.0)) for side in sides)])

    @property
    def nhev(self) -> int:
        return self.true.nhev + (self.approximate.nhev if self.approximate else 0)

    @property
    def products(self) -> int:
        return self.true.products + (self.approximate.products if self.approximate else 0)

    def hessian(self, source: Hessians, point: Point, x: Vector) -> Operator:
        """The Hessian at x, on the point's face. The last one is released first."""
        self.true.release()
        (self.approximate or self.true).release()
        with self.timings.stage("hessian"):
            return source.at(point, x)

    def check_finally(self) -> None:
        """Let the tools behind the user's functions check them, as far as the limit on evaluations allows."""
        with suppress(Stop):
            for check in list(self.space.final_checks.values()):
                check()

    def face_at(self, point: Point) -> Mask | None:
        """The unknowns that a step may move, or None for all."""
        masks = [held for held in (point.held, self.first.held) if held is not None]
        return ~(masks[0] | masks[-1]) if masks else None
