"""Who leaves an island, where they go, and whom they replace."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._shuffle import shuffled
from jaxga._xla import put_rows, take_rows


class Migrants(NamedTuple):
    """Copies of members. One whose fitness is +inf settles nowhere."""

    genes: Array
    fitness: Array


class Island(NamedTuple):
    """The part of a search state that migration sees."""

    population: Array
    fitness: Array
    filling: Array

    @classmethod
    def of(cls, search: Any) -> "Island":
        never = jnp.zeros(search.fitness.shape[:-1], bool)
        return cls(search.population, search.fitness, getattr(search, "filling", never))

    def into(self, search: Any) -> Any:
        """Returns the search state, a `Frozen` or a named tuple, with these members."""
        replace = search._replace if isinstance(search, tuple) else search.replace
        return replace(population=self.population, fitness=self.fitness)


def emigrants(key: Array, island: Island, count: int) -> Migrants:
    """Copies `count` distinct members at random."""
    rows = shuffled(key, len(island.fitness), np.arange(count))
    fitness = jnp.where(island.filling, jnp.inf, take_rows(island.fitness, rows))
    return Migrants(take_rows(island.population, rows), fitness)


def around_ring(key: Array | None, migrants: Migrants) -> Migrants:
    """Moves every island's migrants to the next: in order, or on a ring drawn from `key`."""
    if key is None:
        return Migrants(*(jnp.roll(leaf, 1, axis=0) for leaf in migrants))
    count = len(migrants.fitness)
    ring = shuffled(key, count, np.arange(count))
    senders = put_rows(ring, ring, jnp.roll(ring, 1))
    return Migrants(*(take_rows(leaf, senders) for leaf in migrants))


def settle(island: Island, migrants: Migrants) -> Island:
    """Puts migrants in the place of the worst members."""
    if len(migrants.fitness) == 1:
        worst = lax.argmax(island.fitness, 0, np.int32)[None]
    else:
        worst = lax.top_k(island.fitness, len(migrants.fitness))[1]
    rows = jnp.where((migrants.fitness < jnp.inf) & ~island.filling, worst, len(island.fitness))
    return island._replace(
        population=put_rows(island.population, rows, migrants.genes),
        fitness=put_rows(island.fitness, rows, migrants.fitness),
    )
