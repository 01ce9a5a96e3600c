"""Yang's modified Newton method for large minimisation problems, with or without bounds."""

from . import _moved
from ._api.check_minimum import check_minimum
from ._api.covariance import covariance
from ._api.eigenvalues import extreme_eigenvalues
from ._api.minimize import minimize
from ._api.scipy_method import mnewton
from ._api.warm_start import WarmStart
from ._base.status import Status
from ._tools.adjoint import from_pyadjoint
from ._tools.autodiff import from_jax, from_torch
from ._tools.check import check_derivatives
from ._tools.pde import ReducedProblem
from ._tools.plot import plot_convergence
from ._tools.scaling import scaling_study
from ._tools.terms import Constraint, Energy, Residual, from_terms

__all__ = [
    "Constraint",
    "Energy",
    "ReducedProblem",
    "Residual",
    "Status",
    "WarmStart",
    "check_derivatives",
    "check_minimum",
    "covariance",
    "extreme_eigenvalues",
    "from_jax",
    "from_pyadjoint",
    "from_terms",
    "from_torch",
    "minimize",
    "mnewton",
    "plot_convergence",
    "scaling_study",
]

_moved.register()
