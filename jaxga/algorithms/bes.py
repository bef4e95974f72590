"""Boundary extension with extended selection."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _checks
from jaxga._kernels import random
from jaxga._kernels.ranking import truncation_rows
from jaxga._kernels.xla import any_lane, take_rows
from jaxga.algorithms.convergence import ranks_of
from jaxga.algorithms.mating import crossing, draw_families, refill_brood
from jaxga.algorithms.population import Members, PopulationAlgorithm
from jaxga.crossover import BLX, Crossover
from jaxga.crossover._base import as_crossover
from jaxga.spaces import Space
from jaxga.spaces._base import clip, reciprocal

_BLX = BLX(0.5)
_MOST_BROODS = 100


class BESSearch(Members):
    """The evaluated members, and the helpers outside the box, nearest first."""

    helpers: Array
    lives: Array  # The generations that each helper has left; 0 for an empty row.


class BES(PopulationAlgorithm, static=("most_helpers",)):
    """A (μ + λ) genetic algorithm whose children outside the box may breed, but are not evaluated.

    Crossovers favour the middle of their parents, and so miss an optimum near a wall. *Helpers*,
    which are children outside the box, put parents on both sides of it. Those with the least
    distance from the box, ‖(x − clip(x)) / width‖, are kept until they are too old. Each takes the
    place of one of the worst members when random pairs mate.

    Pairs go on mating until they have a whole batch of children inside the box, so every point
    asked is one call of f. After 100 broods, a gene that is still outside is copied from a member.

    This is our reading of Tsutsui's method, from the outline in Someya and Yamamura (2002), "Robust
    evolutionary algorithms with toroidal search space conversion for function optimization". The
    formulas and the defaults are our own.

    Args:
        space: Where to search. Its repair rule is not used. Without walls there are no helpers.
        population_size: The number of members. A step evaluates two children for every pair.
        helper_rate: The largest share of the population that may be helpers, rounded down.
        helper_lifetime: The generations in which a helper may breed.
        crossover: Any parents beyond two are others of the population, at random.

    >>> import jax, jaxga
    >>> algo = jaxga.BES(jaxga.spaces.Bounded([0] * 4, [5] * 4))
    >>> result = jaxga.run(algo, lambda x: x @ x, jax.random.key(0), max_evals=10_000)
    >>> bool(result.fun < 1e-6), int(result.nfev)
    (True, 10000)
    """

    most_helpers: int
    helper_lifetime: Array | int
    crossover: Crossover

    def __init__(
        self,
        space: Space,
        *,
        population_size: int = 100,
        helper_rate: float = 0.25,
        helper_lifetime: int = 2,
        crossover: Crossover | Callable[..., Array] = _BLX,
    ) -> None:
        super().__init__(space)
        self.crossover = as_crossover(crossover)
        self.population_size = size = _checks.count(
            "population_size", population_size, self._parents
        )
        if _checks.is_traced(helper_rate):
            raise TypeError("helper_rate sets a size, so it cannot be traced: pass a Python float")
        # The small term keeps 0.29 of 100 from rounding down to 28.
        self.most_helpers = math.floor(
            _checks.number("helper_rate", helper_rate, 0, 1) * size + 1e-9
        )
        if self.most_helpers == size:
            raise ValueError("helper_rate must be below 1, or no evaluated member may breed")
        if not _checks.is_traced(helper_lifetime):
            helper_lifetime = _checks.count("helper_lifetime", helper_lifetime, 1, 2**31 - 1)
        self.helper_lifetime = helper_lifetime

    @property
    def batch_size(self) -> int:
        return self.population_size // 2 * 2

    @property
    def _parents(self) -> int:
        return max(2, self.crossover.parent_count(self.space.dim))

    def start(self, key: Array) -> BESSearch:
        helpers = jnp.broadcast_to(self.space.lower, (self.most_helpers, self.space.dim))
        lives = jnp.zeros(self.most_helpers, np.int32)
        return BESSearch(**self.empty_members(), helpers=helpers, lives=lives)

    def offspring(self, key: Array, search: BESSearch) -> tuple[Array, BESSearch]:
        space, pool = self.space, self._mating_pool(search)

        def brood(number: Array | int) -> Array:
            pair_key, cross_key = random.split(key, 2, number)
            rows = draw_families(pair_key, len(pool), len(pool) // 2, self._parents)
            draw = crossing(self.crossover, space, cross_key, take_rows(pool, rows), 2)
            return draw(cross_key).reshape(self.batch_size, space.dim)

        def unfinished(carry: tuple[Array, Array]) -> Array:
            return (carry[0] < _MOST_BROODS) & any_lane(space.strays(carry[1]) & ~search.filling)

        def refilled(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return carry[0] + 1, refill_brood(space, carry[1], brood(carry[0]))

        first = brood(0)
        children = lax.while_loop(unfinished, refilled, (jnp.int32(1), first))[1]
        children = jnp.where(space.strays(children), search.population[: len(children)], children)
        return space.repair(children), self._with_helpers(search, first)

    def survival(
        self, key: Array, search: BESSearch, genes: Array, fitness: Array
    ) -> tuple[Array, BESSearch]:
        return truncation_rows(search.fitness, fitness), search

    def _mating_pool(self, search: BESSearch) -> Array:
        """The population, with the k-th nearest helper in the place of the k-th worst member."""
        if not self.most_helpers:
            return search.population
        place = self.population_size - 1 - ranks_of(search.fitness)
        displaced = place < jnp.sum(search.lives > 0, dtype=np.int32)
        helpers = take_rows(search.helpers, jnp.minimum(place, self.most_helpers - 1))
        return jnp.where(displaced[:, None], helpers, search.population)

    def _with_helpers(self, search: BESSearch, children: Array) -> BESSearch:
        """Ages the helpers, and keeps the nearest of them and of the children outside the box."""
        if not self.most_helpers:
            return search
        space, genes = self.space, jnp.concatenate([search.helpers, children])
        lifetime = jnp.where(search.filling, 0, jnp.asarray(self.helper_lifetime, np.int32))
        lives = jnp.concatenate([search.lives - 1, jnp.broadcast_to(lifetime, len(children))])
        beyond = jnp.where(space.strays(genes), genes - clip(genes, *space.gene_bounds), 0)
        squares = jnp.sum((beyond * reciprocal(space.width)[None]) ** 2, axis=1)
        usable = (lives > 0) & (squares > 0) & (squares < jnp.inf)
        rows = lax.top_k(jnp.where(usable, -squares, -jnp.inf), self.most_helpers)[1]
        # Only the walls are passed: a variable that wraps around goes back into its range.
        genes = jnp.where(space.strays(genes), genes, space.repair(genes))
        genes, lives = (
            jnp.where(usable[:, None], genes, space.lower[None]),
            jnp.where(usable, lives, 0),
        )
        return search.replace(helpers=take_rows(genes, rows), lives=take_rows(lives, rows))
