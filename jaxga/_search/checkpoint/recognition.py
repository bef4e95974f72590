"""Tells whether a stored search had this f and these constraints, by calling them again.

A difference is excused only by rounding at the point where it is seen, or by noise.
"""

from collections.abc import Callable
from functools import cached_property, partial

import jax
import numpy as np
from jax import Array

from jaxga._engine.job import Trial
from jaxga._engine.ranking import is_capped, violation_in, violations
from jaxga._evaluate import agreement
from jaxga._evaluate.calls import ConstraintCall
from jaxga._evaluate.host import CHECK_KEY, Evaluation, Evaluator
from jaxga._evaluate.traced import TracedProblem
from jaxga._objective import noise_keys
from jaxga._problem import precision
from jaxga._stored.fields import Fields, under
from jaxga.algorithms.fronts.archive import ArchivedSearch
from jaxga.spaces import Space

_FIXED_POINTS = 4
_CALLS_TO_SEE_NOISE = 4
# Of the remembered points of a grid, a tenth are called again, within these limits.
_FEWEST_RECALLED, _MOST_RECALLED = 8, 64
_SINGLE, _DOUBLE = (float(np.finfo(kind).eps) for kind in (np.float32, np.float64))

Measure = Callable[[np.ndarray], np.ndarray]  # Of a flat point.


