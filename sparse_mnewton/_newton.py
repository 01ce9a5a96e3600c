"""Algorithm 3.2 of the paper: the main loop."""

import math
import time
from dataclasses import dataclass
from typing import NoReturn

from ._eigen.stage import P
from ._forcing import Forcing
from ._hessian import Hessians
from ._linesearch import Found, Line, line_search
from ._objective import Objective, Point
from ._options import Options
from ._report import Reporter
from ._result import Result
from ._space import Space
from ._status import Status, Stop
from ._step import Step, Stepper
from ._stopping import Stopping
from ._timing import Timings
from ._types import EPS


class Run:
    """The stages of one minimisation, and the point that it has reached."""

    def __init__(
        self,
        start: Point,
        objective: Objective,
        hessians: Hessians,
        reporter: Reporter,
        space: Space,
        options: Options,
        timings: Timings,
    ) -> None:
        self._objective, self._hessians, self._reporter = objective, hessians, reporter
        self._space, self._timings, self._paper = space, timings, options.rule == "paper"
        self._stepper = Stepper(space, options, timings)
        self._stopping = Stopping(space, options, start)
        self._forcing = Forcing(space, start, exact=self._paper)
        self._point = start
        self._distance = 0.0

    def iterate(self) -> NoReturn:
        """Run until a stage raises Stop."""
        stepper, stopping, forcing = self._stepper, self._stopping, self._forcing
        self._reporter.start(self._point)
        while True:
            point = self._point
            stationary = stopping.is_stationary(point)
            if not stationary:
                stopping.check_limits()
            with self._timings.stage("hessian"):
                hessian = None  # frees the old one first
                hessian = self._hessians.at(point)

            if stationary:
                step = stepper.escape(hessian, point, stopping.reach, self._effort())
                if step is None or stopping.is_negligible(step):
                    raise Stop(Status.CONVERGED)
                stopping.check_limits()
            else:
                tolerance = forcing.tolerance(point, stopping.target(point), stopping.careful)
                step = stepper.newton(hessian, point, tolerance, stopping.reach)
                if stopping.accepts_start(point, step):
                    continue

            with self._timings.stage("line_search"):
                found, distance = self._search(point, step)
            if found.point is None:
                stepper.rejected()
            else:
                self._point = found.point
                stepper.accepted(step, found.alpha)
                forcing.update(step, found.alpha, found.point)
                stopping.moved(point, found.point, step, distance)
                self._reporter.iteration(
                    found.point, step, found.alpha, stepper.solver_name, self._hessians.products
                )
            stopping.check_progress(self._point, step, found)

    def _effort(self) -> int:
        """The iterations that the search for negative curvature may take."""
        return max(300 + 10 * math.isqrt(self._space.n), self._hessians.products)

    def _search(self, point: Point, step: Step) -> tuple[Found[Point], float]:
        space, objective, stopping, d = self._space, self._objective, self._stopping, step.direction
        size = space.max_abs(d)
        x, f = point.x, point.f

        def value(alpha: float) -> float:
            nonlocal x, f
            space.poll()
            x = point.x + (d if alpha == 1 else alpha * d)
            f = objective.value(x)
            return f

        def slope() -> tuple[float, Point]:
            trial = objective.point(x, f)
            return space.dot(trial.g, d), trial

        reach = stopping.reach
        line = Line(
            value,
            slope,
            point.f,
            step.slope,
            step.bend,
            shortest=min(1e-3 * EPS * reach / size, 1e-3),
            longest=2 * stopping.horizon / size,
            trust_slopes=1e-6 * reach / size if stopping.careful else 0.0,
        )
        first = min(1.0, line.longest)
        if self._paper:
            found = line_search(line, first, 0.9, 0.9)
        else:
            first = min(first, P("FS", 100) * max(reach, 1.0) / size)
            found = line_search(
                line, first, P("FL", 0.9), P("EXS", 0.5) if step.shift or step.bend else P("EX", 0.9)
            )
        return found, found.alpha * size

    def result(self, stop: Stop) -> Result:
        point, best, spectrum = self._point, self._objective.best, self._stepper.spectrum
        cut_short = stop.status in (Status.TIME_LIMIT, Status.INTERRUPTED)
        if cut_short and best is not None and best.f < point.f:
            point = best
        self._reporter.say(stop.message)
        return Result(
            message=stop.message,
            success=stop.status is Status.CONVERGED,
            status=stop.status,
            fun=point.f,
            x=point.x,
            jac=point.g,
            nit=len(self._reporter.history),
            nfev=self._objective.nfev,
            njev=self._objective.njev,
            nhev=self._hessians.nhev,
            nhessp=self._hessians.products,
            lambda_min=spectrum.lowest if spectrum else math.nan,
            lambda_max=spectrum.highest if spectrum else math.nan,
            linear_solver=self._stepper.solver_name,
            timings={**self._timings.seconds, "total": time.perf_counter() - self._space.started},
            history=self._reporter.history,
        )

    def close(self) -> None:
        self._stepper.close()
