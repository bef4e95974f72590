"""Reads constraints, and folds feasibility and f into the one number that algorithms rank."""

import reprlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxga import _checks
from jaxga._layout import Layout
from jaxga._problem.bounds import HasLimits

ConstraintLike = Callable[..., object] | HasLimits | Mapping[str, object]

# Sampling cannot hit an equality exactly, so it holds within this absolute distance.
EQUALITY_TOLERANCE = 1e-6

# An infeasible point's fitness lies in the 16 binades above a floor. Its bits there are those of
# its violation, less the last few, so the order is kept at every scale and nothing overflows.
_FLOORS: dict[int, Any] = {4: np.float32(2.0**100), 8: np.float64(2.0**997)}
_DROPPED_BITS = {4: 4, 8: 7}


class Constraint(NamedTuple):
    """lower ≤ fun(x, *args) ≤ upper, or the same of `matrix` times the flat x."""

    fun: Callable[..., Any] | None
    lower: np.ndarray
    upper: np.ndarray
    args: tuple[Any, ...] = ()
    matrix: np.ndarray | None = None

    def check_size(self, size: int) -> None:
        """Refuses a number of values that the limits do not fit."""
        if self.lower.size not in (1, size):
            raise ValueError(
                f"constraints: a function returned {size} values for {self.lower.size} pairs of "
                "limits: return one value for each"
            )

    def excess(self, values: Any, tolerance: float) -> Any:
        """How far each value, along the last axis, lies outside its limits. NaN is infinite."""
        xp, (lower, upper) = values.__array_namespace__(), self._limits_for(values, tolerance)
        with np.errstate(invalid="ignore"):
            above = xp.where(values > upper, values - upper, 0)
            outside = xp.where(values < lower, lower - values, above)
        return xp.where(xp.isnan(values), xp.inf, outside)

    def margins(self, values: Any) -> Any:
        """How far the values lie beyond each of their finite limits; negative inside them."""
        xp, (lower, upper) = (
            values.__array_namespace__(),
            self._limits_for(values, EQUALITY_TOLERANCE),
        )
        finite = [
            np.broadcast_to(np.isfinite(each.ravel()), values.shape[-1]) for each in (lower, upper)
        ]
        with np.errstate(invalid="ignore"):
            sides = xp.concat([lower - values, values - upper], axis=-1)
        return sides[..., np.flatnonzero(finite)]

    def _limits_for(self, values: Any, tolerance: float) -> list[np.ndarray]:
        self.check_size(values.shape[-1])
        slack = np.where(self.lower == self.upper, tolerance, 0)
        return [
            limit.astype(values.dtype).reshape((1,) * (values.ndim - 1) + (-1,))
            for limit in (self.lower - slack, self.upper + slack)
        ]


def read_constraints(constraints: Any, layout: Layout) -> tuple[Constraint, ...]:
    """Accepts one constraint or a sequence, each a function or in one of SciPy's forms."""
    if constraints is None:
        return ()
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    read = tuple(_read_one(constraint, layout.size) for constraint in listed)
    if layout.key_order is not None and any(constraint.fun is None for constraint in read):
        names = ", ".join(map(layout.name, range(min(layout.size, 6))))
        _checks.warn(
            "constraints: the columns of a LinearConstraint or Bounds follow the sorted keys "
            f"({names}{', ...' * (layout.size > 6)}), not the order in which the bounds list them. "
            "Sort the keys of the bounds, or pass a function of x"
        )
    return read


def _read_one(given: Any, dim: int) -> Constraint:
    if hasattr(given, "lb") and hasattr(given, "ub"):
        limits = _limits(given.lb, given.ub)
        if hasattr(given, "fun"):
            return Constraint(given.fun, *limits)
        if not hasattr(given, "A"):
            return Constraint(None, *limits)
        matrix = np.atleast_2d(given.A.toarray() if hasattr(given.A, "toarray") else given.A)
        if matrix.shape[1] != dim:
            raise ValueError(
                f"constraints: A has shape {matrix.shape}, but needs a column for each of the "
                f"{dim} variables"
            )
        return Constraint(None, *limits, matrix=np.asarray(matrix, float))
    kind = str(given.get("type")).lower() if isinstance(given, Mapping) else None
    if kind in ("eq", "ineq") and "fun" in given:
        limits = _limits(0, 0 if kind == "eq" else np.inf)
        return Constraint(given["fun"], *limits, args=tuple(given.get("args", ())))
    if callable(given):
        return Constraint(given, *_limits(-np.inf, 0))
    raise TypeError(
        "constraints must be functions whose values are to be ≤ 0, or SciPy's constraint objects "
        f"or dicts, got {reprlib.repr(given)}"
    )


def _limits(lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.broadcast_arrays(np.asarray(lower, float), np.asarray(upper, float))
    if not (low <= high).all():
        raise ValueError(f"constraints: lb must be at most ub, got lb={lower} and ub={upper}")
    return low.ravel(), high.ravel()


def check_values(values: Any) -> None:
    """Refuses what a constraint function returned, unless it is real numbers."""
    if values is None or np.dtype(values.dtype).kind in "bcOUS":
        raise TypeError(
            "constraints must return real numbers that are to be ≤ 0, not a bool or None: for "
            f"a ≤ b, return a - b (got {values!r})"
        )


def ranked(values: Any, violation: Any) -> Any:
    """Returns the fitness: f where feasible, and above any such value in order of violation."""
    xp, size = values.__array_namespace__(), values.dtype.itemsize
    floor, integer = _FLOORS[size], np.dtype(f"int{8 * size}")
    if xp is not np:
        violation = jax.lax.stop_gradient(violation)
    bits = xp.abs(violation).view(integer) >> _DROPPED_BITS[size]
    infeasible = (bits + floor.view(integer)).view(values.dtype)
    feasible = xp.where(values < xp.inf, xp.minimum(values, floor / 2), xp.inf)
    return xp.where(violation > 0, infeasible, feasible)


def is_infeasible(fitness: np.ndarray) -> np.ndarray:
    """Marks the results of `ranked` that stand for a violation."""
    return (fitness >= _FLOORS[fitness.dtype.itemsize]) & (fitness < np.inf)


def is_capped(fitness: np.ndarray) -> np.ndarray:
    """Marks the results of `ranked` that do not tell f."""
    return (fitness >= _FLOORS[fitness.dtype.itemsize] / 2) & (fitness < np.inf)
