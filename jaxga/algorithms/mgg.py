"""The minimal generation gap model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _checks
from jaxga._kernels import random
from jaxga._kernels.ranking import family_rows
from jaxga._kernels.xla import take_rows
from jaxga.algorithms.mating import breed, draw_families, mutate
from jaxga.algorithms.population import Members, PopulationAlgorithm
from jaxga.crossover import UNDX, Crossover
from jaxga.crossover._base import as_crossover
from jaxga.mutation import Mutation
from jaxga.mutation._base import as_mutations
from jaxga.spaces import Space

_UNDX = UNDX()


class MGGSearch(Members):
    """A population, and the (2, families) rows of the parents that last bred."""

    pairs: Array


class MGG(PopulationAlgorithm, static=("children", "families")):
    """Lets two random members breed a family, whose best and one other replace them.

    The other is drawn by linear rank roulette, and children win ties. The model is Satoh, Yamamura
    and Kobayashi's, with the settings of Someya and Yamamura, "Robust evolutionary algorithms with
    toroidal search space conversion for function optimization". A step's cost is linear in the
    number of variables, and does not depend on the population's size.

    Args:
        space: Where to search.
        population_size: The number of members.
        children: The size of a family's brood.
        families: How many disjoint families breed in a step. More suit an accelerator.
        crossover: Any parents beyond two are other random members, the same for a whole brood.
        mutation: One mutation, a sequence to apply in order, or None.

    >>> import jax, jaxga
    >>> algo = jaxga.MGG(jaxga.spaces.Torus([-512] * 3, [512] * 3))
    >>> result = jaxga.run(algo, jaxga.problems.schwefel, jax.random.key(0), max_evals=200_000)
    >>> [round(x) for x in result.x.tolist()]
    [421, 421, 421]
    """

    children: int
    families: int
    crossover: Crossover
    mutation: tuple[Mutation, ...]

    def __init__(
        self,
        space: Space,
        *,
        population_size: int = 100,
        children: int = 50,
        families: int = 1,
        crossover: Any = _UNDX,
        mutation: Any = None,
    ) -> None:
        super().__init__(space)
        self.children = _checks.count("children", children)
        self.families = _checks.count("families", families)
        self.crossover = as_crossover(crossover)
        self.mutation = as_mutations(mutation)
        fewest = max(self._parents, 2 * self.families)
        self.population_size = _checks.count("population_size", population_size, fewest)

    @property
    def batch_size(self) -> int:
        return self.children * self.families

    @property
    def _parents(self) -> int:
        return max(2, self.crossover.parent_count(self.space.dim))

    def start(self, key: Array) -> MGGSearch:
        return MGGSearch(**self.empty_members(), pairs=jnp.zeros((2, self.families), np.int32))

    def offspring(self, key: Array, search: MGGSearch) -> tuple[Array, MGGSearch]:
        keys = random.split(key, 2 + len(self.mutation))
        rows = draw_families(keys[0], self.population_size, self.families, self._parents)
        parents = take_rows(search.population, rows)
        children = breed(self.crossover, self.space, keys[1], parents, self.children)
        children = children.reshape(self.batch_size, -1)
        gap = jnp.tile(jnp.abs(parents[0] - parents[1]), (self.children, 1))
        children = mutate(self.mutation, self.space, keys[2:], children, gap, search.generation)
        return children, search.replace(pairs=rows[:2])

    def survival(
        self, key: Array, search: MGGSearch, genes: Array, fitness: Array
    ) -> tuple[Array, MGGSearch]:
        parents = take_rows(search.fitness, search.pairs)
        broods = fitness.reshape(self.children, self.families)
        return family_rows(key, search.pairs, parents, broods).ravel(), search
