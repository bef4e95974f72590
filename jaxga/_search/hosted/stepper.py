"""Searches a problem that only Python can evaluate."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxga._engine.job import Job, Trial
from jaxga._engine.ranking import violations
from jaxga._engine.records import Offer
from jaxga._engine.result import Status
from jaxga._evaluate.host import Batch, Evaluator
from jaxga._kernels.platforms import only_forms
from jaxga._problem import precision
from jaxga._runtime import compiling, devices
from jaxga._runtime.compiling import Effort
from jaxga._search.hosted import step
from jaxga._search.hosted.exchange import Exchange
from jaxga._search.hosted.packing import Packing
from jaxga._search.limits import LEAST_BUDGET_TO_SEEK_NOISE
from jaxga._search.stepper import Summary
from jaxga.algorithms.base import Algorithm

# A remembered or infeasible point is free, so a small budget gets more candidates. But a search
# that finds no new points must still end, and in about the time that the default budget would take.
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


class HostedStepper:
    """A `Stepper` that has f called between dispatches, for the points of all trials together.

    Args:
        job, evaluator: What to run, and who evaluates.
        trials: The numbers by which the evaluator knows these trials.
        may_settle: Whether the search may end long before its budget.
        offered: Fits the algorithm to another number of margins, should the first batch show one.
    """

    def __init__(
        self,
        job: Job,
        evaluator: Evaluator,
        trials: range,
        may_settle: bool,
        offered: Callable[[Algorithm, Offer], Algorithm],
    ) -> None:
        self.job, self._evaluator, self._trials = job, evaluator, trials
        self.mesh: Mesh | None = None
        self._dtype, self._device = job.algo.space.dtype, host_device()
        form = evaluator.problem.form
        self._noise: step.Noise = "shared" if form.shared else "each" if form.noisy else None
        self._may_settle, self._offered = may_settle, offered
        self._untold: tuple[object, Batch] | None = None  # With the state that awaits it.

    def begin(self, words: np.ndarray) -> None:
        self._open(step.opening, words)

    def resume(self, trials: Trial) -> None:
        self._open(step.reopening, trials)

    def _open(self, function: Any, start: Any) -> None:
        program = compiling.jit(
            function, Effort.ONCE, self._device.platform, stored=True, static_argnames="noise"
        )
        with self._scope():
            # An infeasible point costs no call of f, but must count towards the end of the search.
            most = self.job.max_evals
            if self._evaluator.memo is not None or self.job.algo._takes_any_points:
                most += min(most * (_CANDIDATES_A_CALL_WITH_MEMO - 1), _MOST_FREE_CANDIDATES)
            rules = step.Rules(
                self.job, min(most, np.iinfo(jax.dtypes.canonicalize_dtype(int)).max)
            )
            rules = jax.tree.map(lambda leaf: strongly_typed(leaf, self._dtype), rules)
            pending, *request = jax.device_get(program(rules, start, self._noise))
            self._packings = Packing.of(rules), Packing.of(pending)
            packed = self._packings[0].pack(rules, np), self._packings[1].pack(pending, np)
            self._rules, pending = jax.device_put(packed, self._device)
        self._latest, platform = (pending, *request), self._device.platform
        self._exchange = Exchange(
            self.job, len(self._trials), self._packings, self._noise, platform, self._may_settle
        )

    @contextlib.contextmanager
    def _scope(self) -> Iterator[None]:
        forms: Any = "cpu" if self._device.platform == "cpu" else "accelerator"
        with precision.scope(self._dtype), jax.default_device(self._device), only_forms(forms):
            yield

    def advance(self, often: bool) -> Iterator[bool]:
        memo = self._evaluator.memo
        while (memo is None or not memo.exhausted) and self._step():
            yield often
        if memo is None and self._evaluate_last_batch():
            yield often

    def _evaluate_last_batch(self) -> bool:
        """Evaluates all but one row of a batch that the call spared for a check has cut short.

        The algorithm is not told, so a longer run goes on as an unbroken one would.
        """
        (pending, request, keys), size = self._latest, self.job.algo.batch_size
        if self.job.max_evals + 1 < LEAST_BUDGET_TO_SEEK_NOISE or keys is not None or size == 1:
            return False
        trials = self.snapshot()
        short = (trials.status == Status.BUDGET) & (
            self.job.max_evals - trials.state.nfev == size - 1
        )
        if not short.any() or (self._untold is not None and self._untold[0] is pending):
            return False
        owners, rows = (short[:, None] & (np.arange(size) < size - 1)).nonzero()
        batch = Batch(np.asarray(request)[owners, rows, :-1], None, owners + self._trials.start)
        self._untold = pending, batch
        self._evaluator.evaluate(batch)
        return True

    def _step(self) -> bool:
        """Has the waiting request evaluated, and tells the score. False if there is no request."""
        pending, request, keys = self._latest
        request = np.asarray(request)
        owners, rows = wanted = request[..., -1].nonzero()
        if not len(rows):
            return bool((self.snapshot().running).any()) and self._tell(wanted, None)
        keys = None if keys is None else np.asarray(keys)[wanted]
        batch = Batch(request[wanted][:, :-1], keys, owners + self._trials.start)
        self._untold = pending, batch
        self._evaluator.evaluate(batch)
        return self._tell(wanted, batch)

    def _tell(self, wanted: tuple[np.ndarray, ...], batch: Batch | None) -> bool:
        if batch is not None and batch.margins is not None:
            self._expect_margins(batch, max(1, batch.margins.shape[1]))
        algo, margins = self.job.algo, self.job.margins
        count = algo._objectives or 1
        scores = np.zeros((len(self._trials), algo.batch_size, count + margins + 1), self._dtype)
        if batch is not None:
            columns = [batch.values.reshape(-1, count), (2 * batch.called + batch.known)[:, None]]
            if batch.margins is not None:
                columns.insert(1, in_columns(batch.margins, margins))
            with np.errstate(over="ignore"):
                scores[wanted] = np.concatenate(columns, axis=1)
        with precision.scope(self._dtype):
            self._latest = self._exchange(self._rules, self._latest[0], scores)
        return True

    def _expect_margins(self, batch: Batch, count: int) -> None:
        """Begins anew, for the same first batch, if that shows another number of margins."""
        if count != self.job.margins and not (first := self.snapshot()).state.nit.any():
            if self._pending().calls.any():
                return
            algo = self._offered(self.job.algo, Offer(count))
            self.job = self.job.replace(algo=algo, margins=count)
            self.begin(np.asarray(first.key_words))
            trials = self.snapshot()
            self.resume(trials.replace(state=trials.state.replace(asked=first.state.asked)))
            self._untold = self._latest[0], batch

    def summary(self) -> Summary:
        pending = self._pending()
        summary: Summary = jax.tree.map(np.array, Summary.of(pending.trial))
        summary.nfev[:] += pending.calls
        if self._untold is not None and self._untold[0] is self._latest[0]:
            batch = self._untold[1]
            np.add.at(summary.nfev, batch.owners - self._trials.start, batch.called)
        for row, trial in enumerate(self._trials):
            if best := self._evaluator.best.get(trial):
                summary.consider(row, best.vector, best.fitness)
        return summary

    def snapshot(self) -> Trial:
        return self._pending().trial

    def _pending(self) -> step.Pending:
        return self._packings[1].unpack(np.asarray(self._latest[0]))


def in_columns(margins: np.ndarray, count: int) -> np.ndarray:
    """Fits margins into the columns that the search began with, and keeps their total violation."""
    if margins.shape[1] == count:
        return margins
    total, nearest = violations(margins).sum(axis=1), margins.max(axis=1, initial=-np.inf)
    return np.where(total > 0, total / count, nearest)[:, None].repeat(count, axis=1)


def strongly_typed(leaf: Any, dtype: np.dtype) -> np.ndarray:
    """Returns a setting as an array, with a Python float in the search's precision."""
    array = np.asarray(leaf, dtype if isinstance(leaf, float) else None)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
