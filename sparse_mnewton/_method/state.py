"""Where a run stands between two steps. It is plain data, and holds neither a Hessian nor a factor."""

from dataclasses import dataclass
from typing import Any

from .._base.status import Stop
from .._problem.objective import Point
from .lbfgs import Lbfgs
from .progress import FirstStep, Progress
from .renewal import Renewal


@dataclass(frozen=True)
class Newton:
    """What one Newton step leaves for the next."""

    forcing: float  # CG may stop at this relative residual.
    shift: float = 0.0
    damping: float = 0.0
    is_at_edge: bool = False  # The edge of f's domain has cut the step.
    prefers_true: bool = False  # Beside an approximate Hessian, the true one should be tried.
    true_due: int = 0  # After it has proved indefinite, that waits for this iteration.
    steps: int = 0


@dataclass(frozen=True)
class Watchdog:
    """Newton steps that go on from a full one, although that one has raised f."""

    point: Point | None = None  # They have reached this point. It is None while there are no such steps.
    steps: int = 0  # This many are left.
    radius: float = 0.0
    gnorm: float = 0.0  # The gradient had this norm before the full step.
    due: int = 0  # After a failure, the next attempt waits for this iteration.
    pause: int = 1  # The next failure brings this pause.


@dataclass(frozen=True)
class Iteration:
    """The group of steps that is under way."""

    first: FirstStep
    row: dict[str, Any]  # This is what the history will say of that step.
    goal: float  # The iteration ends at this gradient norm.
    steps: int = 1


@dataclass(frozen=True)
class State:
    point: Point
    radius: float  # The first trial of a search moves no unknown further.
    target: float  # The run is expected to end at this gradient norm. It is 0 if that is not known.
    memory: Lbfgs  # Alone among the fields it is updated in place, because it is too large to copy.
    newton: Newton
    renewal: Renewal
    renews: bool  # The next iteration begins with a new Hessian.
    progress: Progress
    watchdog: Watchdog = Watchdog()
    iteration: Iteration | None = None
    nit: int = 0
    pause_end: int = 0  # L-BFGS rests until this iteration, unless it has a factor to start from.
    row: dict[str, Any] | None = None  # This describes the last iteration that has ended.
    stop: Stop | None = None

    @property
    def noise(self) -> float:
        """A change in f that may be error."""
        return self.progress.noise_at(self.point)
