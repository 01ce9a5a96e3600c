"""The whole stopping test: the point is stationary, and the Hessian there shows no way down."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..._base.status import Status, Stop
from ..._base.types import EPS, TIGHT, Mask, Vector
from ..._direction.system import SolveTolerances
from ..._problem.hessian import Hessians
from ..._problem.objective import Point
from ..curvature import Curvature, curvature_of
from ..direction import Direction
from ..lbfgs import Lbfgs
from ..problem import Problem
from ..workspace import Workspace
from .saddles import Search, search_corner, search_face
from .stationarity import Stationarity, Stationary, regularised
from .tolerances import CRUDE, Tolerances, accuracy_for

_SAFETY = 0.1  # A solve that is repeated aims this far below the residual that would just have been enough.


@dataclass(frozen=True)
class Finding:
    """What the test has found at a point. There are four cases.

    - `stationary` alone: the point passes, and this says why.
    - `direction` alone: the point fails, and f should fall along it.
    - Both: the negative curvature along it may be error, so the point passes unless f falls.
    - Neither: H is indefinite, and an ordinary iteration should deal with that.
    """

    stationary: Stationary | None = None
    direction: Direction | None = None
    search: Search = field(default_factory=Search)


class StoppingTest:
    """The test at one point. It evaluates f and g nearby, and remembers nothing for the next point."""

    def __init__(self, problem: Problem, workspace: Workspace, point: Point, memory: Lbfgs) -> None:
        self._problem, self._workspace, self._point, self._memory = problem, workspace, point, memory

    def confirm(self, stationary: Stationary) -> Finding:
        """Test the curvature alone, at a point that is known to be stationary."""
        problem = self._problem
        if not (problem.has_true and problem.options.check_curvature):
            return Finding(stationary)
        curvature = self.true_curvature()
        return self._concluded(curvature, stationary, search_face(problem, curvature, self._point))

    def examine(
        self,
        wanted: SolveTolerances,
        known: Direction | None,
        has_stalled: bool,
        has_failed: bool,
        is_near: bool,
    ) -> Finding:
        """Test a point that may be the last.

        1. Solve for the Newton step, unless it is `known` from a factor of H, and judge it by `Stationarity`.
        2. If H proves indefinite, return negative curvature, provided that the run `is_near` its end.
        3. If the step is not negligible, return it.
        4. Test the curvature, unless a factorisation has proved H definite. That test also estimates ‖H⁻¹‖.
        5. If ‖H⁻¹‖ shows that the residual of the solve could hide a longer step, solve more accurately.
        """
        problem, point = self._problem, self._point
        curvature, known, is_true = self._curvature_for_step(wanted, known, has_failed)
        if has_stalled:
            curvature.fit_differences()
        tolerances = Tolerances(point.x, problem.start.x, curvature.space, accuracy_for(problem).step)
        test = Stationarity(problem, curvature, point, tolerances, has_stalled)
        # The curvature of an approximate Hessian is not that of f, so it is never followed.
        follows = is_true and problem.options.check_curvature
        found = test.examine(wanted, known, to_noise_level=False)
        if found is None and follows and is_near:
            search = search_face(problem, curvature, point)
            return Finding(None, search.direction, search)
        search = Search()
        if isinstance(found, Stationary):
            found, search = self._checked(test, curvature, tolerances, wanted, found, follows)
        if not isinstance(found, Stationary):
            return Finding(None, found)
        finding = self._concluded(curvature, found, search) if follows else Finding(found)
        return (
            self.confirm(found) if finding.direction is None and self._never_pushed() is not None else finding
        )

    def true_curvature(self) -> Curvature:
        """The true Hessian, a rounding error away in the unknowns whose gradient has always been zero.

        Automatic differentiation gives wrong second derivatives at isolated points, such as that of abs(z)²
        at z = 0. The gradient is zero there, so a run that starts on such a point never leaves it.
        """
        problem, space, x = self._problem, self._problem.space, self._point.x
        if (unknowns := self._never_pushed()) is None:
            return self._curvature(problem.true)
        nudge = (
            2 * EPS * np.where(x == 0, problem.size_at(self._point), abs(x)) * space.rng.uniform(1, 2, x.size)
        )
        if space.box is not None:
            nudge[x == space.box.upper] *= -1
        return self._curvature(problem.true, space.moved(x, nudge * unknowns))

    def _never_pushed(self) -> Mask | None:
        problem, point = self._problem, self._point
        unknowns = (point.g == 0) & (point.x == problem.start.x) & problem.true.may_move
        return unknowns if problem.true.is_given and problem.space.anywhere(unknowns) else None

    def _curvature(self, source: Hessians, x: Vector | None = None) -> Curvature:
        """It is scaled so that no unknown's curvature is negligible merely because of its unit."""
        H = self._workspace.hessian(self._point, source, x)
        curvature = curvature_of(self._workspace, H, self._point.x, self._memory)
        curvature.equilibrate(thorough=True)
        return curvature

    def _curvature_for_step(
        self, wanted: SolveTolerances, known: Direction | None, has_failed: bool
    ) -> tuple[Curvature, Direction | None, bool]:
        """The Hessian to test with, its Newton step if that is known by now, and whether it is the true one.

        An approximate Hessian's steps converge slowly, so their length says little about the error. Where the
        user gave no other, differences of the gradient take its place, unless they are too crude.
        """
        problem = self._problem
        if problem.has_true:
            return self._curvature(problem.true), known, True
        if not (has_failed or self._workspace.saw_negative_curvature):
            try:
                step = regularised(problem, curvature := self._curvature(problem.true), self._point, wanted)
                if step and step.is_complete:
                    return curvature, step, True
            except Stop as stop:
                if stop.status is not Status.NON_FINITE:
                    raise
        return self._curvature(problem.first), None, False

    def _checked(
        self,
        test: Stationarity,
        curvature: Curvature,
        tolerances: Tolerances,
        wanted: SolveTolerances,
        found: Stationary,
        follows: bool,
    ) -> tuple[Stationary | Direction | None, Search]:
        """Steps 4 and 5 of `examine`."""
        assert found.step is not None
        noise = curvature.H.noise
        residual, least = max(found.step.residual, noise if noise > EPS else 0.0), max(TIGHT, noise)
        if not residual and found.step.proves_definite:
            curvature.report_lowest()
            return found, Search()
        if not (residual or follows):
            return found, Search()
        search = search_face(self._problem, curvature, self._point, measures=residual > 0)
        enough = _safe_residual(self._point.projected, tolerances, search.certificate.inverse_norm)
        is_settled = (search.direction and not search.is_weak) or (
            found.is_at_noise_level and residual <= least
        )
        if residual <= enough or is_settled:
            return found, search
        tol = _SAFETY * enough
        return test.examine(replace(wanted, tol=max(tol, TIGHT)), None, to_noise_level=tol < least), search

    def _concluded(self, curvature: Curvature, found: Stationary, search: Search) -> Finding:
        if search.direction is None:
            corner = search_corner(self._problem, curvature, self._point) if self._problem.has_true else None
            return Finding(found, corner, search)
        # A scaling magnifies a row that is nothing but rounding.
        may_be_error = curvature.H.noise > CRUDE or search.is_weak or curvature.is_scaled
        return Finding(found if may_be_error else None, search.direction, search)


def curvature_clause(problem: Problem, is_complete: bool) -> str:
    """What a message may say of the test of curvature."""
    if not problem.has_true:
        return ". Curvature was not tested, as only an approximate Hessian was given."
    if not problem.options.check_curvature:
        return ". Curvature was not tested, as check_curvature is False."
    cut_short = " That search was cut short, as H is ill-conditioned: a preconditioner would let it finish."
    return ", and no significant negative curvature was found." + ("" if is_complete else cut_short)


def _safe_residual(g: Vector, tolerances: Tolerances, inverse_norm: float) -> float:
    """The relative residual that hides no step beyond the tolerances. A residual r hides up to ‖H⁻¹‖‖r‖."""
    space = tolerances.space
    roots = 1.0 if space.roots is None else space.roots
    hidden = inverse_norm and inverse_norm * space.two_norm(g / roots)
    return space.two_norm(roots * tolerances.step) / hidden if hidden else math.inf
