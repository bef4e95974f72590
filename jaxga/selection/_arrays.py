"""Checks of what goes into a selection or survival rule, and of what comes out of a user's."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._engine.ranking import feasible_first, is_infeasible, nan_last, violation_in


def as_fitness(name: str, values: Any) -> Array:
    """Returns one float a candidate, with NaN as +inf."""
    fitness = jnp.asarray(values)
    if fitness.ndim != 1 or not len(fitness):
        raise ValueError(f"{name} must hold one value a candidate, got shape {fitness.shape}")
    return nan_last(
        fitness if jnp.issubdtype(fitness.dtype, jnp.floating) else fitness.astype(float)
    )


def values_or_violations(fitness: Array) -> Array:
    """Returns what may be subtracted: f, and +inf where infeasible; or, if all are, violations."""
    infeasible = is_infeasible(fitness)
    # No violation gives so high a fitness, so one that does is a huge value of f, as are the rest.
    highest = feasible_first(*np.array([[0], [np.inf]], fitness.dtype))[0]
    unconstrained = jnp.any(infeasible & (fitness > highest))
    others = jnp.where(is_infeasible(fitness.min()), violation_in(fitness), jnp.inf)
    return jnp.where(infeasible & ~unconstrained, others, fitness)


def check_indices(rule: str, values: Any, count: int) -> Array:
    """Returns what a rule returned, once sure that it is `count` integers."""
    indices = np.asarray(None) if values is None else jnp.asarray(values)
    if indices.dtype.kind not in "iu":
        raise TypeError(f"a {rule} must return integer indices, but returned {indices.dtype}")
    if indices.shape != (count,):
        raise ValueError(
            f"a {rule} must return {count} indices, shape {(count,)}, but returned {indices.shape}"
        )
    return jnp.asarray(indices)


def as_indices(rule: str, values: Any, count: int, size: int) -> Array:
    """Returns `count` indices below `size`. Negative ones count from the end; large ones clamp."""
    return jnp.arange(size, dtype=np.int32)[check_indices(rule, values, count)]
