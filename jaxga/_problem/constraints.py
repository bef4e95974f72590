"""Reads constraints in any of their forms, and turns their values into margins."""

import reprlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxga import _checks
from jaxga._engine.ranking import Numbers, violations
from jaxga._kernels.xla import matmul
from jaxga._layout import Layout
from jaxga._plain import Labels, labels_of, refuse_units, shared_labels
from jaxga._problem.bounds import HasLimits
from jaxga._problem.values import constraint_values

ConstraintLike = Callable[..., object] | HasLimits | Mapping[str, object]
Constraints = ConstraintLike | Sequence[ConstraintLike] | None

# Sampling cannot hit an equality exactly, so it holds within this absolute distance.
EQUALITY_TOLERANCE = 1e-6


class Constraint(NamedTuple):
    """lower ≤ fun(x, *args) ≤ upper, or the same of `matrix` times the flat x."""

    fun: Callable[..., object] | None
    lower: np.ndarray
    upper: np.ndarray
    labels: Labels | None = None  # Of limits that came as a pandas Series.
    args: tuple[object, ...] = ()
    matrix: np.ndarray | None = None

    def read(self, returned: object, traced: np.dtype | None = None) -> Any:
        """Returns what `fun` gave as a new flat array."""
        if self.labels is not None:
            labels = tuple(returned) if isinstance(returned, Mapping) else labels_of(returned)
            if labels is not None and labels != self.labels:
                raise ValueError(
                    f"constraints: the limits are labelled {reprlib.repr(self.labels)}, but the "
                    f"values {reprlib.repr(labels)}: give them the same labels, in the same order"
                )
        return constraint_values(returned, traced=traced)

    def traced_values(self, flat: Array, x: PyTree[Array]) -> Array:
        """Returns the values at a traced point."""
        if self.fun is not None:
            return self.read(self.fun(x, *self.args), flat.dtype)
        return flat if self.matrix is None else matmul(jnp.asarray(self.matrix, flat.dtype), flat)

    def margins(self, values: Numbers, tolerance: float = EQUALITY_TOLERANCE) -> Numbers:
        """How far the values, along the last axis, lie beyond each of their finite limits."""
        xp, size = values.__array_namespace__(), values.shape[-1]
        if self.lower.size not in (1, size):
            raise ValueError(
                f"constraints: a function returned {size} values for {self.lower.size} pairs of "
                "limits: return one value for each"
            )
        if self.lower is OWN_LIMITS.lower:
            return values
        slack = np.where(self.lower == self.upper, tolerance, 0)
        lower, upper = (
            np.broadcast_to(limit, size)
            .astype(values.dtype)
            .reshape((1,) * (values.ndim - 1) + (-1,))
            for limit in (self.lower - slack, self.upper + slack)
        )
        with np.errstate(invalid="ignore"):
            sides = xp.concat([lower - values, values - upper], axis=-1)
        return sides[..., np.flatnonzero(np.isfinite([lower, upper]))]

    def largest_violation(self, values: np.ndarray) -> float:
        """Of one point's values, with no tolerance for an equality."""
        return float(violations(self.margins(values, 0)).max(initial=0))


# The limits of a plain function's values, and of those that a `Constrained` f returns.
OWN_LIMITS = Constraint(None, np.array([-np.inf]), np.array([0.0]))


def read_constraints(
    constraints: Constraints, dim: int, layout: Layout | None
) -> tuple[Constraint, ...]:
    """Accepts one constraint or a sequence, each a function or in one of SciPy's forms."""
    if constraints is None:
        return ()
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    read = tuple(_read_one(constraint, dim) for constraint in listed)
    has_columns = any(constraint.fun is None for constraint in read)
    if has_columns and layout is not None and (layout.option_counts or layout.orders):
        raise ValueError(
            "constraints: a LinearConstraint or Bounds has no column for a choice or an order: "
            "pass a function of x"
        )
    if has_columns and layout is not None and layout.key_order is not None:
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
        return OWN_LIMITS._replace(fun=given)
    raise TypeError(
        "constraints must be functions whose values are to be ≤ 0, or SciPy's constraint objects "
        f"or dicts, got {reprlib.repr(given)}"
    )


def _limits(lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray, Labels | None]:
    refuse_units("a constraint's lb", lower)
    refuse_units("a constraint's ub", upper)
    labels = shared_labels({"a constraint's lb": lower, "its ub": upper})
    low, high = np.broadcast_arrays(np.array(lower, float), np.array(upper, float))
    if not (low <= high).all():
        raise ValueError(f"constraints: lb must be at most ub, got lb={lower} and ub={upper}")
    return low.ravel(), high.ravel(), labels
