"""Access to S2MPJ, Gratton and Toint's translation of CUTEst to Python, as shipped in optiprofiler."""

import csv
import sys
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any


@cache
def _root() -> Path:
    spec = find_spec("optiprofiler")  # found, not imported: that would pull in pandas and matplotlib
    if spec is None or spec.origin is None:
        raise ImportError('The CUTEst problems come with optiprofiler: `pip install ".[bench]"`.')
    return Path(spec.origin).parent / "problem_libs" / "s2mpj"


def source(name: str) -> Path:
    return _root() / "src" / "python_problems" / f"{name}.py"


def table() -> Path:
    """A CSV file with the kind and the sizes of each problem."""
    return _root() / "probinfo_python.csv"


def unconstrained() -> dict[str, int]:
    """Return the default size of every unconstrained problem."""
    return _sizes("u")


def bounded() -> dict[str, int]:
    """The same for those with bounds alone."""
    return _sizes("b")


def _sizes(kind: str) -> dict[str, int]:
    with table().open() as file:
        return {row["problem_name"]: int(row["dim"]) for row in csv.DictReader(file) if row["ptype"] == kind}


def original(name: str, *parameters: float) -> Any:
    """Return S2MPJ's own object, with its slow `fgHx`."""
    if not source(name).is_file():
        raise ValueError(f"S2MPJ has no problem {name!r}.")
    if str(_root() / "src") not in sys.path:  # each problem imports s2mpjlib by its bare name
        sys.path.append(str(_root() / "src"))
    model = getattr(import_module(f"python_problems.{name}"), name)(*parameters)
    model.getglobs()
    return model
