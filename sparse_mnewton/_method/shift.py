"""The modified Newton direction: (H + μD) d = −g, with Yang's shift μ wherever H itself will not do."""

import math
from dataclasses import replace

from .._base.status import Status, Stop
from .._base.types import Vector
from .._direction.system import Indefinite, SolveTolerances
from .._problem.objective import Point
from .box import BoxModel
from .curvature import Curvature
from .direction import MODIFIED_NEWTON, NEWTON, Direction
from .problem import Problem

ATTEMPTS = 40  # The guesses at a shift grow ever faster, so this many span the range of floats.


def solved_direction(
    problem: Problem,
    curvature: Curvature,
    point: Point,
    shift: float,
    wanted: SolveTolerances,
    only_projects: bool = False,
) -> Direction:
    """The direction for this shift, or Indefinite unless it descends.

    Within bounds it minimises the model over the box, unless it `only_projects` the solution on the face.
    """
    space = curvature.space
    solution = curvature.solve(-point.projected, shift, wanted)
    d = solution.vector
    slope, squared = space.dots((point.g, d), (d, space.mass(d)))
    if slope == 0 or squared == 0:
        raise Stop(Status.PRECISION_EXHAUSTED)
    if not (slope < 0 and math.isfinite(slope + squared)):
        raise Indefinite(d if math.isfinite(slope + squared) else None)
    if not solution.cut:
        curvature.note(d, -slope / squared - shift)
    if space.has_limits:
        with problem.timings.stage("direction"):
            model = BoxModel(curvature, point, shift, wanted, problem.parameters)
            solution = model.minimise(solution, only_projects)
        if not (slope := space.dot(point.g, d := solution.vector)) < 0:
            raise Indefinite()
    return Direction(
        MODIFIED_NEWTON if shift else NEWTON,
        d,
        slope,
        space.max_abs(d),
        shift,
        residual=solution.residual,
        is_complete=solution.finished and not solution.cut,
        proves_definite=solution.definite and not shift and curvature.H.added is None,
    )


def modified_newton(
    problem: Problem,
    curvature: Curvature,
    point: Point,
    wanted: SolveTolerances,
    last_shift: float = 0.0,
    only_projects: bool = False,
) -> Direction:
    """The direction with the first shift that the solve does not prove too small.

    Eigenvalues are estimated only once a shift is in sight: after the last step has needed one, on a negative
    diagonal entry, or when the solve has failed or reached the radius.
    """
    p, shift, is_guess, guesses = problem.parameters, 0.0, False, 0
    if last_shift or curvature.has_negative_diagonal():
        _equilibrate(problem, curvature, point, wanted)
        shift = max(-p.margin * curvature.bound_on_lowest(), 0.0)
    for attempt in range(ATTEMPTS):
        try:
            direction = solved_direction(problem, curvature, point, shift, wanted, only_projects)
            if is_guess:  # The factor shows λmin, from which the next Hessian will start.
                curvature.lowest(2)
            if is_sound(problem, curvature, point, direction, wanted):
                return direction
            # Under a poor preconditioner, no shift would turn a rough solution towards −g.
            witness, wanted = None, replace(wanted, tol=p.rough * wanted.tol)
        except Indefinite as proof:
            witness = proof.vector
        was_scaled = curvature.is_scaled
        _equilibrate(problem, curvature, point, wanted)
        shift *= was_scaled == curvature.is_scaled
        lowest = _corrected(curvature, witness, shift, is_guess and guesses == 1)
        if lowest >= 0 and not shift and witness is None and curvature.allow_for_rounding():
            continue
        if is_guess := lowest >= -shift:  # No vector shows why the shift has failed.
            raised, guesses = p.stride * shift * 2 ** max(attempt - 2, 0), guesses + 1
            shift = max(
                raised,
                last_shift / p.stride,
                p.first_guess * abs(lowest),
                _least_shift(problem, curvature, point),
            )
        else:
            shift = -p.margin * lowest
    raise Stop(Status.LINE_SEARCH_FAILED, "No shift made the Hessian positive definite.")


def _equilibrate(problem: Problem, curvature: Curvature, point: Point, wanted: SolveTolerances) -> None:
    """With this floor under D, a shift holds an unknown that has no curvature within the radius."""
    curvature.equilibrate(abs(point.g) * (problem.parameters.beyond / wanted.radius))


def _corrected(curvature: Curvature, witness: Vector | None, shift: float, was_first_guess: bool) -> float:
    """A new bound on λmin after a failure. LOBPCG takes over where the geodesic CG cannot explain one."""
    if witness is not None or curvature.mode is None:
        curvature.lowest(start=witness)
    assert curvature.mode is not None
    is_unexplained = curvature.bound_on_lowest() >= -shift and not curvature.mode.converged
    if is_unexplained and (witness is not None or was_first_guess) and curvature.norm:
        curvature.lowest_by_fallback(witness, converges=False)
    return curvature.bound_on_lowest()


def _least_shift(problem: Problem, curvature: Curvature, point: Point) -> float:
    """The paper's bₖ for a singular H. A zero H gets the curvature at which the step is one radius long."""
    p, space = problem.parameters, curvature.space
    return curvature.norm / p.max_condition or space.max_abs(space.riesz(point.projected)) / p.first_radius


def is_sound(
    problem: Problem, curvature: Curvature, point: Point, direction: Direction, wanted: SolveTolerances
) -> bool:
    """Whether the shift will do, given that the solve has succeeded. It may also raise Indefinite.

    CG may stop at the radius before it meets the negative curvature that has sent it there. And global
    convergence needs the angle between d and −g to be one that a matrix of condition Δ could give. That is
    judged in D's norm, before or after an equilibration, as those norms are all equivalent.
    """
    d, p = direction.vector, problem.parameters
    is_suspect = not direction.is_complete and 2 * direction.size > wanted.radius and curvature.mode is None
    if is_suspect and curvature.has_cheap_products and (mode := curvature.lowest(p.first_look, d)).value < 0:
        raise Indefinite(mode.vector)
    # A bound that needs no further pass over the vectors usually settles it.
    longest = -direction.slope / point.gnorm * math.sqrt(p.max_condition)
    if curvature.space.metric is None and problem.space.n * direction.size <= longest:
        return True
    box = problem.space.box
    if box is not None and problem.space.anywhere(box.touches(box.moved(point.x, d)) & (d != 0)):
        return True  # A step that a bound has bent may have any angle.
    for _ in range(2):
        space = curvature.space
        dual = point.gnorm if space.has_user_metric else space.two_norm(point.projected, space.riesz)
        if -direction.slope / dual * math.sqrt(p.max_condition) >= space.two_norm(d, space.mass):
            return True
        curvature.equilibrate(thorough=True)
    return False
