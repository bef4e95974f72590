"""`asynchronous=True`: gives each worker a new point as soon as it is free."""

import time
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.sharding import Mesh

from jaxga._engine.job import Job, Trial
from jaxga._engine.records import Offer
from jaxga._engine.result import Status
from jaxga._evaluate.host import Batch, Evaluator
from jaxga._search.stepper import Summary
from jaxga._search.study.proposer import Proposal, Proposer, Told
from jaxga.algorithms.base import Algorithm

_LONGEST_WAIT = 0.05  # Then the loop looks at the clock and the bar.
# Infeasible and repeated points cost no call, but a search that finds only those must still end.
_MOST_FREE_POINTS_IN_A_ROW = 5000
_FREE_POINTS_BETWEEN_LOOKS = 50


class AsynchronousStepper:
    """A `Stepper` for one trial, which keeps so many calls of f running.

    Args:
        job, evaluator: What to run, and who evaluates.
        workers: How many calls can run at once.
        offered: Fits the algorithm to another number of margins, should f's first call show one.
    """

    def __init__(
        self,
        job: Job,
        evaluator: Evaluator,
        workers: int,
        offered: Callable[[Algorithm, Offer], Algorithm],
    ) -> None:
        self.job, self._evaluator, self._workers, self._offered = job, evaluator, workers, offered
        self.mesh: Mesh | None = None
        self._proposer = Proposer(job)
        self._running: dict[Batch, Proposal] = {}
        self._points: set[bytes] = set()  # Of those that are running.
        self._calls = self._free_in_a_row = 0
        self._knows_margins = not evaluator.problem.form.constrained
        self._status, self._keys = Status.RUNNING, np.random.default_rng()

    def begin(self, words: np.ndarray) -> None:
        self._proposer.begin(words[0])

    def resume(self, trials: Trial) -> None:
        trial = jax.tree.map(lambda leaf: leaf[0], trials)
        self._proposer.resume(trial.replace(status=np.int32(Status.RUNNING)))
        self._calls = int(trial.state.nfev)
        self._knows_margins |= bool(trial.state.best_fitness < np.inf)
        reached = trial.state.best_fitness <= self.job.target
        self._status = Status.TARGET if reached else Status.RUNNING

    def advance(self, often: bool) -> Iterator[bool]:
        if not self._evaluator.dispatcher.running:  # They may have been abandoned meanwhile.
            self._running, self._points = {}, set()
        if self._status == Status.RUNNING:
            self._proposer.compile()
        while self._status == Status.RUNNING:
            told = self._fill_free_workers()
            wait = _LONGEST_WAIT if self._free_workers() <= 0 or not told else 0
            until = time.monotonic() + wait
            # All that has ended is taken in at once, so that one save covers it.
            while (batch := self._evaluator.next_ended(until)) is not None:
                self._tell(self._running.pop(batch), batch)
                self._points.discard(self._name(batch))
                told, until = True, 0.0
            self._status = self._next_status()
            if self._status == Status.RUNNING:
                self._fill_free_workers()  # Before the pause, in which a save may take a while.
            yield often and told

    def summary(self) -> Summary:
        return jax.tree.map(np.array, Summary.of(self.snapshot()))

    def snapshot(self) -> Trial:
        trial = jax.device_get(self._proposer.caught_up()).replace(status=np.int32(self._status))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], trial)

    def _free_workers(self) -> int:
        """How many calls to start now."""
        failures = self._evaluator.dispatcher.failures
        if failures is not None and failures.hopeless:  # Unless a slower call yet succeeds.
            return 0
        begun = self._calls + sum(int(batch.called[0]) + 1 for batch in self._running)
        left = self.job.max_evals - begun if self._free_in_a_row < _MOST_FREE_POINTS_IN_A_ROW else 0
        return min(self._workers - len(self._running), left)

    def _fill_free_workers(self) -> bool:
        """Starts calls. Says whether it met a point that needs none."""
        problem, free, any_told = self._evaluator.problem, self._free_workers(), False
        for _ in range(free + _FREE_POINTS_BETWEEN_LOOKS):
            if free <= 0:
                break
            proposal = self._proposer.next()
            keys = self._keys.integers(2**32, size=(1, 2), dtype=np.uint32)
            batch = Batch(proposal.vector[None], keys if problem.form.noisy else None, _TRIAL)
            self._free_in_a_row += 1
            if not problem.noisy and self._name(batch) in self._points:
                continue
            if self._evaluator.start(batch):
                self._running[batch], self._free_in_a_row, free = proposal, 0, free - 1
                self._points.add(self._name(batch))
            else:
                self._tell(proposal, batch)
                any_told = True
        return any_told

    def _name(self, batch: Batch) -> bytes:
        return (self._evaluator.problem.variables.flat_of(batch.vectors) + 0.0).tobytes()

    def _tell(self, proposal: Proposal, batch: Batch) -> None:
        margins = None if batch.margins is None else batch.margins[0]
        if not self._knows_margins and margins is not None and batch.called[0] and not batch.failed:
            self._expect_margins(max(1, margins.size))
        calls = int(batch.called[0])
        self._proposer.tell(Told(proposal.genes, proposal.row, batch.values[0], margins, calls))
        self._calls += calls

    def _expect_margins(self, count: int) -> None:
        self._knows_margins, earlier = True, self._proposer
        if count != self.job.margins:
            algo = self._offered(self.job.algo, Offer(count))
            self.job = self.job.replace(algo=algo, margins=count)
            proposer = Proposer(self.job)
            proposer.begin(np.asarray(earlier.trial.key_words))
            proposer.take_over(earlier)
            self._proposer = proposer

    def _next_status(self) -> Status:
        evaluator = self._evaluator
        best, failures = evaluator.best.get(0), evaluator.dispatcher.failures
        if best and best.fitness <= self.job.target:
            return Status.TARGET
        if self._proposer.trial.status == Status.STOPPED:
            return Status.STOPPED
        if self._running:
            return Status.RUNNING
        if failures is not None and failures.hopeless:
            failures.raise_unless_any_succeeded()
        is_spent = self._free_workers() <= 0 or (evaluator.memo and evaluator.memo.exhausted)
        return Status.BUDGET if is_spent else Status.RUNNING


_TRIAL = np.zeros(1, int)
