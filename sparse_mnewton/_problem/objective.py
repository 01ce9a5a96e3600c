"""The user's objective and gradient, checked, counted and shielded from aliasing."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._base.inputs import real_array, returned_vector
from .._base.space import Space
from .._base.status import Stop
from .._base.timing import Timings
from .._base.types import Vector


@dataclass(frozen=True)
class Point:
    """An x with its own f and g. The arrays are never written to."""

    x: Vector
    f: float
    g: Vector
    gnorm: float


class Objective:
    def __init__(
        self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], space: Space, timings: Timings
    ) -> None:
        self._fun, self._jac, self._args = fun, jac, args
        self._space, self._timings = space, timings
        self._paired: tuple[Vector, Vector] | None = None  # under jac=True, the last x and its g
        self.nfev = self.njev = 0
        self.best: Point | None = None

    def start(self, x0: Vector) -> Point:
        f = self.value(x0)
        if not math.isfinite(f):
            raise ValueError("fun(x0) is not finite (NaN or infinity). Choose an x0 inside fun's domain.")
        try:
            point = self.point(x0, f)
        except Stop as stop:  # from a solve with the metric, before there is any result to return
            raise ValueError(stop.message) from None
        if not math.isfinite(point.gnorm):
            raise ValueError(
                "The gradient, jac(x0), is not finite (NaN or infinity). Choose an x0 where fun is smooth."
            )
        return point

    def value(self, x: Vector) -> float:
        """f(x), the same on all ranks, with NaN reported as +∞."""
        self.nfev += 1
        with self._timings.stage("objective"):
            value = self._fun(x.copy(), *self._args)
        try:
            f = _scalar(self._split(x, value) if self._jac is True else value)
        except (TypeError, ValueError) as error:
            self._space.reject(error)
            f = math.nan
        return self._space.max(f)

    def _split(self, x: Vector, pair: Any) -> Any:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError("With jac=True, fun must return the pair (f, gradient).")
        self.njev += 1
        self._paired = x, returned_vector(pair[1], self._space, "fun (its gradient, jac=True)").copy()
        return pair[0]

    def gradient(self, x: Vector) -> Vector:
        if self._jac is True:
            if self._paired is None or self._paired[0] is not x:
                self.value(x)
            assert self._paired is not None
            return self._paired[1]
        self.njev += 1
        with self._timings.stage("objective"):
            return returned_vector(self._jac(x.copy(), *self._args), self._space, "jac").copy()

    def change(self, point: Point, move: Vector) -> Vector:
        """Of the gradient, over a short move."""
        return self.gradient(point.x + move) - point.g

    def point(self, x: Vector, f: float) -> Point:
        g = self.gradient(x)
        point = Point(x, f, g, self._space.gradient_norm(g))
        if math.isfinite(point.gnorm) and (self.best is None or f <= self.best.f):
            self.best = point
        return point


def _scalar(value: Any) -> float:
    if isinstance(value, float):
        return float(value)
    if isinstance(value, tuple) and len(value) == 2:
        raise TypeError("fun returned a pair. If it is (f, gradient), pass jac=True.")
    array = real_array(value, "The result of fun")
    if array.size != 1:
        raise ValueError(f"fun returned shape {array.shape}. It must return one number.")
    return float(array.item())
