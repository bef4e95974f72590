"""Algorithms in which children take over rows of one population."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels import random
from jaxga._kernels.xla import replace_rows, when_cheap
from jaxga._pytree import Frozen
from jaxga.algorithms.base import Algorithm, saturating_add

_BEFORE_ALL_ROWS = np.int32(-(2**31))  # A fill that starts here writes no row.


class Members(Frozen):
    """A population. The first `filled` rows are evaluated; `generation` counts breeding steps."""

    population: Array
    fitness: Array
    filled: Array
    generation: Array

    @property
    def filling(self) -> Array:
        """Whether asks still return uniform samples."""
        return self.filled < self.fitness.shape[-1]


class FillingAlgorithm(Algorithm):
    """An algorithm on `Members` that, while it fills, writes only the rows from `filled` on."""

    def _paused(self, search: Members, pause: Array) -> Members:
        return search.replace(filled=jnp.where(pause, _BEFORE_ALL_ROWS, search.filled))

    def _spared(self, search: Members) -> tuple[Array, Array]:
        return search.population, search.fitness


class PopulationAlgorithm(FillingAlgorithm, static=("population_size",)):
    """Fills a population through ordinary asks, then breeds and writes only the rows that change.

    A subclass supplies `offspring` and `survival`. Both also run, to no effect, during a fill.
    """

    population_size: int

    def offspring(self, key: Array, search: Any) -> tuple[Array, Any]:
        """Returns a batch of children in range, and the search state."""
        raise NotImplementedError

    def survival(self, key: Array, search: Any, genes: Array, fitness: Array) -> tuple[Array, Any]:
        """Returns the row that each child takes, or `NO_ROW`, and the search state."""
        raise NotImplementedError

    def empty_members(self) -> dict[str, Array]:
        """The fields of `Members` before any evaluation."""
        size, space = self.population_size, self.space
        return {
            "population": jnp.broadcast_to(space.lower, (size, space.dim)),
            "fitness": jnp.full(size, jnp.inf, space.dtype),
            "filled": jnp.zeros((), np.int32),
            "generation": jnp.zeros((), np.int32),
        }

    def fill_rows(self, search: Any) -> Array:
        """The rows that a batch of uniform samples takes."""
        return search.filled + lax.iota(np.int32, self.batch_size)

    def propose(self, key: Array, search: Any) -> tuple[Array, Any]:
        children, search = self.offspring(key, search)

        def samples(_: Array) -> Array:
            return self.space.sample(random.split(key, 1, step=-1)[0], self.batch_size)

        return when_cheap(search.filling, samples, self.space.snap(children)), search

    def update(self, key: Array, search: Any, genes: Array, fitness: Array) -> Any:
        filling = search.filling
        filled = jnp.minimum(search.filled + len(genes), self.population_size)
        rows, after = self.survival(key, search, genes, fitness)
        rows = jnp.where(filling, self.fill_rows(search), rows)
        members = replace_rows((search.population, search.fitness), rows, (genes, fitness))
        return after.replace(
            population=members[0],
            fitness=members[1],
            filled=jnp.where(filling, filled, after.filled),
            generation=saturating_add(search.generation, ~filling),
        )
