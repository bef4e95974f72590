"""What every kind of pool offers."""

import abc
import itertools
import math
import time
from collections.abc import Iterable, Iterator
from typing import Any

from jaxga._evaluate.workers.outcome import Function, Outcome

Ticket = Any  # Whatever the caller knows a call by. It never leaves this process.
Finished = tuple[Ticket, Outcome]

CHUNK_SECONDS = 0.01  # Calls travel together only while they take less than this in all.
_LONGEST_WAIT = 0.25  # On Windows, Ctrl-C does not end a wait.


class Pool(abc.ABC):
    """Calls functions elsewhere, and hands back each call as it ends."""

    @abc.abstractmethod
    def submit(
        self, function: Function, items: Iterable[object], tickets: Iterable[Ticket]
    ) -> None:
        """Asks for `function(item)` for each item."""

    @abc.abstractmethod
    def finished(self, until: float | None = None) -> Iterator[Finished]:
        """Yields calls as they end, until none is outstanding or `time.monotonic()` is `until`.

        Calls that have ended by then are still yielded. The caller may stop early, submit more and
        iterate again. A fault of the pool itself, which no later call could escape, is raised.
        """

    def ended_together(self, until: float | None) -> Iterator[Finished]:
        """Waits for one call to end, and yields it with any others that have ended."""
        yield from itertools.islice(self.finished(until), 1)
        yield from self.finished(0.0)

    @abc.abstractmethod
    def cancel(self) -> list[Ticket]:
        """Drops the calls that no worker has been given yet, and returns their tickets."""

    @abc.abstractmethod
    def close(self) -> None:
        """Ends whatever the pool has started."""


class Chunking:
    """Says how many calls to send to a worker at once, by how long calls have been taking."""

    def __init__(self, workers: int) -> None:
        self._workers, self._seconds = workers, math.nan

    def note(self, seconds: float) -> None:
        """Takes one call's time into account."""
        known = not math.isnan(self._seconds)
        self._seconds = 0.9 * self._seconds + 0.1 * seconds if known else seconds

    def size(self, waiting: int) -> int:
        """Returns the size of the next chunk."""
        if not self._seconds < CHUNK_SECONDS:
            return 1
        share = math.ceil(waiting / (2 * self._workers))
        return max(1, min(share, int(CHUNK_SECONDS / (self._seconds + 1e-6))))


def seconds_to_wait(until: float | None) -> float:
    """Returns how long to block before looking at the clock again. It is 0 once time is up."""
    if until is None:
        return _LONGEST_WAIT
    return min(_LONGEST_WAIT, max(0.0, until - time.monotonic()))
