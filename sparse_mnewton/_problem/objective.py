"""The user's objective and gradient, checked, counted and shielded from aliasing."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.inputs import real_array, returned_vector
from .._base.meter import Meter
from .._base.space import Space
from .._base.status import Stop
from .._base.timing import Timings
from .._base.types import Mask, Vector

_SAME = 1e-4  # between the ranks' values of f: room for sums in single precision and in any order
_STEEP = 1e8  # times the largest finite slope: more than any coupling to the other unknowns can outweigh


@dataclass(frozen=True)
class Point:
    """An x with its own f and g. The arrays are never written to."""

    x: Vector
    f: float
    g: Vector
    gnorm: float  # of the projected gradient
    projected: Vector  # g, less the entries that a bound bears
    returned: Vector  # g as the user gave it. In `g`, the fixed unknowns' entries are zero.
    held: Mask | None  # the unknowns that are on a bound, and that g does not pull off it


class Objective:
    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Any,
        args: tuple[Any, ...],
        space: Space,
        timings: Timings,
        meter: Meter | None = None,
    ) -> None:
        self.meter = meter or Meter(space.comm)
        self._fun, self._jac, self._args = fun, jac, args
        self._space, self._timings = space, timings
        self._paired: tuple[Vector, Vector] | None = None  # under jac=True, the last x and its g
        self._own = math.nan  # the last f, as this rank gave it
        self.values = 0  # those that were asked for, apart from any that came with a difference
        self.best: Point | None = None

    @property
    def nfev(self) -> int:
        return self.meter.calls["fun"]

    @property
    def njev(self) -> int:
        return self.meter.calls["fun" if self._jac is True else "jac"]

    def start(self, x0: Vector) -> Point:
        f = self.value(x0)
        if not math.isfinite(f):
            box = self._space.box
            where = "Choose an x0 inside fun's domain."
            if box is not None and self._space.anywhere(box.touches(x0)):
                where += " A start outside the bounds is moved onto them, where fun must then be finite."
            raise ValueError(f"fun(x0) is not finite (NaN or infinity). {where}")
        try:
            point = self.point(x0, f)
        except Stop as stop:  # from a solve with the metric, before there is any result to return
            raise ValueError(stop.message) from None
        if not math.isfinite(point.gnorm):
            raise ValueError(
                "The gradient, jac(x0), is not finite (NaN or infinity). Choose an x0 where fun is smooth."
            )
        return point

    def require_same_value(self) -> None:
        """Refuse the last f if it differs between ranks."""
        low, high = -self._space.comm.max(-self._own), self._space.comm.max(self._own)
        if high - low > _SAME * max(abs(low), abs(high)):
            raise ValueError(
                f"fun(x0) differs between ranks, from {low:.6g} to {high:.6g}. It must return the global "
                "value on all of them: sum their parts with comm.allreduce."
            )

    def value(self, x: Vector) -> float:
        """f(x), the same on all ranks, with NaN reported as +∞."""
        with self._timings.stage("objective"):
            value = self.meter.call(
                "fun", self._fun, x.copy(), *self._args, count=2 if self._jac is True else 1
            )
        try:
            f = _scalar(self._split(x, value) if self._jac is True else value)
        except (TypeError, ValueError) as error:
            self._space.comm.reject(error)
            f = math.nan
        self._own = f
        return self._space.comm.max(f)

    def _split(self, x: Vector, pair: Any) -> Any:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError("With jac=True, fun must return the pair (f, gradient).")
        self._paired = x, returned_vector(pair[1], self._space, "fun (its gradient, jac=True)").copy()
        return pair[0]

    def gradient(self, x: Vector) -> Vector:
        if self._jac is True:
            if self._paired is None or self._paired[0] is not x:
                self.value(x)
            assert self._paired is not None
            return self._paired[1]
        with self._timings.stage("objective"):
            g = self.meter.call("jac", self._jac, x.copy(), *self._args)
            return returned_vector(g, self._space, "jac").copy()

    def _cleaned(self, x: Vector, g: Vector, like: Vector | None = None) -> Vector:
        """g without the fixed unknowns' entries, and with a finite slope where a bound bears an infinite one.

        That slope is the one in `like`, or else far above all the others.
        """
        space, box = self._space, self._space.box
        if box is None:
            return g
        g = np.where(box.fixed, 0.0, g) if box.fixes_any else g
        if space.max_abs(g) < math.inf:
            return g
        is_borne = np.isinf(g) & box.holds(x, g)
        if like is None:
            like = np.sign(g) * _STEEP * (space.max_abs(np.where(is_borne, 0.0, g)) or 1.0)
        return np.where(is_borne, like, g)

    def change(self, point: Point, move: Vector, reverse: Mask | None = None) -> Vector:
        """Of the gradient, over a short move. Unknowns that lack room, or `reverse`, go the other way."""

        def over(move: Vector) -> Vector:
            x = self._space.moved(point.x, move)
            return self._cleaned(x, self.gradient(x), point.g) - point.g

        if (box := self._space.box) is not None:
            low, high = box.room(point.x)
            ahead, back = (((way < low) | (way > high)) & ~box.fixed for way in (move, -move))
            reverse = ahead if reverse is None else ahead | (reverse & ~back)
        if reverse is not None and self._space.anywhere(reverse):
            return over(move * ~reverse) - over(-move * reverse)
        return over(move)

    def value_along(self, point: Point, d: Vector) -> tuple[Vector, float]:
        """x + d within the bounds, and f there."""
        x = self._space.moved(point.x, d)
        self.values += 1
        return x, self.value(x)

    def point(self, x: Vector, f: float) -> Point:
        space, returned = self._space, self.gradient(x)
        g = projected = self._cleaned(x, returned)
        held = None if space.box is None else space.box.holds(x, g)
        if held is not None:
            projected = g * ~held  # Whatever is not finite stays so.
        point = Point(x, f, g, space.gradient_norm(projected), projected, returned, held)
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
