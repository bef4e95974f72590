"""Keeps a study's algorithm up to date with its ledger, and in its file."""

import hashlib
import io
from collections.abc import Callable

import jax
import numpy as np

from jaxga._engine.records import Offer
from jaxga._problem import precision
from jaxga._problem.problem import Problem
from jaxga._search import limits
from jaxga._search.study.choosing import any_order_algorithm
from jaxga._search.study.ledger import Ledger
from jaxga._search.study.proposer import Proposer
from jaxga._stored.fields import Fields, MisfitError
from jaxga._version import __version__
from jaxga.algorithms.base import Algorithm, offered
from jaxga.spaces import Space

_NO_LIMIT = 2**31 - 1
_FIRST_POINTS_BY_MODEL = 200


class Learner:
    """The algorithm that suits a study now.

    The ledger is the truth. Whenever another algorithm suits, as when the study outgrows a model
    or its file is from another release, that one is simply told every result.
    """

    def __init__(
        self,
        problem: Problem,
        method: str | Callable[[Space], Algorithm],
        boundary: str,
        batch_size: int | None,
    ) -> None:
        self._problem, self._method = problem, method
        self._batch_size, self._dtype = batch_size, problem.variables.widest
        with precision.scope(self._dtype):
            self._space = problem.variables.space(boundary, self._dtype)
        self._build(stage=(False, 0))  # This refuses a bad method now.
        self._last_ask: int | None = None  # The event that the proposer is as of.
        self._taught = 0

    def proposer(
        self, ledger: Ledger, margins: int, words: np.ndarray, stored: Callable[[], bytes | None]
    ) -> Proposer:
        """Returns the proposer, told every result. It counts as spoilt until `settle` is called.

        Args:
            ledger, margins: The study, and how many margins its constraint functions give.
            words: The key, should a new algorithm begin.
            stored: Fetches the last `snapshot`, which another process may have made.
        """
        is_large = len(ledger.results) >= _FIRST_POINTS_BY_MODEL
        stage = is_large, margins + (ledger.own_constraints or 0)
        is_current = self._last_ask == ledger.last_ask and stage == self._stage
        self._last_ask = None
        if not is_current:
            self._build(stage)
            if not self._restore(stored()):
                self._proposer.begin(words)
                self._taught = 0
        for told in ledger.results[self._taught :]:
            self._proposer.tell(told._replace(margins=self.padded(np.asarray(told.margins))))
        self._taught = len(ledger.results)
        return self._proposer

    def padded(self, margins: np.ndarray) -> np.ndarray:
        """Adds zeros for the constraint values that were not told, as with a failure."""
        return np.append(margins, np.zeros(max(0, self._stage[1] - len(margins))))

    def settle(self, ledger: Ledger) -> None:
        """Notes that the proposer's last points are in the ledger."""
        self._last_ask = ledger.last_ask

    def snapshot(self) -> bytes:
        """Returns the algorithm's state, as a NumPy .npz archive."""
        about: Fields = {"signature": self._signature, "taught": self._taught}
        np.savez(buffer := io.BytesIO(), **self._proposer.arrays(), **about)
        return buffer.getvalue()

    def _build(self, stage: tuple[bool, int]) -> None:
        (is_large, margins), problem = stage, self._problem
        with precision.scope(self._dtype):
            algo = any_order_algorithm(
                self._method, self._space, problem, not is_large, self._batch_size
            )
            algo = offered(algo, Offer(margins))
            job = limits.build_job(algo, None, problem.variables.x0, _NO_LIMIT, None, False)
        job = job.replace(margins=margins, stop=None)
        leaves, structure = jax.tree.flatten(job)
        digest = hashlib.sha256(f"{__version__} {structure}".encode())
        for leaf in leaves:
            digest.update(np.asarray(leaf).tobytes())
        self._stage, self._signature, self._proposer = stage, digest.hexdigest(), Proposer(job)

    def _restore(self, snapshot: bytes | None) -> bool:
        if snapshot is None:
            return False
        with np.load(io.BytesIO(snapshot), allow_pickle=False) as archive:
            arrays = dict(archive)
        if arrays["signature"] != self._signature:
            return False
        try:
            self._proposer.restore(arrays)
        except MisfitError:
            return False
        self._taught = int(arrays["taught"])
        return True
