"""Whether what was computed for some `args` still holds for others."""

import numbers
from typing import Any

import numpy as np

from ..._base.space import present_run


class Arguments:
    """The `args` as they stood at one call.

    Numbers and arrays are compared by value. Nobody can tell whether any other object has changed, or a
    closure. So nothing is trusted from before the present run, and outside a run no other object is.
    """

    def __init__(self, args: tuple[Any, ...]) -> None:
        self.values = tuple(each.copy() if isinstance(each, np.ndarray) else each for each in args)
        self._run = present_run()

    def hold_for(self, args: tuple[Any, ...]) -> bool:
        run = present_run()
        if len(args) != len(self.values) or (run is not None and run is not self._run):
            return False
        return all(_is_same(old, new, run is not None) for old, new in zip(self.values, args, strict=True))


def _is_same(old: Any, new: Any, is_running: bool) -> bool:
    if isinstance(new, numbers.Number | str | np.ndarray | None):
        return type(old) is type(new) and _contents(old) == _contents(new)
    return is_running and old is new


def _contents(value: Any) -> tuple[Any, ...]:
    """Bytes make NaN equal to itself, and show a mask."""
    array = np.asanyarray(value)
    return array.shape, array.dtype, array.tobytes()
