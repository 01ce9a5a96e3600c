"""Further steps from one Hessian: L-BFGS, with the Newton step's own matrix as its first."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._direction.lbfgs import Pairs
from ..globalization.search import full_step
from ..state import State
from ..step import Trial
from ..task import Task

_MOST = 8  # Few Hessians are worth more steps than this, and the eigenvalues are by then out of date.
# Their vectors may take this much on each rank, so that the largest problems need no more memory.
_BYTES = 5e7
_KEPT = 0.3  # If the search keeps less than this fraction of its first trial, the matrix is too poor a model.
_TOLERANCE = 0.1  # An old Hessian deserves no smaller residual from an iterative solve.
_CONTRACTION = 0.3  # A step with a new Hessian is expected to leave this fraction of the gradient.
_FALL = 0.4  # It is expected to lower f by this fraction of what the last one did.


class SecantSteps:
    """Such a step is cheaper than a Newton step by the factor `saving`.

    So they go on while each achieves that fraction of what a Newton step would, in f or in the digits of g.
    """

    def __init__(self, task: Task) -> None:
        self._task = task

    def improve(self, state: State, trial: Trial) -> Trial:
        task, space, solve = self._task, self._task.space, trial.step.solve
        old, point = state.point, trial.point
        if point is None or solve.solve_again is None or trial.alpha < _KEPT * trial.first:
            return trial
        wanted = state.solve_tolerances(point)
        inverse = partial(solve.solve_again, wanted=replace(wanted, tol=max(wanted.tol, _TOLERANCE)))
        contraction = _CONTRACTION ** (1 / solve.saving)
        fall = max(_FALL * (old.f - point.f) / solve.saving, state.noise(point))
        pairs = Pairs(space, min(_MOST, Pairs.fitting(space, _BYTES)))
        with task.timings.stage("direction"):
            for _ in range(_MOST):
                converges = point.gnorm <= contraction * old.gnorm
                if point.gnorm <= state.target_at(state.point) or not (converges or old.f - point.f >= fall):
                    break
                space.clock.poll()
                with space.on_face(solve.free):
                    s = point.x - old.x
                    if solve.free is None or not space.max_abs(s * ~solve.free):
                        pairs.add(s, space.confine(point.g - old.g))
                    del s
                    old = point  # This releases the previous point before the solve allocates.
                    d = -pairs.solve(space.confine(point.g), inverse)
                if space.box is not None:
                    d = np.clip(d, *space.box.room(point.x))
                slope = space.dot(point.g, d)
                if not (slope < 0 and (converges or -slope / 2 >= fall)):
                    break
                fraction = min(1.0, state.control.radius / space.length(d))
                d *= fraction
                if (new := full_step(task, point, d, fraction * slope, state.noise(point))) is None:
                    break
                point = new
                del d
        return replace(trial, point=point)
