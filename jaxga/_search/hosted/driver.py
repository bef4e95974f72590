"""Searches a problem that only Python can evaluate."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxga._engine.job import Job, Trial
from jaxga._evaluate.host import Batch, Evaluator
from jaxga._kernels.platforms import only_forms
from jaxga._problem import precision
from jaxga._runtime import compiling, devices
from jaxga._runtime.compiling import Effort
from jaxga._search.driver import Find, Standings
from jaxga._search.hosted import step
from jaxga._search.hosted.exchange import Exchange
from jaxga._search.hosted.packing import Packing
from jaxga._search.hosted.step import Rules
from jaxga.algorithms.portfolio.hints import margins_wanted

# A remembered point is free, so a small budget gets more candidates. But a search that finds no
# new points must still end, and in about the time that the default budget would take.
_CANDIDATES_A_CALL_WITH_MEMO = 10
_MOST_FREE_CANDIDATES = 50_000


def host_device() -> Any:
    """The CPU, whatever the default: a GPU would only add a round trip to every step."""
    default = devices.default_devices()[0]
    if default.platform == "cpu" and default.process_index == jax.process_index():
        return default
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        return jax.local_devices()[0]


class HostDriver:
    """A `Driver` that calls f between dispatches, for the points of all trials together."""

    def __init__(self, job: Job, evaluator: Evaluator, count: int, may_settle: bool) -> None:
        self.job, self.unfinished = job, list[Find]()
        self.mesh: Any = None
        self.memo = evaluator.memo
        self._evaluator, self._count = evaluator, count
        self._dtype, self._device = job.algo.space.dtype, host_device()
        problem = evaluator.problem
        self._noise: step.Noise = (
            "shared" if problem.shares_key else "each" if problem.noisy else None
        )
        self._may_settle = may_settle

    def begin(self, words: np.ndarray) -> None:
        self._open(step.opening, words)

    def resume(self, trials: Trial) -> None:
        self._open(step.reopening, trials)

    def _open(self, function: Any, start: Any) -> None:
        program = compiling.jit(
            function, Effort.ONCE, self._device.platform, static_argnames="noise"
        )
        with self._scope():
            # An infeasible point costs no call of f, but must count towards the end of the search.
            most = self.job.max_evals
            if self.memo is not None:
                most += min(most * (_CANDIDATES_A_CALL_WITH_MEMO - 1), _MOST_FREE_CANDIDATES)
            rules = Rules(self.job, min(most, np.iinfo(jax.dtypes.canonicalize_dtype(int)).max))
            rules = jax.tree.map(lambda leaf: _strongly_typed(leaf, self._dtype), rules)
            pending, *questions = jax.device_get(program(rules, start, self._noise))
            self._packings = Packing.of(rules), Packing.of(pending)
            packed = self._packings[0].pack(rules, np), self._packings[1].pack(pending, np)
            self._rules, pending = jax.device_put(packed, self._device)
        self._latest, platform = (pending, *questions), self._device.platform
        self._exchange = Exchange(
            self.job, self._count, self._packings, self._noise, platform, self._may_settle
        )

    @contextlib.contextmanager
    def _scope(self) -> Iterator[None]:
        forms: Any = "cpu" if self._device.platform == "cpu" else "accelerator"
        with precision.scope(self._dtype), jax.default_device(self._device), only_forms(forms):
            yield

    def advance(self, often: bool) -> Iterator[None]:
        size, evaluator = self.job.algo.batch_size, self._evaluator
        blank, margins = step.blank_answers(self.job, self._count), margins_wanted(self.job.algo)
        while self.memo is None or not self.memo.exhausted:
            pending, questions, keys = self._latest
            # Assembling the answers while the device still works costs no time.
            answers = blank.copy()
            questions = np.asarray(questions)
            owners, rows = wanted = questions[..., -1].nonzero()
            if not len(rows):
                return
            keys = None if keys is None else np.asarray(keys)[wanted]
            batch = Batch(questions[wanted][:, :-1], keys, owners)
            try:
                evaluator.fill(batch)
                answers[wanted] = evaluator.fitness(batch)
                if margins:
                    place = size + margins * rows[:, None] + np.arange(margins)
                    with np.errstate(over="ignore"):
                        answers[owners[:, None], place] = evaluator.margins(batch.constraint_values)
                answers[:, -1] = np.bincount(owners, batch.called, self._count)
                with precision.scope(self._dtype):
                    self._latest = self._exchange(self._rules, pending, answers)
            except KeyboardInterrupt:
                if self._latest[0] is pending:
                    self._keep_unfinished(batch)
                raise
            yield
        self._keep_best_remembered()

    def _keep_unfinished(self, batch: Batch) -> None:
        fitness = self._evaluator.fitness(batch)
        earlier_calls = self._pending().calls
        for trial in np.unique(batch.owners[batch.called]):
            rows = np.flatnonzero((batch.owners == trial) & batch.called)
            best, calls = rows[fitness[rows].argmin()], len(rows) + int(earlier_calls[trial])
            self.unfinished.append(Find(int(trial), batch.points[best], fitness[best], calls))

    def _keep_best_remembered(self) -> None:
        """On `Extended`, the grid may run out while a batch still awaits some of its corners."""
        _, queue, calls = self._pending()
        for trial in np.flatnonzero(calls):
            best = queue.best_x[trial], queue.best_fitness[trial]
            self.unfinished.append(Find(int(trial), *best, int(calls[trial])))

    def standings(self) -> Standings:
        return jax.tree.map(np.array, Standings.of(self.snapshot()))

    def snapshot(self) -> Trial:
        return self._pending().trial

    def fitness(self, points: np.ndarray) -> tuple[np.ndarray, int]:
        batch = Batch(points.astype(self._dtype), None)
        if self._evaluator.deadline is not None:
            self._evaluator.deadline.check()
        self._evaluator.fill(batch)
        return self._evaluator.fitness(batch), int(batch.called.sum())

    def gradient(self, x: np.ndarray) -> None:
        return None

    def value(self, x: np.ndarray) -> tuple[float, int]:
        keys = np.zeros((1, 2), np.uint32) if self._evaluator.problem.noisy else None
        return self._evaluator.value(x, keys), 1

    def largest_violations(self, points: np.ndarray) -> np.ndarray:
        evaluator = self._evaluator
        raw = evaluator.constraint_values(evaluator.problem.variables.flat_of(points))
        return evaluator.excess(raw, 0).max(axis=1, initial=0)

    def witness(self) -> np.ndarray:
        return np.zeros(0)  # The best point serves, and costs no call while the search runs.

    def _pending(self) -> Any:
        return self._packings[1].unpack(np.asarray(self._latest[0]))


def _strongly_typed(leaf: Any, dtype: np.dtype) -> np.ndarray:
    array = np.asarray(leaf, dtype if isinstance(leaf, float) else None)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
