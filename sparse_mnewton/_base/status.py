"""The ways in which a run can end."""

from enum import IntEnum
from typing import Literal

Evidence = Literal["proved", "likely", "incomplete", "untested"]  # that the Hessian shows no way down


class Status(IntEnum):
    """Why a run ended: the value of ``result.status``. Only `CONVERGED` is a success."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    TIME_LIMIT = 2
    UNBOUNDED = 3
    LINE_SEARCH_FAILED = 4
    PRECISION_EXHAUSTED = 5
    NON_FINITE = 6
    INTERRUPTED = 7
    F_SETTLED = 8
    EVALUATION_LIMIT = 9
    INFEASIBLE = 10
    CALLBACK = 99  # SciPy's number


_MESSAGES = {
    Status.CONVERGED: "Converged:",
    Status.ITERATION_LIMIT: (
        "The iteration limit was reached. Raise maxiter or restart from result.x; "
        "if progress is slow, test the Hessian with check_derivatives."
    ),
    Status.TIME_LIMIT: "The time limit was reached. Raise max_time or restart from result.x.",
    Status.EVALUATION_LIMIT: (
        "The limit on evaluations was reached. Raise max_evaluations or restart from result.x."
    ),
    Status.UNBOUNDED: (
        "The objective appears to be unbounded below. Check its sign, or start nearer to a local minimiser."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search failed: the objective does not fall as its derivatives predict. "
        "The gradient (jac) may be wrong, or the objective noisy or not smooth. "
        "Run check_derivatives at result.x."
    ),
    Status.PRECISION_EXHAUSTED: (
        "Floating-point precision, noise or a wrong gradient stops progress before the stopping test is met. "
        "Run check_derivatives at result.x. If they are right, set a looser gtol or make them more accurate."
    ),
    Status.NON_FINITE: (
        "Non-finite values (NaN or infinity) block further progress. Check the function's domain, "
        "and run check_derivatives at result.x."
    ),
    Status.INTERRUPTED: "Interrupted. Restart from result.x to continue.",
    Status.F_SETTLED: (
        "The objective has settled to within ftol. That does not show that x is near a minimiser, "
        "or that there is one."
    ),
    Status.INFEASIBLE: (
        "The constraints could not be met: x is a local minimiser of their violation within the bounds. "
        "Check that they agree with each other and with the bounds, or start nearer to a feasible point."
    ),
    Status.CALLBACK: "The callback raised StopIteration. Restart from result.x to continue.",
}


class Stop(Exception):
    """Raised by any stage, on all ranks together, to end the run."""

    def __init__(
        self, status: Status, detail: str = "", message: str = "", curvature: Evidence = "untested"
    ) -> None:
        """The `detail` follows the status's usual message, and a `message` replaces that."""
        self.status, self.curvature = status, curvature
        self.message = message or f"{_MESSAGES[status]} {detail}".rstrip()
        super().__init__(self.message)


def curvature_clause(evidence: Evidence, why_untested: str = "") -> str:
    """What the message of a success says of the search for negative curvature."""
    if evidence == "untested":
        return f". Curvature was not tested, as {why_untested}."
    cut_short = (
        " That search was cut short, as H is singular or ill-conditioned, or indefinite across bounds that "
        "bear no force. A preconditioner helps with ill-conditioning."
    )
    return ", and no significant negative curvature was found." + cut_short * (evidence == "incomplete")


def non_finite_hessian() -> Stop:
    return Stop(Status.NON_FINITE, "They came from the Hessian (hess, hessp or differences of jac).")
