"""The generalised generation gap model."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _checks
from jaxga._kernels import random
from jaxga._kernels.ranking import NO_ROW
from jaxga._kernels.shuffle import shuffled
from jaxga._kernels.xla import take_rows
from jaxga.algorithms.mating import breed
from jaxga.algorithms.population import Members, PopulationAlgorithm
from jaxga.crossover import PCX, Crossover
from jaxga.crossover._base import as_crossover
from jaxga.spaces import Space

_PCX = PCX()


class G3(PopulationAlgorithm, static=("children",)):
    """Generalised generation gap: the best member breeds with random others in every step.

    The children then compete with two random members, and the best two of that group take those
    members' places (Deb, Anand and Joshi, 2002). Children win ties. There is no mutation and no
    restart, so it converges fast on one smooth basin, and stays in the first basin that it finds.

    Args:
        space: Where to search.
        population_size: The number of members.
        children: The number of children in a step, all from the same parents.
        crossover: Any crossover. The best member is its first parent.

    >>> import jax, jaxga
    >>> algo = jaxga.G3(jaxga.spaces.Bounded([-5] * 5, [5] * 5))
    >>> result = jaxga.run(algo, jaxga.problems.ridge, jax.random.key(0), max_evals=3000)
    >>> bool(result.fun < 1e-10)
    True
    """

    children: int
    crossover: Crossover

    def __init__(
        self,
        space: Space,
        *,
        population_size: int = 100,
        children: int = 2,
        crossover: Callable[[Array, Array], Array] = _PCX,
    ) -> None:
        super().__init__(space)
        self.children = _checks.count("children", children)
        self.crossover = as_crossover(crossover)
        fewest = max(2, self.crossover.parent_count(space.dim))
        self.population_size = _checks.count("population_size", population_size, fewest)

    @property
    def batch_size(self) -> int:
        return self.children

    def start(self, key: Array) -> Members:
        return Members(**self.empty_members())

    def offspring(self, key: Array, search: Members) -> tuple[Array, Members]:
        mate_key, cross_key = random.split(key)
        best = lax.argmin(search.fitness, 0, np.int32)
        mates = np.arange(self.crossover.parent_count(self.space.dim) - 1)
        others = _skipping(best, shuffled(mate_key, self.population_size - 1, mates))
        parents = take_rows(search.population, jnp.append(best, others))
        children = breed(self.crossover, self.space, cross_key, parents[:, None], self.children)
        return children[:, 0], search

    def survival(
        self, key: Array, search: Members, genes: Array, fitness: Array
    ) -> tuple[Array, Members]:
        rows = shuffled(key, self.population_size, np.arange(2))
        # `argmin` takes the first of equals, so children come first in order to win ties.
        group = jnp.concatenate([fitness, take_rows(search.fitness, rows)])
        best = lax.argmin(group, 0, np.int32)
        rest = jnp.where(lax.iota(np.int32, len(group) - 1) < best, group[:-1], group[1:])
        second = _skipping(best, lax.argmin(rest, 0, np.int32))
        # A member that is among the best two keeps its row, and a child takes the other row.
        best_row = jnp.where(second == self.children, rows[1], rows[0])
        second_row = jnp.where(best == self.children + 1, rows[0], rows[1])
        child = lax.iota(np.int32, self.children)
        taken = jnp.where(child == best, best_row, jnp.where(child == second, second_row, NO_ROW))
        return taken, search


def _skipping(left_out: Array, indices: Array) -> Array:
    """Maps indices into a list without the entry `left_out` to indices into the whole list."""
    return jnp.where(indices < left_out, indices, indices + 1)
