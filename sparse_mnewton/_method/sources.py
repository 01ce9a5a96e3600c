"""Which Hessian a step uses: the true one, or the user's semidefinite stand-in."""

from .._base.operator import Operator
from .._problem.hessian import Hessians
from .._problem.objective import Point
from .backoff import Backoff

_SLOW = 0.3  # of the gradient. A full step that leaves more of it shows that the stand-in misses something.


class Sources:
    """Given both, the stand-in leads, because it needs no shift.

    Once its full steps converge slowly the true Hessian takes over, for as long as it is positive definite
    and its steps are full too.
    """

    def __init__(self, true: Hessians | None, stand_in: Hessians | None) -> None:
        self._given = [each for each in (true, stand_in) if each]
        self.has_true, self.leads_with_stand_in = true is not None, stand_in is not None
        self._backoff = Backoff(growth=2)
        self._is_due = self._served = False
        self._last: tuple[Point, Hessians, Operator] | None = None

    @property
    def nhev(self) -> int:
        return sum(each.nhev for each in self._given)

    @property
    def products(self) -> int:
        return sum(each.products for each in self._given)

    @property
    def wants_true(self) -> bool:
        return self.has_true and self.leads_with_stand_in and self._is_due and self._backoff.allows

    def at(self, point: Point, true: bool = False) -> Operator:
        """The Hessian that leads, or the `true` one."""
        source = self._given[0 if true else -1]
        if self._last is None or self._last[0] is not point or self._last[1] is not source:
            self._last = None
            for each in self._given:
                each.release()
            self._last = point, source, source.at(point)
        return self._last[2]

    @property
    def last_is_final(self) -> bool:
        """Whether the last Hessian is the one that the final test would take."""
        return self._last is not None and self._last[1] is self._given[0]

    def tried_true(self, definite: bool) -> None:
        self._served = definite
        self._backoff.record(definite)

    def learn(self, alpha: float, contraction: float) -> None:
        self._backoff.tick()
        self._is_due, self._served = alpha >= 1 and (self._served or contraction > _SLOW), False
