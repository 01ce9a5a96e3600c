"""The stages of one minimisation, and how they are joined."""

from .._direction.stage import DirectionStage
from .._eigen.stage import EigenStage
from .control import StepControl
from .curvature import NegativeCurvature
from .forcing import Forcing
from .gamma import AdaptiveRule, PaperRule, Rule
from .progress import Progress
from .stepper import Stepper
from .stopping import Stopping
from .task import Task


class Stages:
    """Each keeps its own state from one iteration to the next."""

    def __init__(self, task: Task) -> None:
        space, options, start = task.space, task.options, task.start
        # A user who supplies a preconditioner or a metric has products that are dear, and needs few of them.
        frugal = task.solver.precond is not None or space.metric is not None
        rivals = not (frugal or options.paper or space.has_limits)
        rule = PaperRule if options.paper else AdaptiveRule
        eigen = EigenStage(space, options.precise, frugal)
        self.rule: Rule = rule(options.min_eigenvalue, options.max_condition)
        self.solver = DirectionStage(task.solver, space)
        self.stepper = Stepper(space, eigen, self.rule, self.solver, options.precise, frugal, task.timings)
        self.curvature = NegativeCurvature(space, eigen, self.solver, rivals)
        self.control = StepControl(space, start, may_damp=not options.precise)
        self.forcing = Forcing(space, start, exact=options.paper)
        self.progress = Progress(space, start, options.gtol)
        self.stopping = Stopping(space, options, start, self.progress)
