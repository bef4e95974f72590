"""Evaluates points in Python: the constraints first, and then f where they hold."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxga._engine.ranking import feasible_first, violations
from jaxga._evaluate.batch import Batch
from jaxga._evaluate.calls import Answer, ConstraintCall, Item, explain
from jaxga._evaluate.dispatch import Dispatcher
from jaxga._evaluate.log import Call
from jaxga._evaluate.memo import Memo
from jaxga._evaluate.workers.pool import Pool
from jaxga._problem.deadline import Deadline
from jaxga._problem.problem import Problem

CHECK_KEY = np.array([1, 2], np.uint32)  # For the calls of a `Noisy` f outside a search.


class Evaluation(NamedTuple):
    """What the user's own functions gave at one point."""

    flat: np.ndarray
    answer: Answer | None  # None if f was not called.
    constraint_values: list[np.ndarray]  # For each of the problem's `limits`.


class Best(NamedTuple):
    """The best point of a trial among those that this evaluator has seen."""

    fitness: float
    vector: np.ndarray
    evaluation: Evaluation


class Evaluator:
    """Calls the constraints in this process, and f here or in a pool.

    Attributes:
        dispatcher: Has f called.
        best: By trial.
        has_begun: Whether calls count. Those that only check a checkpoint's values never do.
    """

    def __init__(
        self,
        problem: Problem,
        pool: Pool | None = None,
        deadline: Deadline | None = None,
        skips_errors: bool = False,
        keeps_table: bool = False,
    ) -> None:
        self.problem, self.has_begun = problem, False
        self._deadline = deadline if deadline is not None and deadline.is_set else None
        layout, size = problem.variables.layout, problem.variables.grid_size
        self.dispatcher = Dispatcher(problem, pool, skips_errors, keeps_table)
        self.constraints = [ConstraintCall(each, layout) for each in problem.constraints]
        self.memo = None if size is None or problem.noisy else Memo(size, layout.size)
        self.best: dict[int, Best] = {}
        self._before_search: list[Evaluation] = []
        # How many values each constraint has. A single one that is not finite may stand for all.
        self._sizes = [each.lower.size if each.lower.size > 1 else None for each in problem.limits]

    @property
    def call(self) -> Callable[[Item], float | Answer]:
        """Calls f on one item. It may be wrapped, to watch the calls."""
        return self.dispatcher.call

    @call.setter
    def call(self, call: Callable[[Item], float | Answer]) -> None:
        self.dispatcher.call = call

    def evaluate(self, batch: Batch) -> None:
        """Fills in a batch, and notes each trial's best point."""
        rows = self._feasible_rows(batch)
        try:
            if self.memo is None:
                self.dispatcher.fill(batch, rows, self._deadline)
            else:
                self._call_f_once_a_point(self.memo, batch, rows)
        finally:
            self._score(batch, rows)

    def start(self, batch: Batch) -> bool:
        """Begins on a batch of one row. If that takes a call of f, it says so and does not wait.

        `next_ended` then hands the batch back. Otherwise it is filled in at once.
        """
        rows = self._feasible_rows(batch)
        if rows and self.memo is not None:
            batch.answers[0] = self.memo.get(self.memo.keys(batch.flat)[0])
        if rows and batch.answers[0] is None:
            self.dispatcher.start(batch)
            return True
        self._finish(batch, rows)
        return False

    def next_ended(self, until: float) -> Batch | None:
        """Returns a batch that was started and is now filled in, or None if none is by then."""
        if (batch := self.dispatcher.next_ended(until)) is not None:
            self._finish(batch, [0])
        return batch

    def at(self, flat: np.ndarray, key: np.ndarray = CHECK_KEY) -> Evaluation:
        """Calls f and then the constraints at one flat point, as the user would.

        A failure that is skipped says nothing about a point, so an earlier call there then stands.
        """
        batch = Batch(flat[None], key[None] if self.problem.form.noisy else None, np.zeros(1, int))
        batch.flat = flat[None]
        known = [best.evaluation for best in self.best.values()] + self._before_search
        earlier = next((each for each in known if np.array_equal(each.flat, flat)), None)
        with np.errstate(all="ignore"):
            if self.dispatcher.log.table is not None:
                batch.constraint_values = self.constraint_values(batch.flat)
            self.dispatcher.once(batch, self.has_begun and bool(earlier or self.problem.noisy))
            answer = as_answer(batch.answers[0])
            values = [own[0] for own in self.constraint_values(batch.flat)]
        if self.problem.form.constrained:
            values.append(self._stacked(len(values), [answer and answer.constraint_values])[0])
        if batch.failed and earlier and not self.problem.noisy:
            return earlier
        evaluation = Evaluation(flat, answer, values)
        if not self.has_begun:
            self._before_search.append(evaluation)
        return evaluation

    def repeats(self, calls: list[Call]) -> bool:
        """Says whether f gives the value of the first of these calls again, or may be noisy."""
        call = next((each for each in calls if not np.isnan(each.answer.value).any()), None)
        if call is None or self.problem.noisy:
            return True
        values = []
        for _ in range(2):
            values.append(getattr(self.at(call.flat).answer, "value", np.nan))
            if np.allclose(values[-1], call.answer.value, 1e-12, 0):
                return True
        return not np.array_equal(values[0], values[1], equal_nan=True)

    def constraint_values(
        self, flat: np.ndarray, deadline: Deadline | None = None
    ) -> list[np.ndarray]:
        """Calls each constraint at flat points, and returns its values with a row a point."""
        rows: list[list[np.ndarray]] = []
        for point in flat:
            if deadline is not None and rows:
                deadline.check()
            try:
                rows.append([call(point) for call in self.constraints])
            except Exception as error:
                variables = self.problem.variables
                explain(error, variables.layout.unflatten(point), variables, ())
                raise
        return [self._stacked(index, own) for index, own in enumerate(zip(*rows, strict=True))]

    def expected_margins(self) -> int:
        """How many margins a point seems to have. Only f's first calls tell of its own."""
        if not self.constraints:
            return int(self.problem.form.constrained)
        values = [own[0] for own in self.constraint_values(self.problem.variables.scattered(1))]
        return max(
            1, self.problem.margins(values + [np.zeros(1)] * self.problem.form.constrained).size
        )

    def _stacked(self, index: int, rows: Sequence[np.ndarray | None]) -> np.ndarray:
        """Returns the values of one constraint as a matrix, with 0 for a row that has none."""
        for row in rows:
            if row is not None and row.size != self._sizes[index]:
                if row.size == 1 and not np.isfinite(row[0]):
                    continue
                if self._sizes[index] is not None:
                    raise ValueError(
                        f"constraints: a function returned {row.size} values, where its limits or "
                        f"its earlier calls have {self._sizes[index]}: return one value for each"
                    )
                self._sizes[index] = row.size
        size = self._sizes[index]
        matrix = np.zeros((len(rows), 1 if size is None else size))
        for place, row in enumerate(rows):
            if row is not None:
                matrix[place] = row
        return matrix

    def _feasible_rows(self, batch: Batch) -> Sequence[int]:
        batch.flat = self.problem.variables.flat_of(batch.vectors)
        if not self.constraints:
            return range(len(batch.flat))
        batch.constraint_values = self.constraint_values(batch.flat, self._deadline)
        pairs = zip(self.problem.constraints, batch.constraint_values, strict=True)
        feasible = np.all([(each.margins(own) <= 0).all(axis=1) for each, own in pairs], axis=0)
        return np.flatnonzero(feasible).tolist()

    def _finish(self, batch: Batch, rows: Sequence[int]) -> None:
        if self.memo is not None:
            answer = batch.answers[0]
            self.memo.add(self.memo.keys(batch.flat)[0], np.nan if answer is None else answer)
        self._score(batch, rows)

    def _call_f_once_a_point(self, memo: Memo, batch: Batch, rows: Sequence[int]) -> None:
        keys = memo.keys(batch.flat)
        first_rows = {keys[row]: row for row in reversed(rows) if memo.get(keys[row]) is None}
        self.dispatcher.fill(batch, sorted(first_rows.values()), self._deadline)
        for row in rows:
            key = keys[row]
            batch.answers[row] = (
                batch.answers[first_rows[key]] if key in first_rows else memo.get(key)
            )
        for key, answer in zip(keys, batch.answers, strict=True):
            memo.add(key, np.nan if answer is None else answer)

    def _score(self, batch: Batch, wanted: Sequence[int]) -> None:
        """Fills in `values`, `margins` and `known` from the answers at the `wanted` rows."""
        problem, answers, objectives = self.problem, batch.answers, self.problem.form.objectives
        batch.known = np.ones(len(answers), bool)
        if None in answers:
            batch.known[[row for row in wanted if answers[row] is None]] = False
        numbers = [each.value if isinstance(each, Answer) else each for each in answers]
        if objectives is not None:
            numbers = [np.broadcast_to(np.array(each, float), objectives) for each in numbers]
        batch.values = problem.sign * np.array(numbers, float)  # None becomes NaN.
        if problem.form.constrained:
            own = [getattr(each, "constraint_values", None) for each in answers]
            batch.constraint_values.append(self._stacked(len(self.constraints), own))
        if problem.limits:
            batch.margins = problem.margins(batch.constraint_values)
        self._note_best(batch)

    def _note_best(self, batch: Batch) -> None:
        fitness = fitness_of(batch.values, batch.margins, batch.vectors.dtype)
        groups = [np.flatnonzero(batch.known)]
        if batch.recalled:  # A result rests on this run's own calls, which also give the aux.
            groups = [np.setdiff1d(groups[0], list(batch.recalled))]
        if batch.owners[0] != batch.owners[-1]:
            groups = np.split(groups[0], np.flatnonzero(np.diff(batch.owners[groups[0]])) + 1)
        for rows in filter(len, groups):
            row = rows[fitness[rows].argmin()]
            trial, vector = int(batch.owners[row]), batch.vectors[row]
            if trial not in self.best or fitness[row] < self.best[trial].fitness:
                flat, answer = batch.flat[row], as_answer(batch.answers[row])
                values = [own[row] for own in batch.constraint_values]
                self.best[trial] = Best(fitness[row], vector, Evaluation(flat, answer, values))


def fitness_of(values: np.ndarray, margins: np.ndarray | None, dtype: np.dtype) -> np.ndarray:
    """Is `Ranking.fitness` in NumPy, for a search in the precision `dtype`."""
    if values.ndim == 2:
        values = np.where(np.isnan(values).any(axis=1), np.inf, values[:, 0])
    if margins is None and values.dtype == dtype:
        return np.fmin(values, np.inf)
    with np.errstate(over="ignore"):
        if margins is None:
            return np.fmin(values.astype(dtype), np.inf)
        return feasible_first(values.astype(dtype), violations(margins.astype(dtype)).sum(axis=1))


def as_answer(answer: float | Answer | None) -> Answer | None:
    return answer if answer is None or isinstance(answer, Answer) else Answer(answer)
