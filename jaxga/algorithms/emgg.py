"""The enhanced minimal generation gap model, with self-adapting crossover probabilities."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _checks
from jaxga._kernels import random
from jaxga._kernels.geometry import row_sums
from jaxga._kernels.ranking import NO_ROW, family_rows
from jaxga._kernels.xla import lesser, short_sum, take_rows, when_cheap
from jaxga.algorithms.mating import breed, draw_families
from jaxga.algorithms.population import Members, PopulationAlgorithm
from jaxga.crossover import UNDX, Crossover, Uniform
from jaxga.crossover._base import as_crossover
from jaxga.spaces import Space
from jaxga.spaces._base import reciprocal

_UX_AND_UNDX = (Uniform(), UNDX())
_PAPER_PROBABILITIES = (0.9, 0.1)


class EMGGSearch(Members):
    """A population, the crossovers' probabilities, and their record since the last adaptation."""

    probabilities: Array
    tries: Array
    wins: Array
    round: Array
    pairs: Array  # The (2, pairs) rows that last bred, and the crossover that each pair used.
    used: Array


class EMGG(PopulationAlgorithm):
    """Breeds disjoint pairs with several crossovers, and favours those that beat their parents.

    In cycle 1, a child that beats both parents replaces the nearer one, and its sibling replaces
    the other if it is better. If `rounds` rounds bring fewer such wins than there are pairs, cycle
    2 makes up the number with MGG's survival. Each crossover's probability then follows its rate of
    wins. From Ono, Kita and Kobayashi, "A robust real-coded genetic algorithm using
    unimodal normal distribution crossover augmented by uniform crossover".

    Args:
        space: Where to search.
        population_size: The number of members. A step breeds two children from every pair.
        crossovers: The crossovers to choose from. The default is uniform crossover and UNDX.
        probabilities: Their first probabilities: (0.9, 0.1) for the default, otherwise equal.
        min_probability: The floor under each, which keeps its rate of wins measurable.
        rounds: The steps of cycle 1 between adaptations (the paper's n_kid).

    >>> import jax, jaxga
    >>> algo = jaxga.EMGG(jaxga.spaces.Bounded([-5] * 4, [5] * 4), population_size=100)
    >>> result = jaxga.run(algo, jaxga.problems.rastrigin, jax.random.key(0), max_evals=60_000)
    >>> bool(result.fun < 1e-3), result.state.search.probabilities.shape
    (True, (2,))
    """

    crossovers: tuple[Crossover, ...]
    probabilities: tuple[Any, ...]
    min_probability: Any
    rounds: Any

    def __init__(
        self,
        space: Space,
        *,
        population_size: int = 500,
        crossovers: Sequence[Any] = _UX_AND_UNDX,
        probabilities: Sequence[float] | None = None,
        min_probability: float = 0.05,
        rounds: int = 100,
    ) -> None:
        super().__init__(space)
        if not isinstance(crossovers, list | tuple) or not crossovers:
            raise TypeError(f"crossovers must be a list of at least one, got {crossovers!r}")
        self.crossovers = tuple(map(as_crossover, crossovers))
        count = len(crossovers)
        if probabilities is None:
            probabilities = (
                _PAPER_PROBABILITIES if crossovers is _UX_AND_UNDX else [1 / count] * count
            )
        self.probabilities = tuple(_checks.number("probabilities", p, 0, 1) for p in probabilities)
        total = sum(self.probabilities)
        if len(probabilities) != count or not (_checks.is_traced(total) or abs(total - 1) < 1e-6):
            raise ValueError(
                f"probabilities must be {count} numbers, one a crossover, that sum to 1, "
                f"got {probabilities}"
            )
        self.min_probability = _checks.number("min_probability", min_probability, 0, 1 / count)
        self.population_size = _checks.count("population_size", population_size, self._parents)
        self.rounds = _checks.count("rounds", rounds, 1, 2**31 // self.population_size)

    @property
    def batch_size(self) -> int:
        return 2 * self._pairs

    @property
    def _pairs(self) -> int:
        return self.population_size // 2

    @property
    def _parents(self) -> int:
        return max(2, *(crossover.parent_count(self.space.dim) for crossover in self.crossovers))

    def start(self, key: Array) -> EMGGSearch:
        zeros = jnp.zeros(len(self.crossovers), np.int32)
        return EMGGSearch(
            **self.empty_members(),
            probabilities=jnp.array(self.probabilities, np.float32),
            tries=zeros,
            wins=zeros,
            round=jnp.zeros((), np.int32),
            pairs=jnp.zeros((2, self._pairs), np.int32),
            used=jnp.zeros(self._pairs, np.int32),
        )

    def offspring(self, key: Array, search: EMGGSearch) -> tuple[Array, EMGGSearch]:
        pair_key, choice_key, *cross_keys = random.split(key, 2 + len(self.crossovers))
        rows = draw_families(pair_key, self.population_size, self._pairs, self._parents)
        parents = take_rows(search.population, rows)
        draws, used = random.uniform(choice_key, (self._pairs,)), jnp.zeros(self._pairs, np.int32)
        for threshold in itertools.accumulate(search.probabilities[:-1]):
            used += (draws >= threshold).astype(np.int32)
        broods = [
            breed(crossover, self.space, key, parents[: crossover.parent_count(self.space.dim)], 2)
            for key, crossover in zip(cross_keys, self.crossovers, strict=True)
        ]
        children = broods[0]
        for index, brood in enumerate(broods[1:], 1):
            children = jnp.where(used[None, :, None] == index, brood, children)
        return children.reshape(self.batch_size, -1), search.replace(pairs=rows[:2], used=used)

    def survival(
        self, key: Array, search: EMGGSearch, genes: Array, fitness: Array
    ) -> tuple[Array, EMGGSearch]:
        parents, children = take_rows(search.fitness, search.pairs), fitness.reshape(2, -1)
        won = lesser(*children) < lesser(*parents)
        second_cycle = search.round >= self.rounds
        missing = self._pairs - short_sum(search.wins)
        active = ~search.filling & (~second_cycle | (lax.iota(np.int32, self._pairs) < missing))
        rows = self._replace_nearer(search, genes, parents, children, won)
        rows = when_cheap(
            second_cycle, lambda _: family_rows(key, search.pairs, parents, children), rows
        )
        tried = active[None] & (
            search.used[None] == np.arange(len(self.crossovers), dtype=np.int32)[:, None]
        )
        tries = search.tries + tried.sum(axis=1, dtype=np.int32)
        wins = search.wins + (tried & won[None]).sum(axis=1, dtype=np.int32)
        tries, wins = lax.optimization_barrier((tries, wins))  # Spares a GPU two copies.
        search = search.replace(
            tries=tries,
            wins=wins,
            round=search.round + (~search.filling).astype(np.int32),
        )
        enough = short_sum(search.wins) >= self._pairs
        due = second_cycle | ((search.round >= self.rounds) & enough)
        return jnp.where(active[None], rows, NO_ROW).ravel(), search.replace(
            probabilities=jnp.where(due, self._adapted(search), search.probabilities),
            tries=jnp.where(due, 0, search.tries),
            wins=jnp.where(due, 0, search.wins),
            round=jnp.where(due, 0, search.round),
        )

    def _replace_nearer(
        self, search: EMGGSearch, genes: Array, parents: Array, children: Array, won: Array
    ) -> Array:
        """Matches the child nearer to the first parent with it, and its sibling with the second."""
        first = take_rows(search.population, search.pairs[:1])
        offsets = self.space.nearest(genes.reshape(2, *first.shape[1:]), first) - first
        squares = (offsets * reciprocal(self.space.width)[None, None]) ** 2
        crossed = row_sums(squares[0] - squares[1])[None] > 0
        rows = jnp.where(crossed, search.pairs[::-1], search.pairs)
        rivals = jnp.where(crossed, parents[::-1], parents)
        return jnp.where(won[None] & (children < rivals), rows, NO_ROW)

    def _adapted(self, search: EMGGSearch) -> Array:
        rates = search.wins.astype(np.float32) / search.tries.astype(np.float32)
        floor = jnp.asarray(self.min_probability, np.float32)
        excess = jnp.maximum(rates / short_sum(rates) - floor, 0)
        adapted = floor + (1 - len(rates) * floor) * excess / short_sum(excess)
        # With no wins, or a crossover that was never tried, there is nothing to learn from.
        return jnp.where(jnp.isfinite(short_sum(adapted)), adapted, search.probabilities)
