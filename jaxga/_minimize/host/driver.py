"""Searches a problem that only Python can evaluate."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxga._loop import Job, Trial
from jaxga._minimize.arguments import precision
from jaxga._minimize.compiled import programs
from jaxga._minimize.driver import Find, Standings, reconsidered
from jaxga._minimize.host.evaluation import Batch, Evaluator
from jaxga._minimize.host.step import ASK, REPEAT, Packing, blank_answers, blank_pending, program
from jaxga.algorithms.portfolio.hints import margins_wanted

_CALLS_TO_SEE_NOISE = 4
_SAME_VALUE = 1e-6


class HostDriver:
    """A `Driver` that calls f between dispatches, for the points of all trials together."""

    def __init__(self, job: Job, evaluator: Evaluator, count: int) -> None:
        self.job, self.unfinished = job, list[Find]()
        self._evaluator, self._count = evaluator, count
        self._dtype = job.algo.space.dtype

    def begin(self, words: np.ndarray) -> None:
        with precision.scope(self._dtype):
            self._start(programs.begin(self.job, words), ASK)

    def resume(self, trials: Trial) -> None:
        with precision.scope(self._dtype):
            self._start(reconsidered(self.job, trials), REPEAT)

    def _start(self, trials: Trial, action: int) -> None:
        pending = blank_pending(self.job, jax.device_get(trials))
        job = jax.tree.map(lambda leaf: _strongly_typed(leaf, self._dtype), self.job)
        job_packing, self._packing = Packing.of(job), Packing.of(pending)
        noisy, effort = self._evaluator.problem.noisy, programs.effort_for(self.job, self._count)
        self._program = program(job_packing, self._packing, noisy, effort)
        self._packed_job, packed = jax.device_put(
            (job_packing.pack(job, np), self._packing.pack(pending, np))
        )
        answers = blank_answers(self.job, self._count)
        answers[:, -1] = action
        self._latest = self._program(self._packed_job, packed, answers)

    def advance(self, often: bool) -> Iterator[None]:
        size, evaluator = self.job.algo.batch_size, self._evaluator
        blank, margins = blank_answers(self.job, self._count), margins_wanted(self.job.algo)
        while True:
            pending, questions, keys = self._latest
            # Assembling the answers while the device still works costs no time.
            answers = blank.copy()
            questions = np.asarray(questions)
            wanted = questions[..., -1].nonzero()
            if not len(wanted[0]):
                return
            batch = Batch(
                questions[wanted][:, :-1], None if keys is None else np.asarray(keys)[wanted]
            )
            try:
                evaluator.fill(batch)
                answers[wanted] = evaluator.fitness(batch)
                if margins:
                    place = size + margins * wanted[1][:, None] + np.arange(margins)
                    with np.errstate(over="ignore"):
                        answers[wanted[0][:, None], place] = evaluator.margins(
                            batch.constraint_values
                        )
                answers[:, -2] = np.bincount(wanted[0], batch.called, self._count)
                with precision.scope(self._dtype):
                    self._latest = self._program(self._packed_job, pending, answers)
            except KeyboardInterrupt:
                if self._latest[0] is pending:
                    self._keep_unfinished(batch, owners=wanted[0])
                raise
            yield

    def _keep_unfinished(self, batch: Batch, owners: np.ndarray) -> None:
        fitness = self._evaluator.fitness(batch)
        earlier_calls = self._pending().calls
        for trial in np.unique(owners[batch.called]):
            rows = np.flatnonzero((owners == trial) & batch.called)
            best, calls = rows[fitness[rows].argmin()], len(rows) + int(earlier_calls[trial])
            self.unfinished.append(Find(int(trial), batch.points[best], fitness[best], calls))

    def standings(self) -> Standings:
        return jax.tree.map(np.array, Standings.of(self.snapshot()))

    def snapshot(self) -> Trial:
        return self._pending().trial

    def fitness(self, points: np.ndarray, key: int = 0) -> tuple[np.ndarray, int]:
        batch = Batch(points.astype(self._dtype), self._fixed_keys(len(points), key))
        self._evaluator.fill(batch)
        return self._evaluator.fitness(batch), int(batch.called.sum())

    def gradient(self, x: np.ndarray) -> None:
        return None

    def value(self, x: np.ndarray) -> tuple[float, int]:
        return self._evaluator.value(x, self._fixed_keys(1, 0)), 1

    def largest_violations(self, points: np.ndarray) -> np.ndarray:
        return self._evaluator.excess(points, 0).max(axis=1, initial=0)

    def witness(self) -> np.ndarray:
        return np.zeros(0)  # The best point serves, and costs no call while the search runs.

    def recognises(self, trials: Trial, witness: np.ndarray) -> bool:
        state = trials.state
        best = state.best_fitness.argmin()
        if state.nit[best] == 0:
            return True
        seen: set[float] = set()
        for key in range(_CALLS_TO_SEE_NOISE):
            (fitness,), _ = self.fitness(np.asarray(state.best_x[best])[None], key)
            seen.add(fitness)
            if len(seen) > 1 or np.isclose(fitness, state.best_fitness[best], _SAME_VALUE, 0):
                return True
        return False

    def _fixed_keys(self, count: int, word: int) -> np.ndarray | None:
        return np.full((count, 2), word, np.uint32) if self._evaluator.problem.noisy else None

    def _pending(self) -> Any:
        return self._packing.unpack({k: np.asarray(v) for k, v in self._latest[0].items()})


def _strongly_typed(leaf: Any, dtype: np.dtype) -> np.ndarray:
    array = np.asarray(leaf, dtype if isinstance(leaf, float) else None)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
