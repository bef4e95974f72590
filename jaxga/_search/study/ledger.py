"""What a study has asked and been told. It changes only by the events that the store keeps."""

import math
from typing import NamedTuple

import numpy as np

from jaxga._engine.ranking import violations
from jaxga._evaluate.table import Row, Table
from jaxga._problem.problem import Problem
from jaxga._search.study.proposer import ANY_ROW, Told
from jaxga._search.study.store import Event

# Two points differ by only a hair if they are closer than this share of every variable's range.
_HAIR = 1e-6
MOST_COMPARED = 1024  # The latest points, so that the cost does not grow.


class Asked(NamedTuple):
    """A point that was handed out."""

    flat: np.ndarray
    vector: np.ndarray
    genes: np.ndarray
    row: int
    time: float
    check: bool  # It is for a fresh call of a noisy f at the point believed best.


class Check(NamedTuple):
    """Fresh calls at one point, which took no part in choosing it."""

    first: Asked
    told_before: int
    numbers: list[int]  # Of the asks.
    rows: list[int]  # Of the table.


class Ledger:
    """A study in memory.

    Attributes:
        events, last_ask: How many events have been applied, and the number of the latest `ask`.
        asked, pending: How many points were handed out; by number, those that are not told.
        table, results: What was told, for the user and for the algorithm.
        violations: Each result's total, which is 0 where it is feasible.
        points: The `name_of` each point that was asked or told.
        own_constraints: How many constraint values come with a value, once that is known.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, searched = problem, problem.variables.searched
        self._hair = _HAIR * (searched.upper - searched.lower)
        self.events = self.last_ask = self.asked = self.nfail = 0
        self.pending: dict[int, Asked] = {}
        self.table = Table(problem.variables, problem.form.objectives)
        self.results: list[Told] = []
        self.violations: list[float] = []
        self.checks: list[Check] = []
        self.own_constraints: int | None = None
        self.points: set[bytes] = set()
        self._pending_at: dict[bytes, list[int]] = {}
        self._told_at: dict[bytes, int] = {}
        self._check_of: dict[int, Check] = {}
        self._latest_numbers = np.full(MOST_COMPARED, -1)  # A ring, with −1 where one is told.
        self._latest_vectors = np.zeros((MOST_COMPARED, len(self._hair)))

    def apply(self, event: Event) -> None:
        """Takes the next event."""
        for entry in event.get("ask", ()):
            self._ask(entry, event["time"])
        for entry in event.get("tell", ()):
            self._tell(entry)
        self.last_ask = self.events if "ask" in event else self.last_ask
        self.events += 1

    def told_at(self, flat: np.ndarray) -> Told | None:
        """Returns the latest result at exactly this point, if there is one."""
        row = self._told_at.get(name_of(flat))
        return None if row is None else self.results[row]

    def pending_at(self, flat: np.ndarray) -> list[int]:
        """Returns the numbers of the asks that await exactly this point."""
        return self._pending_at.get(name_of(flat), [])

    def latest_pending(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the numbers and the vectors of the pending points among those asked last."""
        is_pending = self._latest_numbers >= 0
        return self._latest_numbers[is_pending], self._latest_vectors[is_pending]

    def within_a_hair(self, vector: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Marks the other vectors that hardly differ from this one."""
        return (abs(others - vector) <= self._hair).all(axis=1)

    def _ask(self, entry: Event, time: float) -> None:
        flat, vector, genes = (np.array(entry[name], float) for name in ("x", "vector", "genes"))
        asked = Asked(flat, vector, genes, entry["row"], time, "check" in entry)
        if asked.check:
            if entry["check"] == len(self.checks):
                self.checks.append(Check(asked, len(self.results), [], []))
            self._check_of[self.asked] = self.checks[-1]
            self.checks[-1].numbers.append(self.asked)
        self.pending[self.asked], slot = asked, self.asked % MOST_COMPARED
        self._latest_numbers[slot], self._latest_vectors[slot] = self.asked, vector
        self._pending_at.setdefault(name_of(flat), []).append(self.asked)
        self.points.add(name_of(flat))
        self.asked += 1

    def _tell(self, entry: Event) -> None:
        flat, genes, row = np.array(entry["x"], float), np.array(entry["vector"], float), ANY_ROW
        if (number := entry["asked"]) is not None:
            asked = self.pending.pop(number)
            if self._latest_numbers[number % MOST_COMPARED] == number:
                self._latest_numbers[number % MOST_COMPARED] = -1
            self._pending_at[name := name_of(asked.flat)].remove(number)
            if not self._pending_at[name]:
                del self._pending_at[name]
            genes, row = asked.genes if name == name_of(flat) else genes, asked.row
            if check := self._check_of.pop(number, None):
                check.rows.append(len(self.results))
        fun, own = np.array(entry["fun"], float)[()], entry["constraints"]
        margins = np.array(entry["margins"] + (own or []), float)
        if own is not None or not np.isnan(fun).any():
            self.own_constraints = len(own or ())
        violation = float(violations(margins).sum()) if margins.size else 0.0
        maxcv = max(entry["maxcv"], violations(np.array(own)).max() if own else 0.0)
        if own is None and self.own_constraints and not violation:
            maxcv = math.nan
        self.nfail += bool(np.isnan(fun).any()) and not violation
        self.points.add(name_of(flat))
        self._told_at[name_of(flat)] = len(self.results)
        self.results.append(Told(genes, row, self._problem.sign * fun, margins, 1))
        self.violations.append(violation)
        self.table.append(Row(flat, fun, maxcv, entry["seconds"], entry["error"]))


def name_of(flat: np.ndarray) -> bytes:
    """Returns the same bytes for equal points."""
    return (flat + 0.0).tobytes()  # Adding 0 turns −0 into 0.
