"""The modules that users' pickles name and that have moved since, under their old names.

A pickle holds each class's module. So when a stored class moves, its old module gets a row here for good.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {
    "_autodiff": "_tools.autodiff",
    "_check": "_tools.check",
    "_eigen.extremes": "_api.eigenvalues",
    "_minimize": "_api.minimize",
    "_pde.linear": "_tools.pde.linear",
    "_pde.reduced": "_tools.pde.reduced",
    "_plot": "_tools.plot",
    "_result": "_method.result",
    "_scaling.measure": "_tools.scaling.measure",
    "_scaling.report": "_tools.scaling.report",
    "_scaling.study": "_tools.scaling.study",
    "_scipy": "_api.scipy_method",
    "_status": "_base.status",
    "_taylor": "_tools.taylor",
}


class _Forward(ModuleType):
    """Imports the new module only when a pickle asks, because some are slow to load."""

    def __getattr__(self, name: str) -> Any:
        target = _MOVED.get(self.__name__.partition(".")[2])
        if target is None or name.startswith("__"):
            raise AttributeError(name)
        return getattr(import_module(f"{__package__}.{target}"), name)


def register() -> None:
    for old in (*_MOVED, "_pde", "_scaling"):
        name = f"{__package__}.{old}"
        sys.modules.setdefault(name, _Forward(name))
