"""Calls the user's Python functions on a batch of points, and checks what they return."""

import dataclasses
import reprlib
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxga._minimize.arguments.bounds import Layout
from jaxga._minimize.arguments.constraints import EQUALITY_TOLERANCE, check_values, ranked
from jaxga._minimize.arguments.problem import Problem

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class Batch:
    """Points, and what is known of them so far. An interrupted batch keeps its values."""

    def __init__(self, points: np.ndarray, keys: np.ndarray | None) -> None:
        self.points, self.keys = points, keys
        self.values = np.full(len(points), np.nan)
        self.called = np.zeros(len(points), bool)
        self.violations = np.zeros(len(points))
        self.constraint_values: list[np.ndarray] = []  # For each constraint, a row a point.


@dataclasses.dataclass(frozen=True)
class _Call:
    """f as a function of one argument, which can be sent to another process."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    layout: Layout | None
    noisy: bool
    summed_after: int | None  # For separable terms, the leading axes that are not summed.

    def __call__(self, item: Any) -> Any:
        keys: tuple[Any, ...] = ()
        x = item
        if self.noisy:
            keys, x = (jax.random.wrap_key_data(item[0], impl="threefry2x32"),), item[1]
        x = x if self.layout is None else self.layout.unflatten(x)
        value = self.function(*keys, x, *self.args)
        if self.summed_after is None:
            return value
        terms = map(np.asarray, jax.tree.leaves(value))
        return sum(term.sum(tuple(range(self.summed_after, term.ndim))) for term in terms)


class Evaluator:
    """Evaluates the constraints here, and f at the feasible points through `mapper`."""

    def __init__(self, problem: Problem, mapper: Map = map) -> None:
        self.problem, self._map = problem, mapper
        layout = None if problem.layout.flat else problem.layout
        self._call: Callable[[Any], Any] = problem.function
        if problem.args or layout or problem.noisy or problem.separable:
            summed_after = int(problem.vectorized) if problem.separable else None
            self._call = _Call(problem.function, problem.args, layout, problem.noisy, summed_after)

    def fill(self, batch: Batch) -> None:
        """Fills in a batch."""
        rows = np.arange(len(batch.points))
        if self.problem.constraints:
            batch.constraint_values = self.constraint_values(batch.points)
            batch.violations = self._excess(batch.constraint_values, EQUALITY_TOLERANCE).sum(axis=1)
            rows = rows[batch.violations == 0]
        if len(rows):
            self._call_f(batch, rows)

    def fitness(self, batch: Batch) -> np.ndarray:
        """Returns what the search lowers. It is never NaN."""
        values, dtype = self.problem.sign * batch.values, batch.points.dtype
        if dtype == values.dtype and not self.problem.constraints:
            return np.fmin(values, np.inf)
        with np.errstate(over="ignore"):
            values, violations = values.astype(dtype), batch.violations.astype(dtype)
        return ranked(values, violations) if self.problem.constraints else np.fmin(values, np.inf)

    def value(self, x: np.ndarray, keys: np.ndarray | None) -> float:
        """Returns f at a point where it may be undefined, and then NaN."""
        batch = Batch(x[None], keys)
        try:
            self._call_f(batch, np.arange(1))
        except (ArithmeticError, AssertionError, ValueError):
            return np.nan
        return float(batch.values[0])

    def excess(self, points: np.ndarray, tolerance: float) -> np.ndarray:
        """Returns the violation of every constraint, a row a point."""
        return self._excess(self.constraint_values(points), tolerance)

    def margins(self, constraint_values: list[np.ndarray]) -> np.ndarray:
        """Returns the `Constraint.margins` of every constraint, a row a point."""
        pairs = zip(self.problem.constraints, constraint_values, strict=True)
        return np.concatenate([each.margins(values) for each, values in pairs], axis=1)

    def constraint_values(self, points: np.ndarray) -> list[np.ndarray]:
        """Calls each constraint, and returns its values with a row a point."""
        layout, columns = self.problem.layout, []
        for constraint in self.problem.constraints:
            values = points.astype(np.float64)  # A copy, which the function is free to change.
            if constraint.fun is not None:
                xs = values if layout.flat else map(layout.unflatten, values)
                values = np.array([constraint.fun(x, *constraint.args) for x in xs])
                check_values(values)
            elif constraint.matrix is not None:  # Row by row, to round as the user's A @ x does.
                values = np.array([constraint.matrix @ x for x in values])
            columns.append(values.astype(np.float64).reshape(len(points), -1))
        return columns

    def _excess(self, constraint_values: list[np.ndarray], tolerance: float) -> np.ndarray:
        pairs = zip(self.problem.constraints, constraint_values, strict=True)
        return np.concatenate([each.excess(values, tolerance) for each, values in pairs], axis=1)

    def _call_f(self, batch: Batch, rows: np.ndarray) -> None:
        points = batch.points.take(rows, axis=0).astype(np.float64, copy=False)
        keys = None if batch.keys is None else batch.keys[rows]
        if self.problem.vectorized:
            answer = self._call(points if keys is None else (keys, points))
            batch.values[rows], batch.called[rows] = _one_a_row(answer, points.shape), True
            return
        items = list(points if keys is None else zip(keys, points, strict=True))
        if self._map is map:  # Unlike map, this lets a StopIteration from f be seen as an error.
            answers: Iterable[Any] = (self._call(item) for item in items)
        else:
            answers = self._map(self._call, items)
        values: list[float] = []
        try:
            for value in answers:
                values.append(value if isinstance(value, float) else _one_number(value))
        finally:
            done = rows[: len(values)]
            batch.values[done], batch.called[done] = values[: len(done)], True
        if len(values) != len(rows):
            raise ValueError(
                f"workers must work as map does, but gave {len(values)} values for {len(rows)}"
            )


def _real(value: Any) -> np.ndarray:
    if value is None:
        raise TypeError("f returned None, but must return one number: is a `return` missing?")
    if np.ma.is_masked(value):
        return np.ma.filled(value.astype(float), np.nan)
    array = np.asarray(value)
    if array.dtype.kind == "c":
        raise TypeError("f returned a complex number: return its real part or its modulus")
    numeric = array.dtype.kind not in "OUS" or all(
        hasattr(item, "__float__") and not isinstance(item, str | bytes) for item in array.flat
    )
    if not numeric:
        raise TypeError(
            f"f must return a number, but returned {reprlib.repr(value)}; and a map given as "
            "workers must return values, not futures"
        )
    return array.astype(np.float64)


def _one_number(value: Any) -> float:
    array = _real(value)
    if array.size != 1:
        raise ValueError(
            f"f must return one number, shape (), for a point, but returned shape {array.shape}: "
            "reduce it, with np.sum for example"
        )
    return array.item()


def _one_a_row(answer: Any, given: tuple[int, ...]) -> np.ndarray:
    array, count = _real(answer), given[0]
    if array.size != count or count not in (1, *array.shape):
        raise ValueError(
            f"with vectorized=True, f gets one point a row, shape {given}, and must return shape "
            f"{(count,)}, but returned shape {array.shape}: reduce over the last axis"
        )
    return array.ravel()
