"""Gathers told points until there are enough to rank, however few each batch brings."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._engine.ranking import is_capped
from jaxga._kernels.xla import put_rows
from jaxga.spaces import Space

_MOST_COMPARED = 256


def is_value(fitness: Array) -> Array:
    """Marks the fitness that is a finite value of f at a feasible point."""
    return jnp.isfinite(fitness) & ~is_capped(fitness)


def next_rows(first: Array, chosen: Array) -> Array:
    """Numbers the chosen rows from `first` on."""
    return first + jnp.cumsum(chosen, dtype=np.int32) - 1


class Group(NamedTuple):
    """Points, as they were before any wall folded them, and their fitness.

    Only the first `size` rows are in use.
    """

    genes: Array
    fitness: Array
    size: Array

    @classmethod
    def empty(cls, space: Space, capacity: int) -> "Group":
        genes = jnp.broadcast_to(space.lower[None], (capacity, space.dim))
        return cls(genes, jnp.full(capacity, jnp.inf, space.dtype), jnp.zeros((), np.int32))

    @property
    def used(self) -> Array:
        return lax.iota(np.int32, len(self.fitness)) < self.size

    def joined(self, genes: Array, fitness: Array, chosen: Array) -> "Group":
        rows = jnp.where(chosen, next_rows(self.size, chosen), len(self.fitness))
        count = self.size + chosen.sum(dtype=np.int32)
        return Group(
            put_rows(self.genes, rows, genes), put_rows(self.fitness, rows, fitness), count
        )

    def places(self, fitness: Array) -> Array:
        """Returns the share of the group that is better than each fitness. A tie counts half."""
        if len(self.fitness) > _MOST_COMPARED:
            ordered = jnp.sort(jnp.where(self.used, self.fitness, jnp.inf))
            below = jnp.searchsorted(ordered, fitness, side="left")
            up_to = jnp.minimum(jnp.searchsorted(ordered, fitness, side="right"), self.size)
        else:
            used, own, other = self.used[:, None], self.fitness[:, None], fitness[None]
            below = jnp.sum(used & (own < other), axis=0, dtype=np.int32)
            up_to = jnp.sum(used & (own <= other), axis=0, dtype=np.int32)
        dtype = fitness.dtype
        return (below + up_to).astype(dtype) / (2 * jnp.maximum(self.size, 1)).astype(dtype)


class Summary(NamedTuple):
    """A group's order, and the typical size of its values."""

    places: Array
    lowest: Array
    median: Array
    level: Array  # The median among the rows that have a value.
    spread: Array  # Estimates the values' standard deviation from their quartiles.

    @classmethod
    def of(cls, group: Group) -> "Summary":
        places = group.places(group.fitness)
        lowest = jnp.min(jnp.where(group.used, group.fitness, jnp.inf))

        def quantile(share: float, rows: Array) -> Array:
            return jnp.max(jnp.where(rows & (places <= share), group.fitness, lowest))

        values = group.used & is_value(group.fitness)
        spread = (quantile(0.8, values) - quantile(0.25, values)) / 1.35
        return cls(places, lowest, quantile(0.5, group.used), quantile(0.5, values), spread)