class Evidence:
    """What a checkpoint records of a problem, and the check of such a record.

    Attributes:
        at_best: The user's own calls at the stored best point, if the check has made them.
    """

    def __init__(self, space: Space, evaluator: Evaluator, traced: TracedProblem | None) -> None:
        self._space, self._evaluator, self._traced = space, evaluator, traced
        self._problem = evaluator.problem
        self.at_best: Evaluation | None = None

    def record(self, trials: Trial) -> Fields:
        """Returns the arrays to store. It makes no call of a host's f, which may be costly."""
        arrays = {"witness": self._compiled_values}
        for index, constraint in enumerate(self._problem.constraints):
            arrays[f"constraints/{index}/limits"] = np.stack([constraint.lower, constraint.upper])
        try:
            at_best = self._evaluator.constraint_values(self._best_point(trials)[None])
            for index, parts in enumerate(zip(at_best, self._at_fixed_points, strict=True)):
                arrays[f"constraints/{index}/values"] = np.concatenate(parts)
        except Exception:  # The search reports a constraint that fails, and is saved first.
            pass
        return arrays

    def objection(self, trials: Trial, arrays: Fields, was_compiled: bool) -> str | None:
        """Says what differs in the stored problem, if anything does."""
        if not trials.state.nit.any():
            return None
        if self._problem.constraints and not self._same_constraints(trials, arrays, was_compiled):
            return "a constraint gives other values, or has other limits"
        same = self._same_compiled_values(arrays.get("witness", np.zeros(0)))
        if same and not self._problem.noisy:
            same = self._same_best(trials, was_compiled) and self._same_grid(under(arrays, "memo"))
            same = same and self._same_front(trials, was_compiled)
        return None if same else "f or a constraint gives other values"

    def _same_compiled_values(self, stored: np.ndarray) -> bool:
        if not stored.size or stored.shape != self._compiled_values.shape:  # Another route.
            return True
        eps = max(np.finfo(each.dtype).eps for each in (stored, self._compiled_values))
        return np.allclose(self._compiled_values, stored, eps**0.5, 0, True)

    def _same_best(self, trials: Trial, was_compiled: bool) -> bool:
        problem, state, traced = self._problem, trials.state, self._traced
        best, point = state.best_fitness.argmin(), self._best_point(trials)
        fitness = np.asarray(state.best_fitness[best])
        score = state.best_score if problem.form.constrained and not was_compiled else None
        f_was_called = score is not None and not np.isnan(np.asarray(score.values)[best]).any()
        if problem.constraints and is_capped(fitness) and not f_was_called:
            return True
        stored = np.array([problem.values(fitness)])
        if state.best_score is not None and problem.form.constrained:
            values, margins = (np.ravel(np.asarray(each)[best]) for each in state.best_score[:2])
            stored = np.append(problem.sign * values, margins)

        def like_stored(numbers: np.ndarray) -> np.ndarray:
            if len(numbers) == len(stored) > 1:
                return numbers
            value = problem.values(np.array(np.inf)) if np.isnan(numbers[0]) else numbers[0]
            return np.append(value, stored[1:])  # Only the first can be compared.

        eps = float(np.finfo(self._space.dtype).eps)
        if traced is not None:
            now, eps = (
                like_stored(traced.at(point, CHECK_KEY)),
                max(eps, np.finfo(traced.dtype).eps),
            )
            eps = eps if was_compiled else agreement.coarsest_rounding(traced)
            return _close(now, stored, eps) or _close(
                now, stored, eps, np.resize(agreement.rounding_at(traced, point, eps), len(now))
            )

        self.at_best = first = self._evaluator.at(point)
        unused = [first]

        def own(flat: np.ndarray) -> np.ndarray:
            evaluation = unused.pop() if unused else self._evaluator.at(flat)
            return like_stored(agreement.numbers_in(problem, evaluation))

        by_jax = was_compiled or getattr(first.answer, "from_jax", False)
        in_single = by_jax and precision.users_own() == precision.SINGLE
        return self._agrees(own, point, stored, _SINGLE if in_single else eps)

    def _same_front(self, trials: Trial, was_compiled: bool) -> bool:
        """The best point tells only of the first objective, so one of a front is called too."""
        problem, traced, search = self._problem, self._traced, trials.state.search
        if not isinstance(search, ArchivedSearch) or not search.archive.count[0]:
            return True
        row, signs = search.archive.count[0] - 1, np.asarray(problem.sign)
        point = problem.variables.flat_of(np.asarray(search.archive.points[0, row]))
        stored = signs * np.asarray(search.archive.values[0, row])
        if traced is None:
            eps = _SINGLE if was_compiled else float(np.finfo(self._space.dtype).eps)
            return self._agrees(self._own_values, point, stored, eps)
        eps = agreement.coarsest_rounding(traced)
        rounding = agreement.rounding_at(traced, point, eps)[: len(signs)]
        return _close(traced.at(point, CHECK_KEY)[: len(signs)], stored, eps, rounding)

    def _same_grid(self, memo: Fields) -> bool:
        """Remembered values are never called again, so more than the best of them must be right."""
        if not memo:
            return True
        points, values = memo["points"], memo["values"].reshape(len(memo["points"]), -1)
        rows = np.flatnonzero(~np.isnan(values).any(axis=1))
        if "constraint_values" in memo:
            values = np.hstack([values, memo["constraint_values"]])
        count = min(len(rows), int(np.clip(len(rows) // 10, _FEWEST_RECALLED, _MOST_RECALLED)))
        # Each next point is the farthest from those before, so that no large region is missed.
        shares = points[rows] / np.maximum(np.ptp(points, axis=0), np.finfo(float).tiny)
        distance = np.linalg.norm(shares - shares[:1], axis=1)
        for _ in range(count):
            row = distance.argmax()
            if not self._agrees(self._own_answer, points[rows[row]], values[rows[row]], _DOUBLE):
                return False
            distance = np.minimum(distance, np.linalg.norm(shares - shares[row], axis=1))
            distance[row] = -1
        return True

    def _own_answer(self, flat: np.ndarray) -> np.ndarray:
        """All that the memo keeps of a call: f's values, and any constraint values of its own."""
        own = self._evaluator.at(flat)
        values = agreement.numbers_in(self._problem, own)[: self._problem.form.objectives or 1]
        return np.hstack([values, *own.constraint_values[len(self._problem.constraints) :]])

    def _own_values(self, flat: np.ndarray) -> np.ndarray:
        numbers = agreement.numbers_in(self._problem, self._evaluator.at(flat))
        return numbers[: self._problem.form.objectives or 1]

    def _same_constraints(self, trials: Trial, arrays: Fields, was_compiled: bool) -> bool:
        pairs = zip(self._problem.constraints, self._evaluator.constraints, strict=True)
        points = [self._best_point(trials), *self._fixed_points]
        for index, (constraint, call) in enumerate(pairs):
            stored = under(arrays, f"constraints/{index}")
            if "values" not in stored:
                return self._same_violation(trials, was_compiled)
            if not np.array_equal(stored["limits"], [constraint.lower, constraint.upper]):
                return False
            with np.errstate(over="ignore"):
                narrow = stored["values"].astype(np.float32)
            in_single = np.array_equal(narrow, stored["values"], True) and (narrow % 1).any()
            eps = _SINGLE if in_single else _DOUBLE
            for point, values in zip(points, stored["values"], strict=True):
                if not self._agrees(partial(_in_shape, call, values.shape), point, values, eps):
                    return False
        return True

    def _same_violation(self, trials: Trial, was_compiled: bool) -> bool:
        """For a file without raw values: its best fitness still tells the sum of the violations."""
        stored = violation_in(np.asarray(trials.state.best_fitness.min()))

        def total(flat: np.ndarray) -> np.ndarray:
            values = self._evaluator.constraint_values(flat[None])
            margins = self._problem.margins(
                values + [np.zeros((1, 1))] * self._problem.form.constrained
            )
            worst = margins.max(initial=-np.inf)
            return np.array([violations(margins).sum() if stored else worst])

        point = self._best_point(trials)
        holds = not stored and total(point)[0] <= 0
        eps = _SINGLE if was_compiled or stored else float(np.finfo(self._space.dtype).eps)
        return holds or self._agrees(total, point, np.array([stored]), eps)

    def _agrees(self, measure: Measure, point: np.ndarray, stored: np.ndarray, eps: float) -> bool:
        """Says whether a measurement gives the stored values, or is too noisy to tell."""
        now = measure(point)
        if now.shape != stored.shape or _close(now, stored, eps):
            return now.shape == stored.shape
        again = (measure(point) for _ in range(_CALLS_TO_SEE_NOISE - 1))
        if any(not np.array_equal(values, now, equal_nan=True) for values in again):
            return True
        # Another machine may round otherwise. What a few roundings of x do shows how much, even
        # where large terms cancel. The median passes over a jump of f.
        variables = self._problem.variables
        towards = np.sign(variables.scattered(1)[0] - point) * (variables.step == 0)
        if not towards.any():
            return False
        nearby = (point + n * eps * abs(point) * towards for n in (8, 24, 40, 56))
        try:
            values = [measure(np.clip(flat, variables.first, variables.last)) for flat in nearby]
        except Exception:  # Such a point may be just infeasible.
            return False
        with np.errstate(invalid="ignore"):
            return _close(now, stored, eps, np.median(abs(np.diff(values, axis=0)), axis=0))

    def _best_point(self, trials: Trial) -> np.ndarray:
        best = trials.state.best_x[trials.state.best_fitness.argmin()]
        return self._problem.variables.flat_of(np.asarray(best))

    @cached_property
    def _fixed_points(self) -> np.ndarray:
        space = self._space
        # Multiples of an irrational number: scattered points that no library's update will move.
        shares = np.arange(1, _FIXED_POINTS * space.dim + 1).reshape(-1, space.dim) * 2**0.5 % 1
        lower, upper = np.asarray(space.lower), np.asarray(space.upper)
        with precision.scope(space.dtype):
            vectors = _decode(space, (lower + shares * (upper - lower)).astype(space.dtype))
        return self._problem.variables.flat_of(np.asarray(vectors))

    @cached_property
    def _at_fixed_points(self) -> list[np.ndarray]:
        return (
            self._evaluator.constraint_values(self._fixed_points)
            if self._problem.constraints
            else []
        )

    @cached_property
    def _compiled_values(self) -> np.ndarray:
        """A row of f at the fixed points, and one of the total violations. The host has none."""
        if (traced := self._traced) is None:
            return np.zeros(0)
        keys = (
            _noise_words(self._problem.form.shared) if traced.noisy else [CHECK_KEY] * _FIXED_POINTS
        )
        numbers = np.array(list(map(traced.at, self._fixed_points, keys)))
        rows = [numbers[:, 0]]
        if self._problem.limits:
            rows.append(violations(numbers[:, self._problem.form.objectives or 1 :]).sum(axis=1))
        return np.array(rows, traced.dtype)


def _close(
    now: np.ndarray, stored: np.ndarray, eps: float, rounding: np.ndarray | float = 0
) -> bool:
    return np.allclose(
        now, stored, agreement.ROUNDINGS * eps, np.nan_to_num(rounding, posinf=0), True
    )


def _in_shape(call: ConstraintCall, shape: tuple[int, ...], flat: np.ndarray) -> np.ndarray:
    values = call(flat)
    return np.resize(values, shape) if values.size == 1 and not np.isfinite(values[0]) else values


def _noise_words(shared: bool) -> np.ndarray:
    keys = noise_keys(np.zeros(2, np.uint32), _FIXED_POINTS, shared)  # type: ignore[arg-type]
    return np.broadcast_to(jax.random.key_data(keys), (_FIXED_POINTS, 2))


@jax.jit
def _decode(space: Space, genes: Array) -> Array:
    return space.decode(genes)
