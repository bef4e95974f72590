"""Evaluates points in Python: the constraints first, and then f where they hold."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxga._engine.ranking import feasible_first, violations
from jaxga._evaluate.calls import Answer, ConstraintCall, Item, ObjectiveCall, explain
from jaxga._evaluate.memo import Memo
from jaxga._evaluate.workers.pool import Pool
from jaxga._layout import in_key_order, unsorted_key_order
from jaxga._problem.deadline import Deadline, TimeIsUp
from jaxga._problem.objective import check_rows
from jaxga._problem.problem import Problem

CHECK_KEY = np.array([1, 2], np.uint32)  # For the calls of a `Noisy` f outside a search.


class Evaluation(NamedTuple):
    """What the user's own functions gave at one point."""

    flat: np.ndarray
    answer: Answer | None  # None if f was not called.
    constraint_values: list[np.ndarray]  # For each of the problem's `limits`.


class Batch:
    """A request in NumPy, and its score so far. An interrupted batch keeps what it has.

    Attributes:
        vectors, keys, owners: For each row, the searched vector, any key words, and its trial.
        flat: The flat points that the vectors stand for.
        answers: What f gave at each row, or None.
        called: The rows that cost a call of f.
        values, margins, known: As in a `Score`, with the values in the sign of the search.
    """

    flat: np.ndarray
    values: np.ndarray
    known: np.ndarray

    def __init__(self, vectors: np.ndarray, keys: np.ndarray | None, owners: np.ndarray) -> None:
        self.vectors, self.keys, self.owners = vectors, keys, owners
        self.answers: list[float | Answer | None] = [None] * len(vectors)
        self.called = np.zeros(len(vectors), bool)
        self.constraint_values: list[np.ndarray] = []  # For each constraint, a row a point.
        self.margins: np.ndarray | None = None


class Best(NamedTuple):
    """The best point of a trial among those that this evaluator has seen."""

    fitness: float
    vector: np.ndarray
    evaluation: Evaluation


