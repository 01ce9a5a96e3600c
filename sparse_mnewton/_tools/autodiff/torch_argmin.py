"""The minimiser as a node in PyTorch's graph."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from ..._base.types import Vector
from .bridge import Args, copied
from .implicit import Argmin

torch: Any = import_module("torch")
_Function: Any = torch.autograd.Function


class _Minimiser(_Function):
    """From the gradient g at the minimiser to the minimiser, whose derivative is −H⁻¹ times that of g."""

    @staticmethod
    def forward(context: Any, gradient: Any, x: Vector, adjoint: Callable[[Vector], Vector]) -> Any:
        context.adjoint = adjoint
        return torch.from_numpy(x.copy())

    @staticmethod
    def backward(context: Any, cotangent: Any) -> tuple[Any, None, None]:
        if torch.is_grad_enabled():
            raise RuntimeError("argmin can be differentiated only once, and so not with create_graph=True.")
        return torch.from_numpy(context.adjoint(copied(cotangent))), None, None


def argmin(request: Argmin, gradient_with_graph: Callable[..., Any], x0: Any, args: Args) -> Any:
    """The graph of g leads to every tensor that the objective uses, in `args` or not."""
    bounds = request.options.get("bounds")
    if torch.is_grad_enabled() and _requires_grad([getattr(bounds, side, bounds) for side in ("lb", "ub")]):
        raise ValueError("argmin is not differentiable in its bounds. Detach them.")
    layout, constant = request.layout, _mapped(_constant, args)
    x, beside, f = request.solve(layout.start(x0), constant)
    gradient = None
    if torch.is_grad_enabled():
        gradient = gradient_with_graph(beside.copy(), request.for_backend(_mapped(_doubled, args)))
    return layout.unflatten(_Minimiser.apply(gradient, x, lambda w: request.adjoint(beside, f, constant, w)))


def _mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    return torch.utils._pytree.tree_map(function, tree)


def _requires_grad(tree: Any) -> bool:
    return any(getattr(leaf, "requires_grad", False) for leaf in torch.utils._pytree.tree_flatten(tree)[0])


def _doubled(leaf: Any) -> Any:
    if torch.is_tensor(leaf) and (leaf.is_floating_point() or leaf.is_complex()):
        return leaf.to(torch.complex128 if leaf.is_complex() else torch.float64)
    return leaf


def _constant(leaf: Any) -> Any:
    """A copy, since an optimiser's step may change the tensor in place before the backward pass."""
    if torch.is_tensor(leaf):
        return _doubled(leaf.detach()).clone()
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf
