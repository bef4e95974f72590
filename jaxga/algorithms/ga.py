"""The textbook genetic algorithm, composed from any operators."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _checks
from jaxga._kernels import random
from jaxga._kernels.xla import replace_rows, take_rows
from jaxga.algorithms.base import saturating_add
from jaxga.algorithms.mating import breed, mutate
from jaxga.algorithms.population import Members, PopulationAlgorithm
from jaxga.crossover import SBX, Crossover
from jaxga.crossover._base import as_crossover
from jaxga.mutation import Mutation, Polynomial
from jaxga.mutation._base import as_mutations
from jaxga.selection import MuPlusLambda, Selection, Survival, Tournament
from jaxga.selection._parents import as_selection
from jaxga.selection._survival import as_survival
from jaxga.spaces import Space

_BINARY_TOURNAMENT = Tournament(2)
_SBX = SBX(15)
_POLYNOMIAL = Polynomial(20)
_PLUS = MuPlusLambda()


class GA(PopulationAlgorithm, static=("children", "_litter")):
    """Selects parents, crosses them, mutates their children, and chooses the survivors.

    Each mating yields two children. If the crossover makes more, as `Linear` does, all are
    evaluated and counted, and the best two go on. Any operator may be a plain function.

    Args:
        space: Where to search.
        population_size: The number of members, μ.
        children: The number of children in a generation, λ. The default is μ.
        selection: Picks the parents. The default is a binary tournament.
        crossover: The default is SBX with η = 15.
        crossover_rate: The chance that a mating crosses. Otherwise it copies its parents.
        mutation: One mutation, a sequence to apply in order, or None. The default is polynomial,
            with η = 20 and a rate of 1/n.
        survival: The default is (μ + λ).

    >>> import jax, jaxga
    >>> algo = jaxga.GA(jaxga.spaces.Bounded([-5.12] * 2, [5.12] * 2))
    >>> result = jaxga.run(algo, jaxga.problems.rastrigin, jax.random.key(0), max_evals=12_000)
    >>> bool(result.fun < 1e-3)
    True
    """

    children: int
    selection: Selection
    crossover: Crossover
    crossover_rate: Any
    mutation: tuple[Mutation, ...]
    survival_rule: Survival
    _litter: int

    def __init__(
        self,
        space: Space,
        *,
        population_size: int = 60,
        children: int | None = None,
        selection: Any = _BINARY_TOURNAMENT,
        crossover: Any = _SBX,
        crossover_rate: float = 1.0,
        mutation: Any = _POLYNOMIAL,
        survival: Any = _PLUS,
    ) -> None:
        super().__init__(space)
        self.population_size = size = _checks.count("population_size", population_size)
        self.children = size if children is None else _checks.count("children", children)
        if isinstance(selection, Survival):
            raise TypeError(f"{type(selection).__name__} chooses survivors: pass it as survival=")
        if isinstance(survival, Selection):
            raise TypeError(f"{type(survival).__name__} picks parents: pass it as selection=")
        self.selection = as_selection(selection)
        self.crossover = as_crossover(crossover)
        self.crossover_rate = _checks.number("crossover_rate", crossover_rate, 0, 1)
        self.mutation = as_mutations(mutation)
        self.survival_rule = as_survival(survival, size, self.children)
        shape = (self.crossover.parent_count(space.dim), 1, self._matings, space.dim)
        litter = jax.eval_shape(
            lambda: self.crossover(jax.random.key(0), jnp.zeros(shape, space.dtype))
        )
        self._litter = max(2, len(litter))

    @property
    def batch_size(self) -> int:
        return self.children if self._litter == 2 else self._litter * self._matings

    @property
    def _matings(self) -> int:
        return -(-self.children // 2)

    def start(self, key: Array) -> Members:
        return Members(**self.empty_members())

    def offspring(self, key: Array, search: Members) -> tuple[Array, Members]:
        keys = random.split(key, 3 + len(self.mutation))
        matings, litter, needed = (
            self._matings,
            self._litter,
            self.crossover.parent_count(self.space.dim),
        )
        rows = self.selection(keys[0], search.fitness, max(2, needed) * matings)
        parents = take_rows(search.population, rows.reshape(matings, -1).T)
        children = breed(self.crossover, self.space, keys[1], parents[:needed], litter)
        chance = jnp.asarray(self.crossover_rate, np.float32)
        crossed = random.uniform(keys[2], (1, matings, 1)) < chance
        copies = jnp.stack([parents[child % 2] for child in range(litter)])
        children = jnp.where(crossed, children, copies).reshape(litter * matings, -1)
        gap = jnp.tile(jnp.abs(parents[0] - parents[1]), (litter, 1))
        children, gap = children[: self.batch_size], gap[: self.batch_size]
        return mutate(self.mutation, self.space, keys[3:], children, gap, search.generation), search

    def update(self, key: Array, search: Members, genes: Array, fitness: Array) -> Members:
        # A survival rule may keep a candidate twice, so this gathers rows and does not write them.
        size, filling = self.population_size, search.filling
        members, batch = lax.iota(np.int32, size), size + lax.iota(np.int32, len(genes))
        if self._litter == 2:
            rows = self.survival_rule(key, search.fitness, fitness)
        else:
            kept = _best_two(fitness.reshape(self._litter, -1))[: self.children]
            rows = self.survival_rule(key, search.fitness, take_rows(fitness, kept))
            rows = take_rows(jnp.concatenate([members, size + kept]), rows)
        rows = jnp.where(filling, replace_rows(members, self.fill_rows(search), batch), rows)
        return search.replace(
            population=take_rows(jnp.concatenate([search.population, genes]), rows),
            fitness=take_rows(jnp.concatenate([search.fitness, fitness]), rows),
            filled=jnp.minimum(search.filled + len(genes), size),
            generation=saturating_add(search.generation, ~filling),
        )


def _best_two(litters: Array) -> Array:
    """Indexes (litter, matings) fitness, flattened: each mating's best, then each one's second."""
    litter, matings = litters.shape
    best = lax.argmin(litters, 0, np.int32)
    others = (best[None] + np.arange(1, litter, dtype=np.int32)[:, None]) % litter
    second = (best + 1 + lax.argmin(jnp.take_along_axis(litters, others, 0), 0, np.int32)) % litter
    return (jnp.stack([best, second]) * matings + lax.iota(np.int32, matings)[None]).ravel()
