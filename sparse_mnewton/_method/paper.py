"""Algorithm 3.2 as printed, for `rule="paper"`, and the same step under the user's own δ or Δ.

Yaguang Yang, "A Globally and Quadratically Convergent Algorithm with Efficient Implementation for
Unconstrained Optimization". docs/method.md lists where the print had to be corrected.

B = γI + (1 − γ)H = (1 − γ)(H + μI) with μ = γ / (1 − γ). The shift μ is computed directly, because 1 − γ
cancels when γ is near 1.
"""

from dataclasses import replace

from .._base.status import Status, Stop
from .._base.types import EPS
from .._direction.system import Indefinite, SolveTolerances
from .._eigen.stage import Spectrum
from .._problem.objective import Point
from .curvature import Curvature
from .direction import Direction
from .problem import Problem
from .shift import ATTEMPTS, solved_direction
from .workspace import Workspace

_DELTA, _MAX_CONDITION = 1e-8, 1e12  # These are the paper's δ and Δ.


def paper_shift(spectrum: Spectrum, delta: float, max_condition: float) -> float:
    """γ = max(0, aₖ, bₖ), as the shift μ. aₖ gives λmin(B) ≥ δ, and bₖ gives cond(B) ≤ Δ."""
    return max(0.0, (delta - spectrum.lowest) / (1 - delta), _conditioning_shift(spectrum, max_condition))


def bounded_shift(spectrum: Spectrum, delta: float, max_condition: float, margin: float) -> float:
    """The default rule's shift, raised to give λmin(H + μI) ≥ δ and cond(H + μI) ≤ Δ."""
    lowest = spectrum.lowest
    return max(0.0, -margin * lowest, delta - lowest, _conditioning_shift(spectrum, max_condition))


def _conditioning_shift(spectrum: Spectrum, max_condition: float) -> float:
    return (spectrum.highest - spectrum.lowest) / (max_condition - 1) - spectrum.lowest


def paper_direction(
    problem: Problem, workspace: Workspace, curvature: Curvature, point: Point, wanted: SolveTolerances
) -> Direction:
    # Calculate the extreme eigenvalues of the Hessian, by Algorithm 3.1.
    with problem.timings.stage("eigen"):
        spectrum = workspace.eigen.converged(curvature.H, curvature.space)
    least = 0.0
    for attempt in range(ATTEMPTS):
        # Select γ, and solve B d = −g.
        shift = max(_shift(problem, spectrum), least)
        try:
            direction = solved_direction(problem, curvature, point, shift, wanted)
        except Indefinite as proof:
            # If d does not descend, find the eigenvalue by a conventional method, and select γ and d again.
            if not attempt:
                spectrum = replace(
                    spectrum,
                    lowest=min(
                        spectrum.lowest, curvature.lowest_by_fallback(proof.vector, converges=True).value
                    ),
                )
            if spectrum.lowest >= -shift:  # Only rounding is to blame.
                least = shift + 3 * 2**attempt * (
                    max(shift + min(spectrum.lowest, 0), EPS * spectrum.norm) or 1.0
                )
            continue
        workspace.extremes = spectrum.lowest, spectrum.highest
        # As B = (H + μI) / (1 + μ), the paper's d is 1 + μ times the solution with H + μI.
        t = 1 + shift if problem.options.rule == "paper" else 1.0
        return replace(
            direction, vector=t * direction.vector, slope=t * direction.slope, size=t * direction.size
        )
    raise Stop(Status.LINE_SEARCH_FAILED, "No shift made the Hessian positive definite.")


def _shift(problem: Problem, spectrum: Spectrum) -> float:
    delta, max_condition = problem.options.min_eigenvalue, problem.options.max_condition
    if problem.options.rule == "paper":
        return paper_shift(spectrum, delta or _DELTA, max_condition or _MAX_CONDITION)
    return bounded_shift(spectrum, delta or 0.0, max_condition or 1 / EPS**2, problem.parameters.margin)
