"""Type aliases and constants shared by the stages."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
LinearMap: TypeAlias = Callable[[Vector], Vector]

EPS = float(np.finfo(np.float64).eps)
SMALL = 100  # unknowns, up to which LAPACK is quicker than any iteration
