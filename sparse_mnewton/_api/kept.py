"""What a `WarmStart` holds. It refers to none of the user's functions."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from .._base.kernels.plain import Kernels
from .._base.space import Metric, Space
from .._method.warm import Inheritance

if TYPE_CHECKING:
    from .._problem.sparsity import SparsityPattern


@dataclass
class Kept:
    setting: object = None  # The runs had these sizes, forms and choices.
    runs: int = 0
    kernels: Kernels | None = None
    metric: Metric | None = None
    sparsity: "SparsityPattern | None" = None
    inheritance: Inheritance = field(default_factory=Inheritance)

    def keep_if_fitting(self, setting: object, space: Space) -> None:
        """Forget everything, unless all ranks have the same setting as before and have seen the same runs."""
        comm = space.comm
        is_in_step = comm.max(self.runs) == -comm.max(-self.runs)
        if comm.any(setting != self.setting) or not is_in_step:
            vars(self).update(vars(Kept(setting)))
        self.runs += 1
        space.kernels = self.kernels = self.kernels or space.kernels
