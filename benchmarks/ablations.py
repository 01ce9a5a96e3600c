"""Each mechanism of the default rule, and the parameters that switch it off in a run's process."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any
from unittest.mock import patch

from sparse_mnewton._method import parameters

ABLATIONS: dict[str, dict[str, Any]] = {
    "L-BFGS steps": {"most_steps": 1},
    "the cubic correction": {"cubic": 1.0},
    "equilibration of the first matrix": {"equilibrate_after": math.inf},
    "the pause": {"pause": 0},
    "scaling of the shift": {"spread": math.inf, "spread_in_box": math.inf},
    "damping": {"strongest_damping": 0.0},
    "watchdog": {"watchdog_steps": 0},
    "lowest eigenvector": {"eigenvector_chances": 0},
}


def without(mechanism: str | None) -> AbstractContextManager[Any]:
    if mechanism is None:
        return nullcontext()
    return patch.object(parameters, "DEFAULT", replace(parameters.DEFAULT, **ABLATIONS[mechanism]))
