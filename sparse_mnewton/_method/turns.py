"""Whether a step is shifted under the scaling or under the identity."""

from collections import deque

_FIRST = 25  # scaled steps. Where units are the trouble, a run is nearly always over by then.
_TRIAL = 4  # steps, over which the falls of f are compared
_SLOWER = 0.25  # of the scaled steps' fall. It is generous, because f falls ever less in any case.


class Turns:
    """Rows of H differ in size when the unknowns are in different units, and scaling is then the cure.

    They also differ along a curved valley, which scaled steps follow badly. Nothing at one point tells the
    two apart. So in a long run the identity gets a turn, which it keeps unless it proves slower. Each turn
    is twice as long as the last.
    """

    def __init__(self) -> None:
        self.scaled, self._length, self._steps = True, _FIRST, 0
        self._falls: deque[float] = deque(maxlen=_TRIAL)
        self._to_match = 0.0

    def record(self, fall: float) -> None:
        """A step of the present turn, with the fall of f that its model predicts."""
        self._falls.append(fall)
        self._steps += 1
        is_slower = not self.scaled and self._steps == _TRIAL and sum(self._falls) < _SLOWER * self._to_match
        if is_slower or self._steps >= self._length:
            self._length *= 1 if is_slower else 2
            self.scaled, self._steps, self._to_match = not self.scaled, 0, sum(self._falls)
