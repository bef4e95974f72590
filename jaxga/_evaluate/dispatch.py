"""Has f called at the rows of a batch, here or in a pool, and notes each call as it ends."""

import collections
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from jaxga._evaluate.batch import Batch
from jaxga._evaluate.calls import Answer, Item, ObjectiveCall, explain
from jaxga._evaluate.failures import Failures
from jaxga._evaluate.log import LEAST_SLOW_SECONDS, Call, CallLog
from jaxga._evaluate.table import error_text
from jaxga._evaluate.workers.outcome import attempt
from jaxga._evaluate.workers.pool import Outcome, Pool
from jaxga._layout import in_key_order, unsorted_key_order
from jaxga._problem.deadline import Deadline, TimeIsUp
from jaxga._problem.objective import check_rows
from jaxga._problem.problem import Problem

_ABANDONED = "The search ended before this call did."


class Dispatcher:
    """Fills in `answers` and `called`.

    Attributes:
        call: Calls f on one item. It may be wrapped, to watch the calls.
        failures: None if an error ends the search.
        running: The batches of one row that were `started`, and have not been handed back.
    """

    def __init__(
        self, problem: Problem, pool: Pool | None, skips_errors: bool, keeps_table: bool
    ) -> None:
        self._problem, self._pool = problem, pool
        self._objective = ObjectiveCall(problem.form, problem.args, problem.variables.layout)
        self.call: Callable[[Item], float | Answer] = self._objective
        self.failures = Failures() if skips_errors else None
        self.log = CallLog(problem, keeps_table)
        self.running: set[Batch] = set()
        self._ended: collections.deque[tuple[Batch, Outcome]] = collections.deque()

    def fill(self, batch: Batch, rows: Sequence[int], deadline: Deadline | None) -> None:
        """Calls f at these rows, and again at those that fail while that pays."""
        failures, log, form = self.failures, self.log, self._problem.form
        if form.vectorized and not self._counts_each:
            self._fill_at_once(batch, rows)
            return
        if not (self._counts_each or self._pool or log.after_slow_call):
            self._fill_plainly(batch, rows, deadline)
            return
        if failures is not None:
            failures.calls_left.subtract(batch.owners[list(rows)].tolist())
        while rows:
            for row, outcome in self._outcomes(batch, self._not_recalled(batch, rows), deadline):
                self._note(batch, row, outcome)
                if not (self._pool or form.vectorized):
                    log.offer_to_save()
            rows = [row for row in rows if self._retries(batch, row)]
        if failures is not None and failures.hopeless:
            failures.raise_unless_any_succeeded()

    def once(self, batch: Batch, counts: bool) -> None:
        """Calls f at a batch of one row. A call that does not count is repeated if it fails."""
        tries = 1 if counts or self.failures is None else Failures.MOST_CALLS_A_POINT
        for _ in range(tries):
            ((_, outcome),) = self._outcomes(batch, [0], None)
            if outcome.error is None and not _is_nan(self._read(batch, 0, outcome.value)):
                break
        if counts:
            self._note(batch, 0, outcome)
        elif outcome.error is not None:
            raise self._explained(outcome.error, batch, 0)
        else:
            batch.answers[0] = self._read(batch, 0, outcome.value)

    def start(self, batch: Batch) -> None:
        """Asks for f at a batch of one row, and does not wait for a worker."""
        if self.failures is not None and not batch.called[0]:
            self.failures.calls_left[int(batch.owners[0])] -= 1
        self.running.add(batch)
        if self._pool is not None:
            self._pool.submit(self.call, [batch.item(0)], [(batch, 0)])

    def next_ended(self, until: float) -> Batch | None:
        """Returns the next batch that `start` has filled in, or None if none ends by then."""
        while self.running:
            if self._ended:
                batch, outcome = self._ended.popleft()
            elif self._pool is None:
                batch = next(iter(self.running))
                outcome = self._attempt(batch.item(0))
            elif ended := next(self._pool.finished(until), None):
                (batch, _), outcome = ended
            else:
                break
            if batch in self.running:
                self.running.remove(batch)
                self._note(batch, 0, outcome)
                if not self._retries(batch, 0):
                    return batch
                self.start(batch)
        return None

    def abandon(self) -> int:
        """Gives up the batches that are running, and returns how many calls they had begun."""
        calls = sum(int(batch.called[0]) for batch in self.running)
        if self._pool is not None and self.running:
            for batch, _ in self._pool.cancel():
                self.running.discard(batch)
            for batch in self.running:
                call = Call(batch.flat[0], None, Answer(math.nan), math.nan, _ABANDONED)
                self.log.add(call, False, math.nan, int(batch.owners[0]))
            calls += len(self.running)
        self.running = set()
        return calls

    @property
    def _counts_each(self) -> bool:
        return self.failures is not None or self.log.table is not None

    def _fill_at_once(self, batch: Batch, rows: Sequence[int]) -> None:
        for group, whole in self._vectorized(batch, rows):
            for row, answer in zip(group.tolist(), _rows_of(whole.value), strict=True):
                batch.answers[row] = answer
            batch.called[group] = 1

    def _fill_plainly(self, batch: Batch, rows: Sequence[int], deadline: Deadline | None) -> None:
        """The usual case, in which a call may take only a microsecond."""
        flat, keys = batch.flat.copy(), batch.keys
        for row in rows:
            if deadline is not None and row != rows[0]:
                deadline.check()
            try:
                batch.answers[row] = self.call(
                    flat[row] if keys is None else (keys[row], flat[row])
                )
            except Exception as error:
                self._explained(error, batch, row)
                raise
            batch.called[row] = 1

    def _not_recalled(self, batch: Batch, rows: Sequence[int]) -> list[int]:
        """Fills in the rows whose calls an earlier run has made, and returns the others."""
        others = []
        for row in rows:
            call = self.log.recall(batch.flat[row], batch.key(row))
            if call is None or (call.error is not None and self.failures is None):
                others.append(row)
            else:
                self._count(batch, row, call, None, is_new=False)
                batch.recalled.add(row)
        return others

    def _outcomes(
        self, batch: Batch, rows: Sequence[int], deadline: Deadline | None
    ) -> Iterator[tuple[int, Outcome]]:
        if self._problem.form.vectorized:
            for group, whole in self._vectorized(batch, rows):
                answers = _rows_of(whole.value) if whole.error is None else [None] * len(group)
                for row, answer in zip(group.tolist(), answers, strict=True):
                    yield row, Outcome(answer, whole.error, whole.seconds / len(group))
        elif self._pool is not None:
            yield from self._in_pool(self._pool, batch, set(rows), deadline)
        else:
            for row in rows:
                if deadline is not None and row != rows[0]:
                    deadline.check()
                yield row, self._attempt(batch.item(row))

    def _attempt(self, item: Item) -> Outcome:
        # A simulator may well give up by calling sys.exit.
        return attempt(self.call, item, (Exception, SystemExit))

    def _in_pool(
        self, pool: Pool, batch: Batch, rows: set[int], deadline: Deadline | None
    ) -> Iterator[tuple[int, Outcome]]:
        if rows:
            order = sorted(rows)
            pool.submit(self.call, map(batch.item, order), [(batch, row) for row in order])
        until = None if deadline is None else deadline.end
        error: tuple[int, Outcome] | None = None
        try:
            while rows:
                # All that has ended is taken in before a save, or before an error is raised.
                for (asker, row), outcome in pool.ended_together(until):
                    if asker is not batch:  # It was `started`, or its batch ended early.
                        self._ended.append((asker, outcome))
                    elif outcome.error is None or self.failures is not None:
                        rows.remove(row)
                        yield row, outcome
                    else:
                        error = error or (row, outcome)
                if error is not None:
                    yield error
                self.log.offer_to_save()
                if rows and deadline is not None and deadline.passed:
                    raise TimeIsUp
        finally:
            if rows:
                pool.cancel()

    def _vectorized(
        self, batch: Batch, wanted: Sequence[int]
    ) -> Iterator[tuple[np.ndarray, Outcome]]:
        rows = np.array(wanted, int)
        shared, groups = self._problem.form.shared, [rows]
        if shared:  # One call takes one key.
            groups = [rows[batch.owners[rows] == owner] for owner in np.unique(batch.owners[rows])]
        for rows in filter(len, groups):
            item: Item = batch.flat[rows]
            if (keys := batch.key(rows[0] if shared else rows)) is not None:
                item = keys, batch.flat[rows]
            whole = self._attempt(item)
            if whole.error is not None and self.failures is None:
                raise self._explained(whole.error, batch, rows)
            yield rows, whole
            self.log.note_time(whole.seconds)

    def _note(self, batch: Batch, row: int, outcome: Outcome) -> None:
        error, failures = outcome.error, self.failures
        if error is None:
            answer = self._read(batch, row, outcome.value)
            if outcome.seconds < LEAST_SLOW_SECONDS and not self._counts_each:
                batch.answers[row], batch.called[row] = answer, 1
                return
        elif failures is None or isinstance(error, KeyboardInterrupt):
            raise self._explained(error, batch, row)
        else:
            answer = math.nan
            if not failures.has_begun:
                self._explained(error, batch, row)
        answer = answer if isinstance(answer, Answer) else Answer(answer)
        text = None if error is None else error_text(error)
        call = Call(batch.flat[row], batch.key(row), answer, outcome.seconds, text)
        self._count(batch, row, call, error)

    def _count(
        self, batch: Batch, row: int, call: Call, error: BaseException | None, is_new: bool = True
    ) -> None:
        batch.answers[row] = call.answer
        batch.called[row] += 1
        failed, maxcv = self.failures is not None and _is_nan(call.answer), 0.0
        if self.failures is not None:
            share = 1 / len(batch.flat) if self._problem.form.vectorized else 1
            self.failures.note(int(batch.called[row]), failed, error, share)
            (batch.failed.add if failed else batch.failed.discard)(row)
        if self.log.table is not None and self._problem.limits:
            values = [each[row] for each in batch.constraint_values]
            if self._problem.form.constrained:
                values.append(call.answer.constraint_values)
            is_whole = values[-1] is not None
            maxcv = self._problem.largest_violation(values) if is_whole else math.nan
        self.log.add(call, failed, maxcv, int(batch.owners[row]), is_new)

    def _retries(self, batch: Batch, row: int) -> bool:
        if self.failures is None or row not in batch.failed:
            return False
        return self.failures.retries(int(batch.called[row]), int(batch.owners[row]))

    def _read(self, batch: Batch, row: int, value: object) -> float | Answer:
        """A map may ignore our function, and give the values of the user's own."""
        if isinstance(value, Answer) or (isinstance(value, float) and self._objective.is_plain):
            return value
        if self._pool is None:  # A row of a vectorized call.
            return value  # type: ignore[return-value]
        return self._objective.read(value, batch.flat[row])

    def _explained(
        self, error: BaseException, batch: Batch, rows: int | np.ndarray
    ) -> BaseException:
        variables = self._problem.variables
        explain(error, variables.layout.unflatten(batch.flat[rows]), variables, self._problem.args)
        return error


def _is_nan(answer: float | Answer) -> bool:
    """Says whether f gave no number, and no violated constraint as the reason."""
    value, own = answer[:2] if isinstance(answer, Answer) else (answer, None)
    if isinstance(value, float) and value == value:
        return False
    return bool(np.isnan(value).any()) and (own is None or not (own > 0).any())


def _rows_of(answer: Answer) -> Iterator[float | Answer]:
    """Splits the answer of a vectorized call."""
    values, own, aux, from_jax = answer
    if values.ndim == 1 and own is None and aux is None and not from_jax:
        yield from values.tolist()
        return
    check_rows(aux, len(values))
    order = unsorted_key_order(aux)
    for row, value in enumerate(values):
        share = in_key_order(jax.tree.map(lambda leaf, row=row: leaf[row], aux), order)
        yield Answer(value, None if own is None else own[row], share, from_jax)
