"""The Newton step within bounds, which minimises the quadratic model over the box.

The solve on the present face comes first. Each later face holds the unknowns that the last solution took past
a bound, and frees those that it pulls off theirs (Hintermüller, Ito and Kunisch, 2002). Where that does not
settle, an interior-point method finds the face.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from .._base.types import ROUNDING, Vector
from .._direction.system import Indefinite, Solution, SolveTolerances
from .._problem.objective import Point
from .curvature import Curvature
from .interior_point import interior_point
from .parameters import Parameters

Sides = NDArray[np.int8]  # An entry is −1 on the lower bound, 1 on the upper, and 0 if it is free.

_NEARLY = 1e-9  # A step that misses a bound by this fraction of the way to it is put on the bound.
_FINAL = (
    1e-4  # A solve this accurate is a last step. It may miss by as much, since no later step would land it.
)
_HALVINGS = 30  # A step that does not descend is halved at most this often. Each trial costs a product.


@dataclass(frozen=True)
class _Candidate:
    d: Vector
    r: Vector  # This is the model's gradient at d.
    value: float  # This is the model's value there.


class BoxModel:
    """gᵀd + ½dᵀ(H + μD)d, for x + d within the bounds."""

    def __init__(
        self,
        curvature: Curvature,
        point: Point,
        shift: float,
        wanted: SolveTolerances,
        parameters: Parameters,
    ) -> None:
        self._curvature, self._shift, self._parameters = curvature, shift, parameters
        self._space, H = curvature.space.on_face(None), curvature.H
        self._wanted = replace(wanted, tol=max(wanted.tol, H.resolution))  # Noisy products allow no less.
        assert self._space.box is not None
        self._whole, self._g = H.whole or H, point.g
        self._low, self._high = self._space.box.room(point.x)
        # Unknowns that are fixed, by their bounds or by their rows, have no room and are never freed.
        self._movable = np.ones(point.x.size, dtype=bool) if self._whole.free is None else self._whole.free
        self._low[~self._movable] = self._high[~self._movable] = 0
        self._first = self._size(point.projected)
        self._best = _Candidate(np.zeros(point.x.size), point.g, 0.0)

    def minimise(self, first: Solution, only_projects: bool) -> Solution:
        """Start from the solution on the present face."""
        space, p, free, d, self._last = (
            self._space,
            self._parameters,
            self._curvature.H.free,
            first.vector,
            first,
        )
        is_inside = not space.anywhere((self._landed(d) != d) | ((self._sides(d) != 0) & (d != 0)))
        if is_inside and (free is None or not space.anywhere(self._movable & ~free)):
            return first
        now, side = self._at(d), self._sides(self._best.d) * (False if free is None else ~free)
        if is_inside and not space.anywhere(self._pulled(side, now.r)):
            return first
        is_shifted = self._shift > 0 and self._shift > ROUNDING * self._curvature.norm
        faces = 0 if only_projects else p.few_faces if is_shifted else p.faces
        try:
            self._exchange(now, side, faces)
            if not (only_projects or is_shifted or self._is_done()):
                self._through_interior()
        except Indefinite:  # The next iteration will start on that face, and shift for it.
            pass
        if not self._best.value < 0:
            self._search(first.vector)
        residual = self._residual(self._best)
        return Solution(self._best.d, residual, None, self._is_cut(), residual <= self._wanted.tol)

    def _exchange(self, now: _Candidate, side: Sides, faces: int) -> None:
        """Change many bounds at once, for as long as that finds better points.

        On a mesh each face would free only the outer layer of the active set. So where L layers are to be
        freed, a penalty of weight 1 / L² holds the unknowns instead, and grows until it is as good as exact.
        """
        space, p, failures, weight, has_relaxed = self._space, self._parameters, 0, math.inf, False
        while True:
            d = self._landed(now.d)
            is_better = self._offer(self._at(d) if space.anywhere(d != now.d) else now)
            failures = 0 if is_better else failures + (weight == math.inf)
            if self._is_done() or faces <= 0 or failures >= p.few_faces:
                return
            pulled = self._pulled(side, now.r)
            changed = np.where(side == 0, self._sides(now.d), side * ~pulled)
            is_new = space.anywhere(changed != side)
            if weight < math.inf:
                weight = p.stride * weight if is_new and p.stride * weight <= p.loose else math.inf
            elif not has_relaxed and (layers := self._layers(now.r, pulled, side)) > p.few_faces:
                weight, has_relaxed = layers**-2, True
            now, side, faces = self._solve_on(changed, now, not is_new, weight), changed, faces - 1

    def _layers(self, r: Vector, pulled: NDArray[np.bool_], side: Sides) -> float:
        """How many layers of a mesh the pull would free, as it must overcome what each of them bears."""
        if self._space.has_user_metric and not self._curvature.has_cheap_products:
            return (
                0.0  # A reduced Hessian, which comes with a metric, couples all unknowns and has no layers.
            )
        comm, force, bearing = (
            self._space.comm,
            abs(r) / np.sqrt(self._diagonal),
            (side != 0) & ~pulled & self._movable,
        )
        count, pull, others = comm.sum(pulled.sum(), force[pulled].sum(), bearing.sum())
        if not (pull and others):
            return 0.0
        # The geometric mean ignores a few heavy loads.
        return math.exp(
            -comm.sum(np.log(np.maximum(force[bearing] * (count / pull), 1 / others)).sum())[0] / others
        )

    def _through_interior(self) -> None:
        """Find the active bounds by an interior-point method, and solve on that face."""
        space, best, box = self._space, self._best, (self._low, self._high)
        r = self._projected(best)
        gap = max(-best.value, space.dot(r, r / self._diagonal)) / space.n

        solve = partial(self._curvature.solve_with_barrier, self._movable)
        margins = np.sqrt(gap / self._diagonal)
        d, on_low, on_high = interior_point(space, lambda d: self._at(d).r, solve, box, best.d, margins, gap)
        self._offer(
            now := self._at(np.where(on_low, self._low, np.where(on_high, self._high, np.clip(d, *box))))
        )
        side = self._sides(now.d)
        self._exchange(self._solve_on(side, now, is_final=True), side, self._parameters.few_faces)

    def _search(self, direction: Vector) -> None:
        """A projected search along the direction, or else the steepest descent, which cannot fail."""
        base = self._best
        for d in (direction, -self._projected(base) / self._diagonal):
            for halvings in range(_HALVINGS):
                trial = self._at(np.clip(0.5**halvings * d, self._low, self._high))
                slope = self._space.dot(base.r, trial.d)
                if trial.value <= self._parameters.sufficient * slope < 0:
                    self._best = trial
                    return

    def _solve_on(self, side: Sides, now: _Candidate, is_final: bool, weight: float = math.inf) -> _Candidate:
        """The model's minimiser, with the unknowns of each `side` held on their bounds.

        A finite `weight`, relative to the diagonal, holds them by a quadratic penalty.
        """
        held, free, added = (
            np.where(side < 0, self._low, np.where(side > 0, self._high, now.d)),
            side == 0,
            None,
        )
        if weight < math.inf:
            free, added = self._movable, weight * self._diagonal * ~free
        elif self._space.anywhere(held != now.d):
            now = self._at(held)
        b = -now.r if added is None else added * (held - now.d) - now.r
        if not (size := self._size(b * free)):
            return now
        tol = self._parameters.rough
        tol = min(tol, self._wanted.tol * self._first / size / 2) if is_final else tol
        self._last = self._curvature.on_face(free, added).solve(
            b, self._shift, replace(self._wanted, tol=tol)
        )
        return self._at(now.d + self._last.vector)

    def _offer(self, candidate: _Candidate) -> bool:
        if is_better := candidate.value < self._best.value:
            self._best = candidate
        return is_better

    def _is_done(self) -> bool:
        is_solved = self._best.value < 0 and self._residual(self._best) <= self._wanted.tol
        return is_solved or self._is_cut() or not self._last.finished

    def _is_cut(self) -> bool:
        """Whether the radius has ended the step. Where a bound comes first, the radius has not."""
        return self._last.cut and 2 * self._space.max_abs(self._best.d) >= self._wanted.radius

    @cached_property
    def _diagonal(self) -> Vector:
        roots = self._space.roots
        return self._curvature.rough_diagonal() + self._shift * (1.0 if roots is None else roots * roots)

    def _at(self, d: Vector) -> _Candidate:
        self._space.clock.poll()
        r, added = self._g + self._whole(d), self._curvature.H.added
        if self._shift:
            r += self._shift * self._space.mass(d)
        if added is not None:
            r += added * d
        return _Candidate(d, r, self._space.dot(self._g + r, d) / 2)

    def _landed(self, d: Vector) -> Vector:
        """The step within the box. One that misses a bound by no more than its own error is put on it."""
        reach = 1 - (_FINAL if self._last.residual and self._wanted.tol <= _FINAL else _NEARLY)
        landed = np.minimum(np.maximum(d, self._low), self._high)
        for bound, is_reached in ((self._low, d <= reach * self._low), (self._high, d >= reach * self._high)):
            short = np.flatnonzero(is_reached & (landed != bound))
            landed[short] = bound[short]
        return landed

    def _sides(self, d: Vector) -> Sides:
        """−1 at or past the lower bound, and 1 at or past the upper."""
        is_low = (d <= self._low) | ~self._movable
        return ((d >= self._high) & ~is_low).view(np.int8) - is_low.view(np.int8)

    def _pulled(self, side: Sides, r: Vector) -> NDArray[np.bool_]:
        return (side * r > 0) & self._movable

    def _projected(self, point: _Candidate) -> Vector:
        side = self._sides(point.d)
        return point.r * ((side == 0) | self._pulled(side, point.r))

    def _residual(self, point: _Candidate) -> float:
        return self._size(self._projected(point)) / self._first

    def _size(self, r: Vector) -> float:
        metric = self._space.metric
        return self._space.two_norm(r, metric.solve if metric else None)
