"""Picks the points of one `Search.ask` among an algorithm's proposals."""

import time
from collections.abc import Callable

import numpy as np

from jaxga._problem.problem import Problem
from jaxga._search.study.ledger import MOST_COMPARED, Ledger, name_of
from jaxga._search.study.proposer import ANY_ROW, Proposal, Proposer, Told
from jaxga._search.study.store import Event

_MOST_MISSES = 3000  # In a row, until an ask gives up.
_REPEATS_UNTIL_SCATTERING = 30
# With noise, one ask in so many is a fresh call at the point believed best. That point is kept for
# a few calls at least, and until the study has grown by a quarter.
_ASKS_A_CHECK, _LEAST_CHECKS, _GROWTH = 8, 3, 1.25


class Asking:
    """Passes over proposals that are infeasible, known already, or a hair from a pending point.

    Args:
        problem, ledger, proposer: The study, and its algorithm, which has been told every result.
        margins_at: Gives the margins of the constraint functions at a flat point.
        random: For points from anywhere, once the algorithm only repeats itself.
    """

    def __init__(
        self,
        problem: Problem,
        ledger: Ledger,
        proposer: Proposer,
        margins_at: Callable[[np.ndarray], np.ndarray],
        random: np.random.Generator,
    ) -> None:
        self._problem, self._ledger, self._proposer = problem, ledger, proposer
        self._margins_at, self._random = margins_at, random
        self._entries: list[Event] = []
        self._names: set[bytes] = set()
        self._near = ledger.latest_pending()[1]
        self._scattered: list[Proposal] = []

    def event(self, count: int) -> Event:
        """Returns the event for up to so many points."""
        if count and self._problem.noisy and not self._problem.form.objectives:
            self._add_check()
        while len(self._entries) < count and self._add_new():
            pass
        return {"ask": self._entries, "time": time.time()}

    def _add_new(self) -> bool:
        problem, ledger, repeats = self._problem, self._ledger, 0
        size = problem.variables.grid_size
        # With every point of a grid taken, only a noisy f has more to tell.
        is_full = size is not None and len(ledger.points) + len(self._names) >= size
        if is_full and not problem.noisy:
            return False
        for _ in range(_MOST_MISSES):
            is_stuck = repeats >= _REPEATS_UNTIL_SCATTERING
            proposal = self._from_anywhere() if is_stuck else self._proposer.next()
            flat = problem.variables.flat_of(proposal.vector)
            told = None if problem.noisy else ledger.told_at(flat)
            if told is None and not ((margins := self._margins_at(flat)) <= 0).all():
                told = Told(proposal.genes, proposal.row, np.nan, margins, 0)
            elif told is not None or self._is_taken(flat, proposal.vector):
                repeats += 1
                if problem.noisy and is_full and is_stuck:
                    return self._add(proposal, flat)
            else:
                return self._add(proposal, flat)
            if told is not None and not is_stuck:
                self._proposer.tell(told._replace(genes=proposal.genes, row=proposal.row, calls=0))
        return False

    def _add_check(self) -> None:
        ledger, checks = self._ledger, self._ledger.checks
        last_number = checks[-1].numbers[-1] if checks else 0
        if ledger.asked - last_number < _ASKS_A_CHECK or len(ledger.results) == ledger.nfail:
            return
        last = checks[-1] if checks else None
        if last and (
            len(last.numbers) < _LEAST_CHECKS or len(ledger.results) < _GROWTH * last.told_before
        ):
            vector, number = last.first.vector, len(checks) - 1
        elif (centre := self._proposer.centre()) is not None:
            vector, number = centre, len(checks)
        else:
            return
        flat = self._problem.variables.flat_of(vector)
        if (self._margins_at(flat) <= 0).all():
            self._add(Proposal(vector, vector, ANY_ROW), flat)
            self._entries[-1]["check"] = number

    def _is_taken(self, flat: np.ndarray, vector: np.ndarray) -> bool:
        if name_of(flat) in self._names or self._ledger.pending_at(flat):
            return True
        return bool(self._ledger.within_a_hair(vector, self._near).any())

    def _from_anywhere(self) -> Proposal:
        if not self._scattered:
            words = self._random.integers(2**32, size=2, dtype=np.uint32)
            self._scattered = self._proposer.scattered(words)
        return self._scattered.pop()

    def _add(self, proposal: Proposal, flat: np.ndarray) -> bool:
        genes, vector, row = proposal
        lists = {"x": flat.tolist(), "vector": vector.tolist(), "genes": genes.tolist()}
        self._entries.append(lists | {"row": int(row)})
        self._names.add(name_of(flat))
        self._near = np.vstack([self._near[-MOST_COMPARED:], vector])
        return True
