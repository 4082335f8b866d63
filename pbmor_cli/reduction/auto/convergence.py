"""When the enrichment of the surrogate ends.

The change that a step makes is the surrogate's true error before that step, at the points that
were solved. So the enrichment ends when steps in a row change it by less than the accuracy asked.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from pbmor_cli.errors import warn
from pbmor_cli.reduction.auto.journal import Journal
from pbmor_cli.reduction.auto.surrogate import Surrogate
from pbmor_cli.reduction.promise.measures import Goal, largest_of

# The enrichment ends within this share of the time limit, with time left for this many more steps.
# The least that a compression does costs about as much as those.
_TIME_SHARE, _STEPS_IN_RESERVE = 0.55, 4
_MOST_STEPS = 400
# One small change can be luck, so this many in a row are needed.
_QUIET_STEPS = 2
# Below this error convergence is fast, so `_PATIENCE` steps without a gain mean rounding.
_CONVERGING, _PATIENCE = 1e-6, 5
# Errors above `_DISTANT` times the accuracy are distant, and let a step add a larger share.
_DISTANT, _GROWTH = 300, {True: 0.2, False: 0.04}
# A surrogate of this order whose errors are all still this large foretells a long search.
_CROWDED, _UNRESOLVED = 200, 0.1
# With an order alone, a surrogate of this multiple of it shows about what error is attainable. It
# then grows until its own is this share of that.
_COMPRESSIBLE, _BEYOND_ATTAINABLE = 2, 1e-3


class Target(NamedTuple):
    """An `accuracy` in multiples of the bounds, within `limit` states.

    With an `order`, the accuracy is loosened to what a model of that order needs.
    """

    accuracy: float
    limit: int
    order: int | None = None


@dataclass
class Convergence:
    surrogate: Surrogate
    goal: Goal
    target: Target
    journal: Journal
    scores: list[float] = field(default_factory=list)
    changes: list[dict[str, float]] = field(default_factory=list)
    _idle: int = 0
    _order: int = 0
    _noted_at: float = math.inf
    _step_seconds: float = 0.0

    @property
    def is_close(self) -> bool:
        return max(self.scores[-_QUIET_STEPS:], default=0) <= self.target.accuracy

    @property
    def is_met(self) -> bool:
        return len(self.scores) >= _QUIET_STEPS and self.is_close

    @property
    def uncertainty(self) -> dict[str, float]:
        """The surrogate's error in each measure, as far as its last changes tell."""
        return {} if self.surrogate.basis.is_exact else largest_of(*self.changes[-_QUIET_STEPS:])

    @property
    def stride(self) -> int:
        """About how many states the next step may add beyond the fewest.

        Far from the goal the order grows by a steady share, or the dense work between steps would
        outweigh the solves. Close to it that share is small, as a long step would overshoot.
        """
        is_distant = bool(self.scores) and self.scores[-1] > _DISTANT * self.target.accuracy
        return int(_GROWTH[is_distant] * self.surrogate.order)

    @property
    def must_stop(self) -> bool:
        if self.surrogate.basis.is_exact or self.surrogate.order >= self.target.limit:
            return True
        if self._idle >= _PATIENCE or len(self.scores) >= _MOST_STEPS:
            return True
        return self.journal.clock.is_past(_TIME_SHARE, _STEPS_IN_RESERVE * self._step_seconds)

    def note(self, errors: dict[str, float]) -> None:
        score, order, (accuracy, limit, wanted) = (
            self.goal.score(errors),
            self.surrogate.order,
            self.target,
        )
        # Large errors need not fall for a long time, as when each step finds one more mode.
        early = max(errors.values()) > _CONVERGING and score > accuracy
        gaining = early or score < min(self.scores, default=math.inf) / 2
        self._idle = 0 if gaining and order > self._order else self._idle + 1
        if self._idle == _PATIENCE - 2 and score > accuracy:
            self.surrogate.solver.renew()
        if wanted and order > _COMPRESSIBLE * wanted:
            self.target = Target(max(accuracy, _BEYOND_ATTAINABLE * score), limit)
        if 0 < self._order <= _CROWDED < order and min(errors.values()) > _UNRESOLVED:
            warn(
                f"{order} states do not yet resolve the model, so it has hundreds of modes in the "
                "band, and the search may take minutes. A narrower band, an `order` or a "
                "`time_limit` makes it quicker."
            )
        self.scores.append(score)
        self.changes.append(errors)
        now = self.journal.clock.elapsed
        self._order, self._noted_at, self._step_seconds = order, now, max(now - self._noted_at, 0)
        self.journal.record(order, errors, "grow")
        # The error falls about geometrically, so its decades measure the progress.
        first, best = (math.log10(max(f(self.scores) / accuracy, 1)) for f in (max, min))
        activity = f"Growing the surrogate: order {order}, error {max(errors.values()):.1e}"
        self.journal.clock.progress(activity, first - best, first or None)