class Evaluator:
    """Calls the constraints in this process, and f here or in a pool.

    Attributes:
        call: Calls f on one item. It may be wrapped, to watch the calls.
        best: By trial.
    """

    def __init__(
        self, problem: Problem, pool: Pool | None = None, deadline: Deadline | None = None
    ) -> None:
        self.problem, self._pool = problem, pool
        self._deadline = deadline if deadline is not None and deadline.is_set else None
        layout, size = problem.variables.layout, problem.variables.grid_size
        self._objective = ObjectiveCall(problem.form, problem.args, layout)
        self.call: Callable[[Item], float | Answer] = self._objective
        self.constraints = [ConstraintCall(each, layout) for each in problem.constraints]
        self.memo = None if size is None or problem.noisy else Memo(size, layout.size)
        self.best: dict[int, Best] = {}
        # How many values each constraint has. A single one that is not finite may stand for all.
        self._sizes = [each.lower.size if each.lower.size > 1 else None for each in problem.limits]

    def evaluate(self, batch: Batch) -> None:
        """Fills in a batch, and notes each trial's best point."""
        batch.flat = self.problem.variables.flat_of(batch.vectors)
        flat = batch.flat.copy()  # f is free to change its point.
        rows: Sequence[int] = range(len(flat))
        if self.constraints:
            batch.constraint_values = self.constraint_values(flat, self._deadline)
            pairs = zip(self.problem.constraints, batch.constraint_values, strict=True)
            feasible = np.all([(each.margins(own) <= 0).all(axis=1) for each, own in pairs], axis=0)
            rows = np.flatnonzero(feasible).tolist()
        try:
            if self.memo is None:
                self._call_f(batch, flat, rows)
            else:
                self._call_f_once_a_point(self.memo, batch, flat, rows)
        finally:
            self._score(batch, rows)

    def at(self, flat: np.ndarray, key: np.ndarray = CHECK_KEY) -> Evaluation:
        """Calls f and then the constraints at one flat point, as the user would."""
        batch = Batch(flat[None], key[None] if self.problem.form.noisy else None, np.zeros(1, int))
        batch.flat = flat[None]
        with np.errstate(all="ignore"):
            self._call_f(batch, flat[None].copy(), [0], timed=False)
            answer = as_answer(batch.answers[0])
            values = [own[0] for own in self.constraint_values(flat[None])]
        if answer is not None and answer.constraint_values is not None:
            values.append(self._stacked(len(values), [answer.constraint_values])[0])
        return Evaluation(flat, answer, values)

    def constraint_values(
        self, flat: np.ndarray, deadline: Deadline | None = None
    ) -> list[np.ndarray]:
        """Calls each constraint at flat points, and returns its values with a row a point."""
        rows = []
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

    def _call_f_once_a_point(
        self, memo: Memo, batch: Batch, flat: np.ndarray, rows: Sequence[int]
    ) -> None:
        keys = memo.keys(flat)
        first_rows = {keys[row]: row for row in reversed(rows) if memo.get(keys[row]) is None}
        self._call_f(batch, flat, sorted(first_rows.values()))
        for row in rows:
            key = keys[row]
            batch.answers[row] = (
                batch.answers[first_rows[key]] if key in first_rows else memo.get(key)
            )
        for key, answer in zip(keys, batch.answers, strict=True):
            memo.add(key, np.nan if answer is None else answer)

    def _call_f(
        self, batch: Batch, flat: np.ndarray, rows: Sequence[int], timed: bool = True
    ) -> None:
        """Fills in `answers` and `called` for these rows, as each call ends."""
        if not rows:
            return
        if self.problem.form.vectorized:
            self._call_on_rows(batch, flat, np.array(rows))
            return
        keys, deadline = batch.keys, self._deadline if timed else None
        items = [flat[row] if keys is None else (keys[row], flat[row]) for row in rows]
        if self._pool is not None:
            self._call_in_pool(self._pool, batch, dict(zip(rows, items, strict=True)), deadline)
            return
        for row, item in zip(rows, items, strict=True):
            if deadline is not None and row != rows[0]:
                deadline.check()
            try:
                batch.answers[row] = self.call(item)
            except Exception as error:
                self._explain(error, batch, row)
                raise
            batch.called[row] = True

    def _call_in_pool(
        self, pool: Pool, batch: Batch, items: dict[int, Item], deadline: Deadline | None
    ) -> None:
        pool.submit(self.call, list(items.values()), [(batch, row) for row in items])
        try:
            for (asker, row), outcome in pool.finished(deadline and deadline.end):
                if asker is not batch:  # Left over from a batch that ended early.
                    continue
                if outcome.error is not None:
                    self._explain(outcome.error, batch, row)
                    raise outcome.error
                answer, item = outcome.value, items.pop(row)
                # A map may ignore our function, and give the values of the user's own.
                is_read = isinstance(answer, Answer)
                batch.answers[row] = answer if is_read else self._objective.read(answer, item)
                batch.called[row] = True
            if items:
                raise TimeIsUp
        finally:
            if items:
                pool.cancel()

    def _call_on_rows(self, batch: Batch, flat: np.ndarray, rows: np.ndarray) -> None:
        shared, groups = self.problem.form.shared, [rows]
        if shared:  # One call takes one key.
            groups = [rows[batch.owners[rows] == owner] for owner in np.unique(batch.owners[rows])]
        for rows in groups:
            item: Item = flat[rows]
            if batch.keys is not None:
                item = batch.keys[rows[0] if shared else rows], flat[rows]
            try:
                answer = self.call(item)
            except Exception as error:
                self._explain(error, batch, rows)
                raise
            assert isinstance(answer, Answer)
            for row, own in zip(rows.tolist(), _rows_of(answer), strict=True):
                batch.answers[row] = own
            batch.called[rows] = True

    def _explain(self, error: BaseException, batch: Batch, rows: int | np.ndarray) -> None:
        variables = self.problem.variables
        explain(error, variables.layout.unflatten(batch.flat[rows]), variables, self.problem.args)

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
