"""What is kept of single calls of f: the table, the failures, and slow calls for a checkpoint."""

import collections
import functools
import json
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxga._evaluate.calls import Answer
from jaxga._evaluate.table import Row, Table, json_array
from jaxga._problem.problem import Problem
from jaxga._stored.fields import Fields, named, under

LEAST_SLOW_SECONDS = 0.02


class Call(NamedTuple):
    """A call that has ended. One that failed has the value NaN."""

    flat: np.ndarray
    key: np.ndarray | None
    answer: Answer
    seconds: float
    error: str | None


class CallLog:
    """The calls that count towards a search.

    A checkpoint holds the state from before a batch, so a rerun asks for that batch again. Slow
    calls that had ended are stored beside the state, and the rerun takes them from there.

    Attributes:
        table: Every call, if they are to be kept.
        nfail: The calls that failed and were skipped.
        after_slow_call: If set, slow calls are stored, and it gets the longest time among new ones.
    """

    def __init__(self, problem: Problem, keeps_table: bool) -> None:
        self._new_table = functools.partial(Table, problem.variables, problem.form.objectives)
        self.table, self.nfail = self._new_table() if keeps_table else None, 0
        self.after_slow_call: Callable[[float], None] | None = None
        self._untold: list[Call] = []
        self._told_rows = self._told_nfail = 0
        self._stored: dict[bytes, collections.deque[Call]] = {}
        self._longest = 0.0

    def add(self, call: Call, failed: bool, maxcv: float, trial: int, is_new: bool = True) -> None:
        """Notes a call."""
        self.nfail += failed
        if self.table is not None:
            row = Row(call.flat, call.answer.value, maxcv, call.seconds, call.error, trial)
            self.table.append(row)
        if self.after_slow_call is not None and call.seconds >= LEAST_SLOW_SECONDS:
            self._untold.append(call)
            self.note_time(call.seconds * is_new)

    def note_time(self, seconds: float) -> None:
        """Notes how long a new call took."""
        if seconds >= LEAST_SLOW_SECONDS:
            self._longest = max(self._longest, seconds)

    def offer_to_save(self) -> None:
        """Lets the checkpoint save, if a slow call has ended since the last offer."""
        if self._longest and self.after_slow_call is not None:
            seconds, self._longest = self._longest, 0.0
            self.after_slow_call(seconds)

    def mark_told(self) -> None:
        """Notes that the search's state now holds all the calls so far."""
        self._untold, self._stored = [], {}
        self._told_rows, self._told_nfail = len(self.table or ()), self.nfail

    def recall(self, flat: np.ndarray, key: np.ndarray | None) -> Call | None:
        """Takes a call at this point from those of an earlier run, if there is one."""
        calls = self._stored.get(_name(flat, key)) if self._stored else None
        return calls.popleft() if calls else None

    @property
    def recallable(self) -> list[Call]:
        """The calls of an earlier run that have not been taken."""
        return [call for calls in self._stored.values() for call in calls]

    def arrays(self) -> Fields:
        """Returns the argument of `restore`."""
        arrays: Fields = {"nfail": np.array(self._told_nfail)} if self._told_nfail else {}
        if untold := self._untold + self.recallable:
            arrays["untold"] = json_array(list(map(_as_lists, untold)))
        if self.table is not None:
            arrays |= named({"table": self.table.arrays(self._told_rows)})
        return arrays

    def restore(self, arrays: Fields) -> None:
        """Goes on from a checkpoint."""
        self.nfail = int(arrays.get("nfail", 0))
        if table := under(arrays, "table"):  # A rerun that does not ask for it must not lose it.
            self.table = self._new_table()
            self.table.restore(**table)
        self.mark_told()
        for lists in json.loads(arrays["untold"].tobytes()) if "untold" in arrays else ():
            call = _from_lists(*lists)
            self._stored.setdefault(_name(call.flat, call.key), collections.deque()).append(call)


def _name(flat: np.ndarray, key: np.ndarray | None) -> bytes:
    return flat.tobytes() + (b"" if key is None else key.astype(np.uint32).tobytes())


def _as_lists(call: Call) -> list[object]:
    parts = call.flat, call.key, call.answer.value, call.answer.constraint_values
    return [*(np.asarray(part).tolist() for part in parts), call.seconds, call.error]


def _from_lists(
    flat: list[float],
    key: list[int] | None,
    value: float | list[float],
    own: list[float] | None,
    seconds: float,
    error: str | None,
) -> Call:
    answer = Answer(np.array(value, float)[()], None if own is None else np.array(own, float))
    return Call(np.array(flat), None if key is None else np.array(key), answer, seconds, error)
