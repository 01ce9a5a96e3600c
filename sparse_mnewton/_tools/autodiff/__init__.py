"""`fun`, `jac` and `hessp` from an objective written in JAX or PyTorch."""

from .derivatives import Derivatives
from .frontends import from_jax, from_torch

__all__ = ["Derivatives", "from_jax", "from_torch"]  # old pickles look for them here
