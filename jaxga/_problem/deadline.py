"""`max_time`: the moment at which a search must end."""

import math
import numbers
import time
from typing import Any


class TimeIsUp(KeyboardInterrupt):
    """Ends a batch of calls at the deadline just as Ctrl-C would, with its values kept."""


class Deadline:
    """The moment `max_time` seconds from now, or never for None."""

    def __init__(self, max_time: Any = None) -> None:
        seconds = max_time.item() if getattr(max_time, "shape", None) == () else max_time
        if seconds is None:
            seconds = math.inf
        if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real):
            raise TypeError(f"max_time must be a number of seconds, got {max_time!r}")
        if not float(seconds) > 0:
            raise ValueError(f"max_time must be above 0 seconds, or None, got {max_time!r}")
        self.is_set = seconds != math.inf
        self.end = time.monotonic() + float(seconds)

    @property
    def passed(self) -> bool:
        return time.monotonic() >= self.end

    def check(self) -> None:
        """Raises `TimeIsUp` once the moment has passed."""
        if self.passed:
            raise TimeIsUp
