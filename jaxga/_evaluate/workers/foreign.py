"""Pools on workers that the user owns: a `map` function, or an executor."""

import collections
import dataclasses
import functools
import itertools
import math
import queue
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any, NamedTuple

from jaxga._evaluate.workers.base import (
    CHUNK_SECONDS,
    Chunking,
    Finished,
    Pool,
    Ticket,
    seconds_to_wait,
)
from jaxga._evaluate.workers.outcome import Function, Outcome, attempt, timed_out

Map = Callable[[Function, Iterable[Any]], Iterable[Any]]

_TIMEOUTS_UNTIL_STUCK = 10


class MapPool(Pool):
    """Runs each submission through the user's map, which gives its values in order."""

    def __init__(self, mapper: Map) -> None:
        self._map = mapper
        self._answers: Iterator[object] = iter(())
        self._tickets: collections.deque[Ticket] = collections.deque()
        self._count, self._is_lazy = 0, False

    def submit(
        self, function: Function, items: Iterable[object], tickets: Iterable[Ticket]
    ) -> None:
        answers = self._map(functools.partial(attempt, function), list(items))
        self._answers = itertools.chain(self._answers, answers) if self._tickets else iter(answers)
        self._tickets.extend(tickets)
        self._count, self._is_lazy = len(self._tickets), not isinstance(answers, Sized)

    def finished(self, until: float | None = None) -> Iterator[Finished]:
        while self._tickets and (seconds_to_wait(until) or not self._is_lazy):
            # The last ticket takes all that is left, to see whether that is too much.
            answers = list(itertools.islice(self._answers, 1 if len(self._tickets) > 1 else None))
            if len(answers) != 1:
                given = self._count - len(self._tickets) + len(answers)
                raise ValueError(
                    f"workers must work as map does, but gave {given} values for {self._count}"
                )
            (answer,) = answers
            is_ours = isinstance(answer, Outcome)  # A map may have its own way to compute f.
            yield self._tickets.popleft(), answer if is_ours else Outcome(answer, None, math.nan)  # type: ignore[misc]

    def cancel(self) -> list[Ticket]:
        dropped = list(self._tickets)
        self.close()
        return dropped

    def close(self) -> None:
        self._answers = iter(())
        self._tickets.clear()


class _Call(NamedTuple):
    function: Function
    item: object
    ticket: Ticket
    alone: bool = False  # It was in a chunk that failed as a whole.


@dataclasses.dataclass
class _Chunk:
    """Calls that travel as one task. It stops after a slow one, whose value must not wait."""

    function: Function
    items: list[object]
    # Dask would run two equal tasks only once, though f may be noisy.
    name: str = dataclasses.field(default_factory=lambda: f"jaxga-{uuid.uuid4().hex}")

    def evaluate(self) -> list[Outcome]:
        outcomes, end = [], time.perf_counter() + 2 * CHUNK_SECONDS
        for item in self.items:
            outcomes.append(attempt(self.function, item))
            if time.perf_counter() > end:
                break
        return outcomes


class ExecutorPool(Pool):
    """Submits calls to the user's executor, which is left open.

    An executor cannot end a call. One that times out is given up, and keeps its worker meanwhile.
    """

    def __init__(self, executor: Executor, count: int | None, timeout: float | None) -> None:
        self._executor, self._count, self._timeout = executor, count, timeout
        self._chunking = Chunking(count or 1)
        self._waiting: collections.deque[_Call] = collections.deque()
        self._sent: dict[Future[list[Outcome]], list[_Call]] = {}
        self._began: dict[Future[list[Outcome]], float] = {}
        self._given_up: set[Future[list[Outcome]]] = set()
        self._ended: queue.SimpleQueue[Future[list[Outcome]]] = queue.SimpleQueue()
        self._ready: collections.deque[Finished] = collections.deque()
        self._last_timeout = math.inf

    def submit(
        self, function: Function, items: Iterable[object], tickets: Iterable[Ticket]
    ) -> None:
        self._waiting.extend(_Call(function, *pair) for pair in zip(items, tickets, strict=True))
        self._send()

    def finished(self, until: float | None = None) -> Iterator[Finished]:
        while self._ready or self._sent or self._waiting:
            if self._ready:
                yield self._ready.popleft()
                continue
            self._send()
            wait = seconds_to_wait(until)
            try:
                self._collect(self._ended.get(timeout=min(wait, (self._timeout or math.inf) / 10)))
            except queue.Empty:
                if not wait:
                    return
            if self._timeout is not None:
                self._give_up_late_calls(self._timeout)

    def cancel(self) -> list[Ticket]:
        dropped = [call.ticket for call in self._waiting]
        self._waiting.clear()
        for future in list(self._sent):
            if future.cancel():
                dropped += [call.ticket for call in self._sent.pop(future)]
                self._began.pop(future, None)
        return dropped

    def close(self) -> None:
        for future in (*self._sent, *self._given_up):
            future.cancel()

    def _send(self) -> None:
        # A call that is timed must not stand in the executor's queue, nor share a task.
        timed = self._timeout is not None
        most = self._count if timed and self._count else math.inf
        size = 1 if timed or not self._count else self._chunking.size(len(self._waiting))
        while self._waiting and len(self._sent) + len(self._given_up) < most:
            calls = [first := self._waiting.popleft()]
            while self._waiting and len(calls) < size and not first.alone:
                if self._waiting[0].function is not first.function:
                    break
                calls.append(self._waiting.popleft())
            chunk = _Chunk(first.function, [call.item for call in calls])
            future = self._executor.submit(chunk.evaluate)
            self._sent[future] = calls
            if self._count:
                self._began[future] = time.monotonic()
            future.add_done_callback(self._ended.put)

    def _collect(self, future: Future[list[Outcome]]) -> None:
        self._given_up.discard(future)
        calls, began = self._sent.pop(future, []), self._began.pop(future, math.nan)
        if not calls:
            return
        cancelled = future.cancelled()
        error = CancelledError("the executor cancelled f") if cancelled else future.exception()
        if isinstance(error, BrokenExecutor):
            error.add_note("This executor does not survive a dead worker. workers=n does.")
            raise error
        if error is None:
            outcomes = future.result()
            for call, outcome in zip(calls, outcomes, strict=False):
                self._chunking.note(outcome.seconds)
                self._ready.append((call.ticket, outcome))
            self._waiting.extendleft(reversed(calls[len(outcomes) :]))
        elif len(calls) == 1:
            self._ready.append((calls[0].ticket, Outcome(None, error, time.monotonic() - began)))
        else:
            self._waiting.extendleft(call._replace(alone=True) for call in calls)

    def _give_up_late_calls(self, timeout: float) -> None:
        now = time.monotonic()
        for future in list(self._sent):
            if future.running():  # Where the number of workers is unknown, only this tells.
                self._began.setdefault(future, now)
            if now - self._began.get(future, now) > timeout and not future.done():
                self._ready.append((self._sent.pop(future)[0].ticket, timed_out(timeout)))
                del self._began[future]
                self._given_up.add(future)
                self._last_timeout = now
        stuck = self._given_up and not self._began and not self._ready
        if stuck and now - self._last_timeout > _TIMEOUTS_UNTIL_STUCK * timeout:
            raise TimeoutError(
                "every worker of the executor is held by a call that timed out, and an executor "
                "cannot end a call: pass workers=n, whose processes are replaced, or limit the "
                "time inside f"
            )
        if self._began:
            self._last_timeout = now
