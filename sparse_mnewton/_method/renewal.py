"""The one rule for renewing the Hessian: keep it while the latest steps gain more than the average.

A renewal is a new Hessian with its Newton step. The L-BFGS steps after it are cheap, but gain less and less.
Once they gain less for their cost than the run has on average since that renewal, its cost included, the next
one pays. The gain is measured both in f and in the logarithm of the gradient, and either will do.

Single steps vary too much to be judged, so the rule looks at windows of them.
"""

import math
from dataclasses import dataclass, replace

from .._problem.objective import Point
from .parameters import Parameters


@dataclass(frozen=True)
class Mark:
    """Where a run stood."""

    spent: float  # This is in the unit of `Costs`.
    f: float
    gnorm: float  # This is the least since the renewal, as a single L-BFGS step may well raise it.


@dataclass(frozen=True)
class Renewal:
    before: Mark  # The last renewal began here, or else the run.
    review: Mark  # The present window began here.
    now: Mark
    price: float  # That renewal cost this much, or the first is expected to.
    window: float  # A window costs this much.
    stretch: float = 1.0  # The window includes this factor, which grows while renewals prove premature.
    limit: float = math.inf  # Once this much is spent, a renewal is due in any case.

    @classmethod
    def at_start(cls, point: Point, price: float, window: float) -> "Renewal":
        mark = Mark(0.0, point.f, point.gnorm)
        return cls(mark, mark, mark, price, window)

    def renewed(
        self, old: Point, new: Point, price: float, window: float, is_shifted: bool, p: Parameters
    ) -> "Renewal":
        """A Newton step of that price has led from the old point to the new.

        After an unshifted step the next converges faster than the average suggests, so it has a deadline.
        The windows are stretched if the last one gained more for its cost than this step has.
        """
        spent, stretch = self.now.spent - self.review.spent, self.stretch
        if spent:
            was_premature = (self.review.f - self.now.f) / spent > (old.f - new.f) / price
            stretch = min(max(stretch * (2 if was_premature else 0.5), 1.0), p.most_windows)
        before, now = Mark(0.0, old.f, old.gnorm or new.gnorm), Mark(price, new.f, new.gnorm)
        limit = math.inf if is_shifted else price + p.most_windows * window
        return Renewal(before, now, now, price, stretch * window, stretch, limit)

    def after(self, new: Point, cost: float) -> "Renewal":
        """An L-BFGS step of that cost has led to the new point."""
        now = Mark(self.now.spent + cost, new.f, min(new.gnorm, self.now.gnorm))
        return replace(self, review=self.now if self._is_window_full else self.review, now=now)

    def is_due(self, noise: float, p: Parameters) -> bool:
        """A fall in f within its `noise` is no gain."""
        before, review, now = self.before, self.review, self.now
        if not (self._is_window_full and now.gnorm):
            return False
        share, prices = ((now.spent - review.spent) / whole for whole in (now.spent, self.price))
        has_gained = review.f - now.f > max(share * (before.f - now.f), noise)
        # For the price of a renewal, the gradient must fall by a factor of e, but need not beat Newton.
        needed = min(
            max(share * math.log(before.gnorm / now.gnorm), prices), -math.log(p.contraction) * prices
        )
        return now.spent > self.limit or not (has_gained or math.log(review.gnorm / now.gnorm) >= needed)

    @property
    def _is_window_full(self) -> bool:
        return self.now.spent - self.review.spent >= self.window


@dataclass(frozen=True)
class Upkeep:
    """The same rule over a sequence of runs that share a factor, with a whole run in place of a window."""

    spent: float = 0.0  # The factor and the runs since it was made have cost this much.
    runs: int = 0
    is_due: bool = False

    def after(self, cost: float) -> "Upkeep":
        """One more run has had that cost."""
        spent, runs = self.spent + cost, self.runs + 1
        return Upkeep(spent, runs, cost > spent / runs)
