"""Tells whether a stored search had this f and these constraints, by calling them again."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from jaxga._engine.job import Trial
from jaxga._evaluate.calls import ConstraintCall
from jaxga._problem import precision
from jaxga._problem.constraints import (
    EQUALITY_TOLERANCE,
    Constraint,
    is_capped,
    is_infeasible,
    ranked,
)
from jaxga._problem.problem import Problem
from jaxga._search.driver import Driver
from jaxga._stored.fields import Fields

_FIXED_POINTS = 4
_CALLS_TO_SEE_NOISE = 4
# Two values are the same within this share of their size, plus some roundings of a typical value:
# near an optimum or a constraint's edge, large terms cancel and leave only their rounding.
_RELATIVE = 1e-6
_ROUNDINGS = 16


class Evidence:
    """What a checkpoint records of a problem, and the check of such a record."""

    def __init__(self, driver: Driver, problem: Problem) -> None:
        self._driver, self._problem = driver, problem
        self._dtype = driver.job.algo.space.dtype
        self._witness = driver.witness()  # Compiled f at fixed points. The host has none.

    def record(self, trials: Trial) -> Fields:
        """Returns the arrays to store. It makes no call of f, which may be costly."""
        arrays = {"witness": self._witness}
        for index, constraint in enumerate(self._problem.constraints):
            name = f"constraints/{index}"
            arrays[f"{name}/limits"] = np.stack([constraint.lower, constraint.upper])
            try:
                at_best = self._values(constraint, _best_point(trials)[None])
                arrays[f"{name}/values"] = np.concatenate([at_best, self._at_fixed_points[index]])
            except Exception:  # The search reports a constraint that fails, and is saved first.
                continue
        return arrays

    def objection(self, trials: Trial, arrays: Fields, exact: bool) -> str | None:
        """Says what differs in the stored problem, if anything does.

        Args:
            trials, arrays: What the file holds.
            exact: Whether f runs on the host both then and now, and so rounds as it did.
        """
        if not trials.state.nit.any():
            return None
        if self._problem.constraints and not self._same_constraints(trials, arrays):
            return "a constraint gives other values, or has other limits"
        stored = arrays.get("witness", np.zeros(0))
        if not self._same_witness(stored) or not self._same_best_value(trials, stored, exact):
            return "f or a constraint gives other values"
        return None

    def _same_witness(self, stored: np.ndarray) -> bool:
        if stored.shape != self._witness.shape:  # The route has changed.
            return True
        tolerance = max(np.finfo(each.dtype).eps for each in (stored, self._witness)) ** 0.5
        return np.allclose(self._witness, stored, tolerance, 0, True)

    def _same_best_value(self, trials: Trial, witness: np.ndarray, exact: bool) -> bool:
        problem, best = self._problem, trials.state.best_fitness.argmin()
        fitness = np.asarray(trials.state.best_fitness[best])
        if problem.noisy or (problem.constraints and is_capped(fitness)):
            return True
        course = problem.values(np.asarray(trials.history.fun[best]))
        samples = np.concatenate([course, *witness[:1], *self._witness[:1]])
        typical = np.abs(samples[np.isfinite(samples)]).max(initial=0)
        rounding = _ROUNDINGS * np.finfo(self._dtype if exact else np.float32).eps * typical

        def fitness_now() -> np.ndarray:
            return np.fmin(problem.sign * self._driver.value(_best_point(trials))[0], np.inf)

        return _agrees(fitness_now, fitness, rounding)

    def _same_constraints(self, trials: Trial, arrays: Fields) -> bool:
        constraints = self._problem.constraints
        if any(f"constraints/{index}/values" not in arrays for index in range(len(constraints))):
            return self._same_violation(trials)
        points = np.concatenate([_best_point(trials)[None], self._fixed_points])
        for index, each in enumerate(constraints):
            limits, stored = (arrays[f"constraints/{index}/{key}"] for key in ("limits", "values"))
            if not np.array_equal(limits, [each.lower, each.upper]) or not _agrees(
                partial(self._values, each, points), stored, self._rounding(stored[1:])
            ):
                return False
        return True

    def _same_violation(self, trials: Trial) -> bool:
        """For a file without raw values: its best fitness still tells the sum of the violations."""
        fitness = np.asarray(trials.state.best_fitness.min())
        sums = set()
        for _ in range(_CALLS_TO_SEE_NOISE):
            total = slack = 0.0
            for each, typical in zip(self._problem.constraints, self._at_fixed_points, strict=True):
                values = self._values(each, _best_point(trials)[None]).astype(np.float64)
                total += each.excess(values, EQUALITY_TOLERANCE).sum()
                slack += self._rounding(typical).sum()
            sums.add(total)
        if len(sums) > 1:
            return True
        if not is_infeasible(fitness):
            return total <= slack
        ends = np.array([total * 0.999 - slack, total * 1.001 + slack], self._dtype)
        least, most = ranked(np.zeros_like(ends), ends)
        return bool(least <= fitness <= most)

    def _rounding(self, typical: np.ndarray) -> np.ndarray:
        """How far rounding may move each of a constraint's values, given rows of typical ones."""
        eps = max(np.finfo(typical.dtype).eps, np.finfo(self._dtype).eps)
        return _ROUNDINGS * eps * np.median(np.nan_to_num(np.abs(typical), posinf=0), axis=0)

    @cached_property
    def _fixed_points(self) -> np.ndarray:
        space = self._driver.job.algo.space
        # Multiples of an irrational number: scattered points that no library's update will move.
        shares = np.arange(1, _FIXED_POINTS * space.dim + 1).reshape(-1, space.dim) * 2**0.5 % 1
        lower, upper = np.asarray(space.lower), np.asarray(space.upper)
        with precision.scope(self._dtype):
            return np.asarray(
                _decode(space, (lower + shares * (upper - lower)).astype(self._dtype))
            )

    @cached_property
    def _at_fixed_points(self) -> list[np.ndarray]:
        return [self._values(each, self._fixed_points) for each in self._problem.constraints]

    def _values(self, constraint: Constraint, points: np.ndarray) -> np.ndarray:
        """A constraint's raw values, a row a point. They are the same on either route."""
        variables = self._problem.variables
        values = ConstraintCall(constraint, variables.layout)(variables.flat_of(points))
        return values if values.dtype == np.float32 else values.astype(np.float64)


def _agrees(measure: Callable[[], np.ndarray], stored: np.ndarray, rounding: Any) -> bool:
    """Says whether a measurement gives the stored values, or is too noisy to tell."""
    first = measure()
    if first.shape != stored.shape:
        return False
    if np.isclose(first, stored, _RELATIVE, rounding, equal_nan=True).all():
        return True
    again = (measure() for _ in range(_CALLS_TO_SEE_NOISE - 1))
    return any(not np.array_equal(values, first, equal_nan=True) for values in again)


def _best_point(trials: Trial) -> np.ndarray:
    return np.array(trials.state.best_x[trials.state.best_fitness.argmin()])


@jax.jit
def _decode(space: Any, genes: jax.Array) -> jax.Array:
    return space.decode(genes)
