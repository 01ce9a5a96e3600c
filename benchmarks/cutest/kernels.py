"""S2MPJ's scalar element and group functions, recompiled to act on all uses of a type at once.

They are machine-written from one template, so a few textual rules give each array a last axis that
runs over the uses. The formulae themselves are untouched.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np

_RULES = [
    (r"@staticmethod|import numpy as np", ""),
    (r"def \w+\(self, *nargout, *\*args\)", "def kernel(self, nargout, *args)"),
    (r"EV_\[(\d+),0\]", r"EV_[\1]"),
    (r"self\.(?:elpar\[iel_\]|grpar\[igr_\])", "self.parameters"),
    (r"\b(?:iel|igr)_ *= args\[1\]", ""),
    (r"try:\s+dim = len\(IV_\)\s+except:\s+dim = len\(EV_\)", "dim = len(IV_ if self.internal else EV_)"),
    (r"\b(g_|IV_) = np\.zeros\((\w+)\)", r"\1 = np.zeros((\2, *self.uses))"),
    (r"H_ = np\.zeros\(\((\d+),(\d+)\)\)", r"H_ = np.zeros((\1, \2, *self.uses))"),
    (r"to_scalar\(U_\[(\d+):\d+,:\]\.dot\(EV_\)\)", r"U_[\1].dot(EV_)"),
    (r"U_\.T\.dot\(H_\)\.dot\(U_\)", "np.einsum('ai,ab...,bj->ij...', U_, H_, U_)"),
    (r"\bmax\(", "np.maximum("),
]
_BRANCHES = re.compile(r"^ *if(?! nargout)", re.MULTILINE)
_FEW = 3  # up to this many uses are quicker one by one, on scalars


@cache
def _compiled(text: str) -> Callable[..., Any]:
    scope: dict[str, Any] = {"np": np}
    exec(text, scope)
    return scope["kernel"]


def _call(text: str, constants: SimpleNamespace, count: int, argument: Any) -> Any:
    """A kernel is held as its text, so that it pickles."""
    return _compiled(text)(constants, count, argument)


def batches(model: Any, types: dict[int, str], parameters: Sequence[Any]) -> Iterator[tuple[Any, Callable]]:
    """Yield (uses, kernel): an index or index array into the elements (or groups), and their function.

    `kernel(count, argument)` returns the value if count is 1, else the first `count` derivatives from
    the value up. A function that branches on its argument is applied to one use at a time.
    """
    for kind in sorted(set(types.values())):
        text = textwrap.dedent(inspect.getsource(getattr(model, kind)))
        for pattern, replacement in _RULES:
            text = re.sub(pattern, replacement, text)
        members = np.array([index for index, other in types.items() if other == kind])
        for uses in members if members.size <= _FEW or _BRANCHES.search(text) else [members]:
            constants = SimpleNamespace(
                uses=uses.shape,
                internal="IV_ = " in text,
                efpar=getattr(model, "efpar", None),
                gfpar=getattr(model, "gfpar", None),
            )
            if "self.parameters" in text:
                rows = np.array([parameters[index] for index in uses.flat], dtype=float)
                constants.parameters = list(np.ascontiguousarray(rows.T).reshape(-1, *uses.shape))
            yield uses, partial(_call, text, constants)
