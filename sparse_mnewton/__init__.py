"""Yang's modified Newton method for large unconstrained minimisation."""

from ._autodiff import from_jax, from_torch
from ._check import check_derivatives
from ._eigen.extremes import extreme_eigenvalues
from ._minimize import minimize
from ._pde import ReducedProblem
from ._plot import plot_convergence
from ._scaling import scaling_study
from ._scipy import mnewton
from ._status import Status

__all__ = [
    "ReducedProblem",
    "Status",
    "check_derivatives",
    "extreme_eigenvalues",
    "from_jax",
    "from_torch",
    "minimize",
    "mnewton",
    "plot_convergence",
    "scaling_study",
]
