"""The step within bounds: the quadratic model is minimised over the box, by solves on one face after another.

The Newton step on the present face is the first. Each later face holds the unknowns that the last solution
took past a bound, and frees those that it pulls off theirs (Hintermüller, Ito and Kunisch, 2002).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .._base.types import Mask, Vector
from .._direction.stage import DirectionStage
from .._direction.system import Goal, Indefinite, Solution, System
from .._problem.objective import Point
from .linesearch import SUFFICIENT

Sides = NDArray[np.int8]  # −1 for an unknown on its lower bound, 1 on its upper, and 0 for a free one

_FACES, _FACES_SHIFTED = 50, 4  # for one Hessian. A shifted model is not worth solving well.
_PATIENCE = 3  # faces without a better point. Such changes can cycle, so from then on each must descend.
_TOLERANCE = 0.05  # of a solve on a face that may not be the last
_NEARLY = 1e-9  # of its room, by which a step may miss a bound and still land on it
_FINAL = 1e-4  # the tolerance of a last step. That may miss by as much, since no later one would land it.
_HALVINGS = 30  # of a projected search, each of which costs a product

# On a mesh, each face frees only the outer layer of a contact set. Springs in place of the bounds let the
# pull spread over as many layers as it must free, and are stiffened until they are as good as rigid.
_LAYERS = 3  # up to which freeing them one by one is as quick
_STIFFEN = 4  # which halves the depth that the pull reaches
_RIGID = 0.3  # of the diagonal: a spring that lets it reach no second layer
_SOFTENINGS = 2  # for one Hessian


@dataclass(frozen=True)
class Candidate:
    d: Vector
    r: Vector  # the model's gradient there
    value: float  # and its change


@dataclass(frozen=True)
class BoxStep:
    solution: Solution  # with the step as its vector
    free: Mask | None  # the face that the solution's `again` works on


class BoxProblem:
    """Minimise gᵀd + ½dᵀ(H + μM)d, for x + d within the bounds."""

    def __init__(self, system: System, point: Point, solver: DirectionStage, goal: Goal, norm: float) -> None:
        """`norm` is about ‖H‖, in the system's space."""
        self._system, self._space, self._solver, self._goal = system, system.space, solver, goal
        assert self._space.box is not None
        H, self._g, self._norm = system.hessian, point.g, norm
        self._whole, self._added = H.whole or H, H.added
        self._low, self._high = self._space.box.room(point.x)
        self._free = np.ones(point.x.size, dtype=bool) if H.free is None else H.free
        # Fixed unknowns are never freed, nor those that the face holds without a bound.
        self._stuck = ~self._free & ((self._low == 0) == (self._high == 0))
        self._first = self._size(point.projected)

    def solve(self, first: Solution) -> BoxStep:
        """From the solution on the present face."""
        space, d = self._space, first.vector
        side = np.where(self._free, 0, np.where(self._low == 0, -1, 1)).astype(np.int8)
        is_inside = not space.any(bool(((self._landed(d, first) != d) | self._lands(d)).any()))
        if is_inside and not space.any(bool((~self._free & ~self._stuck).any())):
            return BoxStep(first, space.face.free)
        now = self._at(d)
        if is_inside and not space.any(bool(self._pulled(side, now.r).any())):
            return BoxStep(first, space.face.free)

        best = self._at(np.zeros(d.size), self._g)
        best, last, free = self._change_faces(now, side, first, best)
        if not best.value < 0:
            best = self._descend(best, first.vector)
        residual = self._residual(best)
        finished = residual <= self._goal.tol
        solution = replace(
            last, vector=best.d, residual=residual, decrease=-best.value, finished=finished, definite=False
        )
        return BoxStep(solution, free)

    def _change_faces(
        self, now: Candidate, side: Sides, last: Solution, best: Candidate
    ) -> tuple[Candidate, Solution, Mask | None]:
        """The best point that was met, with the last solve and its face."""
        space, free, origin = self._space, self._space.face.free, best
        spring, softenings, failures = math.inf, 0, 0
        for face in range(_FACES_SHIFTED if self._system.shift else _FACES, -1, -1):
            if failures >= _PATIENCE:
                base = best if best is not origin else self._descend(origin, -self._g)
                inside = self._descend(base, now.d - base.d)
            else:
                d = self._landed(now.d, last)
                inside = self._at(d) if space.any(bool((d != now.d).any())) else now
            if inside.value < best.value:
                best, failures = inside, failures if failures >= _PATIENCE else 0
            elif failures >= _PATIENCE:
                break
            else:
                failures += spring == math.inf
            if not face or last.cut or (best is not origin and self._residual(best) <= self._goal.tol):
                break

            if failures >= _PATIENCE:
                now, spring, is_new = best, math.inf, True
                side = self._sides(now.d)
                side[self._pulled(side, now.r)] = 0
            else:
                pulled = self._pulled(side, now.r)
                changed = np.where(side == 0, self._sides(now.d), side * ~pulled).astype(np.int8)
                is_new = space.any(bool((changed != side).any()))
                if spring < math.inf:
                    spring = math.inf if not is_new or _STIFFEN * spring > _RIGID else _STIFFEN * spring
                elif softenings < _SOFTENINGS and (layers := self._layers(side, pulled, now.r)) > _LAYERS:
                    spring, softenings = layers**-2, softenings + 1
                side = changed
            try:
                now, last, free = self._solve_on(side, spring, now, is_new)
            except Indefinite:  # the next iteration will start on that face, and shift for it
                return best, replace(last, again=None), free
        return best, last if spring == math.inf else replace(last, again=None), free

    def _solve_on(
        self, side: Sides, spring: float, now: Candidate, is_new: bool
    ) -> tuple[Candidate, Solution, Mask]:
        """The model's minimiser, with the unknowns of each `side` held on their bounds or tied to them."""
        space, held, added = self._space, side != 0, self._added
        bound = np.where(side < 0, self._low, np.where(side > 0, self._high, now.d))
        if spring == math.inf:
            free, start = ~held, self._at(bound) if space.any(bool((bound != now.d).any())) else now
            b = -start.r
        else:
            free, start, springs = ~self._stuck, now, spring * self._diagonal() * held
            b, added = springs * (bound - now.d) - now.r, springs if added is None else springs + added
        H = self._whole.restricted(free, space) if space.any(not free.all()) else self._whole
        H = H if added is None else H.plus_diagonal(added)
        with space.on_face(free):
            size = self._size(space.confine(b))
            if not size:
                return start, Solution(start.d), free
            system = replace(self._system, hessian=H)
            solution = self._solver.solve(
                system,
                b,
                replace(
                    self._goal,
                    tol=_TOLERANCE if is_new else min(_TOLERANCE, self._goal.tol * self._first / size / 2),
                ),
            )
        return self._at(start.d + solution.vector), solution, free

    def _layers(self, side: Sides, pulled: Mask, r: Vector) -> float:
        """How many layers the pull will free: it must overcome what each of them bears."""
        if self._space.has_user_metric and self._whole.matrix is None:
            return 0.0  # a reduced Hessian is no mesh
        force = abs(r) / np.sqrt(self._diagonal())
        bearing = (side != 0) & ~pulled & ~self._stuck
        count, pull, others = self._space.sum(pulled.sum(), force[pulled].sum(), bearing.sum())
        if not (pull and others):
            return 0.0
        pull /= count
        (logs,) = self._space.sum(np.log(np.maximum(force[bearing] / pull, 1 / others)).sum())
        return math.exp(-logs / others)

    def _diagonal(self) -> Vector:
        """Of H + μM, roughly."""
        roots, H = self._space.roots, self._whole
        weights = np.ones(self._g.size) if roots is None else roots * roots
        if H.matrix is None:
            return (self._norm / 2 + self._system.shift or 1.0) * weights
        diagonal = abs(H.diagonal) + (0.0 if self._space.has_user_metric else self._system.shift * weights)
        return np.where(diagonal > 0, diagonal, self._space.max_abs(diagonal) or 1.0)

    def _descend(self, base: Candidate, direction: Vector) -> Candidate:
        """A projected search, along the steepest descent if the direction is of no use."""
        steepest = -self._projected(base) / self._diagonal()
        for d in (direction, steepest):
            for halving in range(_HALVINGS):
                trial = self._at(np.clip(base.d + 0.5**halving * d, self._low, self._high))
                slope = self._space.dot(base.r, trial.d - base.d)
                if trial.value - base.value <= SUFFICIENT * slope < 0:
                    return trial
                if slope == 0:
                    break
        return base

    def _at(self, d: Vector, r: Vector | None = None) -> Candidate:
        if r is None:
            space, shift = self._space, self._system.shift
            space.poll()
            r = self._g + self._whole(d)
            if shift:
                r += shift * (d if space.metric is None else space.metric.apply(d))
            if self._added is not None:
                r += self._added * d
        return Candidate(d, r, self._space.dot(self._g + r, d) / 2)

    def _landed(self, d: Vector, solution: Solution) -> Vector:
        nearly = _FINAL if solution.residual and self._goal.tol <= _FINAL else _NEARLY
        low, high = d <= (1 - nearly) * self._low, d >= (1 - nearly) * self._high
        return np.where(low, self._low, np.where(high, self._high, d))

    def _lands(self, d: Vector) -> Mask:
        return self._free & (d != 0) & (self._sides(d) != 0)

    def _sides(self, d: Vector) -> Sides:
        """−1 at or past the lower bound, and 1 at or past the upper."""
        return np.where((d <= self._low) | self._stuck, -1, d >= self._high).astype(np.int8)

    def _pulled(self, side: Sides, r: Vector) -> Mask:
        return (side * r > 0) & ~self._stuck

    def _projected(self, point: Candidate) -> Vector:
        side = self._sides(point.d)
        return np.where((side == 0) | self._pulled(side, point.r), point.r, 0.0)

    def _residual(self, point: Candidate) -> float:
        return self._size(self._projected(point)) / self._first

    def _size(self, r: Vector) -> float:
        with self._space.on_face(None):
            scale = self._space.max_abs(r)
            return scale and scale * self._space.dual_norm(r / scale)
