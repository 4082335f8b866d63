"""The `time_limit` of a reduction, which each phase may use up to its own share."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from pbmor_cli.progress import Progress

OUT_OF_TIME = "`time_limit` left no time to check it"


class OutOfTime(Exception):
    """Ends a piece of work whose result would come too late."""


@dataclass
class Clock:
    """`has_cut_short` tells whether any work was left undone for lack of time."""

    limit: float
    progress: Progress
    start: float = field(default_factory=time.monotonic)
    has_cut_short: bool = False

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.start

    def is_past(self, share: float, ahead: float = 0.0) -> bool:
        """Whether this share of the limit is used in `ahead` seconds. The caller then stops."""
        is_past = self.elapsed + ahead > share * self.limit
        self.has_cut_short |= is_past
        return is_past

    def watch(self, activity: str, share: float) -> Callable[[float, float], None]:
        """A callback for equal steps, which shows their progress and raises before a late one."""
        last = self.elapsed

        def proceed(done: float, total: float) -> None:
            nonlocal last
            self.progress(activity, done, total)
            step, last = self.elapsed - last, self.elapsed
            if self.is_past(share, step):
                raise OutOfTime

        return proceed
