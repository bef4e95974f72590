"""Evaluates a batch of points in Python: the constraints first, and then f where they hold."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxga._evaluate.calls import Call, ConstraintCall, holds_jax, numbers_in
from jaxga._evaluate.memo import Memo
from jaxga._layout import describe, in_key_order, unsorted_key_order
from jaxga._problem import precision
from jaxga._problem.constraints import EQUALITY_TOLERANCE, ranked
from jaxga._problem.deadline import Deadline
from jaxga._problem.problem import Problem

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class Batch:
    """Searched vectors, and what is known of them so far. An interrupted batch keeps its values."""

    def __init__(self, points: np.ndarray, keys: np.ndarray | None, owners: Any = None) -> None:
        self.points, self.keys = points, keys
        self.owners = owners  # Each point's trial.
        self.values = np.full(len(points), np.nan)
        self.called = np.zeros(len(points), bool)
        self.violations = np.zeros(len(points))
        self.constraint_values: list[np.ndarray] = []  # For each constraint, a row a point.


class Evaluator:
    """Evaluates the constraints here, and f at the feasible points through `mapper`.

    Attributes:
        call: Calls f on one item. It may be wrapped, to watch the calls.
    """

    def __init__(
        self, problem: Problem, mapper: Map = map, deadline: Deadline | None = None
    ) -> None:
        self.problem, self._map = problem, mapper
        self.deadline = deadline if deadline is not None and deadline.is_set else None
        layout, size = problem.variables.layout, problem.variables.grid_size
        self.call: Callable[[Any], Any] = Call(
            problem.function, problem.args, layout, problem.noisy
        )
        self.memo = None if size is None or problem.noisy else Memo(size, layout.size)
        self._constraints = [ConstraintCall(each, layout) for each in problem.constraints]
        # For each trial, the best call so far: its signed value, its vector and its aux.
        self._best_calls: dict[Any, tuple[float, np.ndarray, Any]] = {}

    def fill(self, batch: Batch) -> None:
        """Fills in a batch."""
        rows = np.arange(len(batch.points))
        if self.problem.constraints:
            raw = self.constraint_values(self.problem.variables.flat_of(batch.points))
            batch.constraint_values = raw
            batch.violations = self.excess(raw, EQUALITY_TOLERANCE).sum(axis=1)
            rows = rows[batch.violations == 0]
        if self.memo is None:
            self._call_f(batch, rows)
            return
        flat = self.problem.variables.flat_of(batch.points)
        batch.values[rows], sources = self.memo.look_up(flat[rows])
        new = sources >= 0
        self._call_f(batch, rows[np.unique(sources[new])])
        batch.values[rows[new]] = batch.values[rows[sources[new]]]
        self.memo.add(flat, batch.values)

    def fitness(self, batch: Batch) -> np.ndarray:
        """Returns what the search lowers. It is never NaN."""
        values, dtype = self.problem.sign * batch.values, batch.points.dtype
        if dtype == values.dtype and not self.problem.constraints:
            return np.fmin(values, np.inf)
        with np.errstate(over="ignore"):
            values, violations = values.astype(dtype), batch.violations.astype(dtype)
        return ranked(values, violations) if self.problem.constraints else np.fmin(values, np.inf)

    def value(self, vector: np.ndarray, keys: np.ndarray | None) -> float:
        """Returns f at a point where it may be undefined, and then NaN."""
        batch = Batch(vector[None], keys, owners=["outside the steps"])
        self._best_calls.pop(batch.owners[0], None)
        try:
            self._call_f(batch, np.arange(1), timed=False)
        except (ArithmeticError, AssertionError, ValueError):
            return np.nan
        return float(batch.values[0])

    def alone(self, flat: np.ndarray, key: np.ndarray) -> tuple[Any, Any]:
        """Calls f at one flat point, outside any search. Returns its value and its aux.

        The value is a float32 if f computed it with JAX in 32-bit mode.
        """
        problem, point = self.problem, flat.copy()
        if problem.vectorized:
            point, key = point[None], key if problem.shares_key else key[None]
        value, aux = problem.split(self.call((key, point) if problem.noisy else point))
        number = np.ravel(numbers_in(problem, value, point.shape))[0]
        if holds_jax(value):
            number = number.astype(precision.users_own())
        return number, row_of(aux, 0, 1) if problem.vectorized else aux

    def known_aux(self, vector: np.ndarray) -> list[Any]:
        """Returns a list of f's auxiliary output at a best point, or an empty one."""
        flat_of, calls = self.problem.variables.flat_of, self._best_calls.values()
        same = [call for call in calls if np.array_equal(flat_of(call[1]), flat_of(vector))]
        return [aux for _, _, aux in sorted(same, key=lambda call: call[0])[:1]]

    def constraint_values(self, flat: np.ndarray) -> list[np.ndarray]:
        """Calls each constraint at flat points, and returns its values with a row a point."""
        return [call(flat).astype(np.float64) for call in self._constraints]

    def excess(self, constraint_values: list[np.ndarray], tolerance: float) -> np.ndarray:
        """Returns the violation of every constraint, a row a point."""
        pairs = zip(self.problem.constraints, constraint_values, strict=True)
        return np.concatenate([each.excess(values, tolerance) for each, values in pairs], axis=1)

    def margins(self, constraint_values: list[np.ndarray]) -> np.ndarray:
        """Returns the `Constraint.margins` of every constraint, a row a point."""
        pairs = zip(self.problem.constraints, constraint_values, strict=True)
        return np.concatenate([each.margins(values) for each, values in pairs], axis=1)

    def _call_f(self, batch: Batch, rows: np.ndarray, timed: bool = True) -> None:
        if not len(rows):
            return
        if self.problem.vectorized:
            self._call_on_rows(batch, rows)
            return
        if isinstance(self.call, Call):
            self.call = self.call.quickest()
        problem, deadline = self.problem, self.deadline if timed else None
        points = problem.variables.flat_of(batch.points.take(rows, axis=0))
        items = list(points if batch.keys is None else zip(batch.keys[rows], points, strict=True))
        if self._map is map:  # Unlike map, this lets a StopIteration from f be seen as an error.
            answers: Iterable[Any] = (self.call(item) for item in items)
        else:
            answers = self._map(self.call, items)
        values: list[float] = []
        try:
            for value in answers:
                if problem.has_aux or not isinstance(value, float):
                    value, aux = problem.split(value)
                    value = numbers_in(problem, value, points.shape[1:])
                    if problem.has_aux:
                        self._keep_aux(batch, rows[len(values)], value, aux)
                values.append(value)
                if deadline is not None and len(values) < len(rows):
                    deadline.check()
        finally:
            done = rows[: len(values)]
            batch.values[done], batch.called[done] = values[: len(done)], True
        if len(values) != len(rows):
            raise ValueError(
                f"workers must work as map does, but gave {len(values)} values for {len(rows)}"
            )

    def _call_on_rows(self, batch: Batch, rows: np.ndarray) -> None:
        problem, groups = self.problem, [rows]
        if problem.shares_key and batch.owners is not None:  # One call takes one key.
            owners = np.asarray(batch.owners)[rows]
            groups = [rows[owners == owner] for owner in np.unique(owners)]
        for rows in groups:
            item: Any = problem.variables.flat_of(batch.points.take(rows, axis=0))
            shape = item.shape
            if batch.keys is not None:
                item = batch.keys[rows[0] if problem.shares_key else rows], item
            value, aux = problem.split(self.call(item))
            batch.values[rows], batch.called[rows] = numbers_in(problem, value, shape), True
            for index, row in enumerate(rows if problem.has_aux else ()):
                self._keep_aux(batch, row, batch.values[row], row_of(aux, index, len(rows)))

    def _keep_aux(self, batch: Batch, row: int, value: float, aux: Any) -> None:
        owner = None if batch.owners is None else batch.owners[row]
        signed = np.fmin(self.problem.sign * value, np.inf).astype(batch.points.dtype)
        if owner not in self._best_calls or signed < self._best_calls[owner][0]:
            self._best_calls[owner] = signed, batch.points[row].copy(), _own_copy(aux)


def row_of(aux: Any, row: int, count: int) -> Any:
    """Returns one point's share of a vectorized f's auxiliary output."""
    if any(np.shape(leaf)[:1] != (count,) for leaf in jax.tree.leaves(aux)):
        raise ValueError(
            f"with vectorized=True, each leaf of f's aux needs a row for each of the {count} "
            f"points, but aux is {describe(aux)}"
        )
    return in_key_order(jax.tree.map(lambda leaf: leaf[row], aux), unsorted_key_order(aux))


def _own_copy(aux: Any) -> Any:
    """f may write into the same buffers on its next call."""
    try:
        return copy.deepcopy(aux)
    except Exception:  # An open file, say, which is best handed back as it is.
        return aux
