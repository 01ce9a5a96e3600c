"""Looking past a full step that raised f."""

import math
from collections.abc import Callable
from dataclasses import replace

from .._base.space import Space
from .._direction.system import Goal
from .._problem.objective import Objective, Point
from .backoff import Backoff
from .forcing import TIGHT
from .linesearch import Found
from .search import full_step
from .step import Step

_CUT = 0.3  # a line search that keeps more of the step loses too little to be worth a Hessian
_STEPS = 3  # beyond the full one. Newton's method mends a stiff term in one or two, or not soon.
_PAUSE = 4  # the growth of the pause after each failure, which has cost several Hessians
_ROOM = 2.0  # times the full step's size: enough to take it back

Newton = Callable[[Point, Goal], Step | None]  # the modified Newton step at a point, if there is one


class LookAhead:
    """A watchdog (Chamberlain, Powell, Lemaréchal and Pedersen, 1982).

    Against a stiff penalty or in a curved valley, the full Newton step goes to the right place but raises f
    by violating the stiff term, which the next step would mend. A line search only creeps up to that term.
    So take the full step and a few more, and keep the result if it beats the line search's.
    """

    def __init__(self, objective: Objective, space: Space) -> None:
        self._objective, self._space = objective, space
        self._backoff = Backoff(growth=_PAUSE)

    def better(
        self, start: Point, step: Step, cut: Found[Point], goal: Goal, newton: Newton
    ) -> tuple[Step, Found[Point]]:
        self._backoff.tick()
        if cut.point is None or cut.alpha >= _CUT or not self._backoff.allows:
            return step, cut
        x, f = self._objective.value_along(start, step.direction)
        # A slight rise is no sign of stiffness. It may be an unknown thrown onto a plateau.
        if not start.f + step.decrease < f < math.inf:
            return step, cut
        end = self._descend(
            self._objective.point(x, f), start, cut.point.f, replace(goal, radius=_ROOM * step.size), newton
        )
        self._backoff.record(end is not None)
        return replace(step, again=None), cut if end is None else Found(1.0, end)  # its factor is gone

    def _descend(
        self, point: Point | None, start: Point, to_beat: float, goal: Goal, newton: Newton
    ) -> Point | None:
        for _ in range(_STEPS):
            if point is None or not 0 < point.gnorm < math.inf:
                return None
            # The solve must get below the gradient at the start, and not just below the stiff term's.
            tol = max(goal.tol * min(start.gnorm / point.gnorm, 1.0), TIGHT)
            step = newton(point, replace(goal, tol=tol))
            if step is None:
                return None
            share = min(1.0, goal.radius / step.size)
            point = full_step(self._objective, self._space, point, share * step.direction, share * step.slope)
            del step  # and its Hessian, before the next is made
            if point is not None and point.f < to_beat:
                return point
        return None
