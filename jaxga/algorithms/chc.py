"""CHC: random pairs, survival of the best, and restarts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _checks
from jaxga._kernels import random
from jaxga._kernels.geometry import in_long_rows
from jaxga._kernels.ranking import NO_ROW, truncation_rows
from jaxga._kernels.xla import take_rows
from jaxga.algorithms.mating import breed, draw_families, mutate, treats_genes_alike
from jaxga.algorithms.population import Members, PopulationAlgorithm
from jaxga.crossover import Box, Crossover
from jaxga.crossover._base import as_crossover
from jaxga.mutation import Mutation, TypeI, TypeII
from jaxga.mutation._base import as_mutations
from jaxga.selection._arrays import values_or_violations
from jaxga.spaces import Space

_BOX = Box()
_BOTH_MUTATIONS = (TypeI(), TypeII())


class CHCSearch(Members):
    """A population, the generations in a row that left it unchanged, and its restarts so far."""

    unchanged: Array
    restarts: Array


class CHC(PopulationAlgorithm):
    """Pairs all N members at random, and keeps the best N of them and their N / 2 children.

    After n·r·(1 − r) generations without change, all members but the best are sampled anew. This is
    the form of Eshelman's CHC in Yoon, Kim, Moraglio and Moon, "A theoretical and empirical study
    on unbiased boundary-extended crossover for real-valued representation".

    Args:
        space: Where to search.
        population_size: N. A step evaluates N // 2 candidates.
        crossover: Its first child is used.
        mutation: One mutation, a sequence to apply in order, or None.
        divergence: r, which sets the patience before a restart.
        restart_tolerance: If given, a generation also counts as unchanged when the spread of the
            fitness is at most this share of |worst|.

    >>> import jax, jaxga
    >>> algo = jaxga.CHC(jaxga.spaces.Quotient([-1] * 5, [9] * 5))
    >>> f, key = jaxga.problems.rastrigin, jax.random.key(0)
    >>> bool(jaxga.run(algo, f, key, max_evals=500_000, target=1e-3).success)
    True
    """

    crossover: Crossover
    mutation: tuple[Mutation, ...]
    divergence: Any
    restart_tolerance: Any

    def __init__(
        self,
        space: Space,
        *,
        population_size: int = 400,
        crossover: Any = _BOX,
        mutation: Any = _BOTH_MUTATIONS,
        divergence: float = 0.25,
        restart_tolerance: float | None = None,
    ) -> None:
        super().__init__(space)
        self.crossover = as_crossover(crossover)
        self.mutation = as_mutations(mutation)
        self.population_size = _checks.count("population_size", population_size, self._parents)
        self.divergence = _checks.number("divergence", divergence, 0, 1)
        if restart_tolerance is not None:
            restart_tolerance = _checks.number("restart_tolerance", restart_tolerance, 0)
        self.restart_tolerance = restart_tolerance

    @property
    def batch_size(self) -> int:
        return self.population_size // 2

    @property
    def _parents(self) -> int:
        return max(2, self.crossover.parent_count(self.space.dim))

    def start(self, key: Array) -> CHCSearch:
        zero = jnp.zeros((), np.int32)
        return CHCSearch(**self.empty_members(), unchanged=zero, restarts=zero)

    def offspring(self, key: Array, search: CHCSearch) -> tuple[Array, CHCSearch]:
        keys = random.split(key, 2 + len(self.mutation))
        rows = draw_families(keys[0], self.population_size, self.batch_size, self._parents)
        parents = take_rows(search.population, rows)

        def children(space: Space, parents: Array) -> Array:
            crossed = breed(self.crossover, space, keys[1], parents, 1)[0]
            gap = jnp.abs(parents[0] - parents[1])
            return mutate(self.mutation, space, keys[2:], crossed, gap, search.generation)

        if treats_genes_alike(self.space, self.crossover, *self.mutation):
            return in_long_rows(children, self.space, parents), search
        return children(self.space, parents), search

    def fill_rows(self, search: CHCSearch) -> Array:
        rows = super().fill_rows(search)
        elite = lax.argmin(search.fitness, 0, np.int32)
        return jnp.where((rows == elite) & (search.restarts > 0), NO_ROW, rows)

    def survival(
        self, key: Array, search: CHCSearch, genes: Array, fitness: Array
    ) -> tuple[Array, CHCSearch]:
        rows = truncation_rows(search.fitness, fitness)
        still = jnp.all(rows == NO_ROW)
        if self.restart_tolerance is not None:
            sizes = values_or_violations(search.fitness)
            best, worst = sizes.min(), sizes.max()
            tolerance = jnp.asarray(self.restart_tolerance, worst.dtype) * jnp.abs(worst)
            still |= (worst - best <= tolerance) & jnp.isfinite(worst)
        unchanged = jnp.where(still & ~search.filling, search.unchanged + 1, 0)
        rate = jnp.asarray(self.divergence, np.float32)
        patience = jnp.maximum(self.space.dim * rate * (1 - rate), 1)
        restart = unchanged.astype(np.float32) >= patience
        return rows, search.replace(
            filled=jnp.where(restart, 0, search.filled),
            unchanged=jnp.where(restart, 0, unchanged),
            restarts=search.restarts + restart.astype(np.int32),
        )
