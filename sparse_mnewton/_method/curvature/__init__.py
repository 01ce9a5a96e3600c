"""A Hessian on a face, which multiplies, solves with a shift, and certifies that it has no way down.

All that depends on the form of the Hessian is here: `Entries` serves a matrix, and `Products` the rest.
"""

from ..._base.operator import Operator
from ..._base.types import Vector
from ..lbfgs import Lbfgs
from ..workspace import Workspace
from .base import Certificate, Curvature
from .entries import Entries
from .products import Products

__all__ = ["Certificate", "Curvature", "curvature_of"]


def curvature_of(workspace: Workspace, H: Operator, x: Vector, memory: Lbfgs) -> Curvature:
    """H was evaluated at x. The run's `memory` may precondition the solves, and learns from them."""
    workspace.memory = memory
    with workspace.problem.timings.stage("hessian"):
        workspace.linear.solver_for(H)  # It may build a small matrix from products.
    return (Products if H.matrix is None else Entries)(workspace, H, x, memory)
