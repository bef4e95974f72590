"""NSGA-II, with reference directions from three objectives on."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _checks
from jaxga._engine.ranking import Ranking, feasible_first
from jaxga._engine.records import Score
from jaxga._engine.step import saturating_add
from jaxga._kernels import random
from jaxga._kernels.ranking import truncation_rows
from jaxga._kernels.xla import replace_rows, take_rows
from jaxga.algorithms.fronts.crowding import fronts_and_room
from jaxga.algorithms.fronts.directions import leaders
from jaxga.algorithms.fronts.ranking import MEMBER_RANKING, FrontAlgorithm, Standing
from jaxga.algorithms.fronts.sorting import on_first_front
from jaxga.algorithms.mating import breed, mutate
from jaxga.algorithms.population import Members, PopulationAlgorithm
from jaxga.crossover import SBX, Crossover
from jaxga.crossover._base import as_crossover
from jaxga.mutation import Mutation, Polynomial
from jaxga.mutation._base import as_mutations
from jaxga.selection import Tournament
from jaxga.spaces import Space

_SBX = SBX(15)
_POLYNOMIAL = Polynomial(20)
_BINARY_TOURNAMENT = Tournament(2)


class FrontMembers(Members):
    """A population whose `fitness` has a column an objective.

    `place` orders the members: its whole part is the front, and its fraction falls with the room
    that a member has there. `violation` and `maxcv` are those of `Standing`.
    """

    # What migration sorts by, and what else travels with a migrant.
    _migrates_by: ClassVar[str] = "place"
    _migrates_with: ClassVar[tuple[str, ...]] = ("fitness", "violation", "maxcv")

    place: Array
    violation: Array
    maxcv: Array

    @property
    def filling(self) -> Array:
        return self.filled < self.place.shape[-1]

    @property
    def on_front(self) -> Array:
        """Marks the feasible members that no other dominates."""
        marks = jnp.vectorize(on_first_front, signature="(n,m),(n)->(n)")
        return marks(self.fitness, self.violation == 0)


class NSGA2(FrontAlgorithm, PopulationAlgorithm, static=("population_size", "_litter")):
    """Seeks the trade-off between several objectives (Deb, Pratap, Agarwal and Meyarivan, 2002).

    x dominates y if fᵢ(x) ≤ fᵢ(y) for every i, and < for one. Members and children are sorted into
    fronts, each dominated only by those before it, and the best half survive. Within a front, more
    room is better: Σᵢ (fᵢ(next) − fᵢ(previous)) / (max fᵢ − min fᵢ). From three objectives on, the
    best member along each of a set of even directions goes first (Deb and Jain, 2014). Infeasible
    points follow all fronts, in order of their violation, and a point with a NaN comes last.

    The result of `run` has a row a member in `x` and `fun`, and `on_front` marks the feasible rows
    that no other dominates. `target`, `history` and `state.best_x` follow the first objective.

    Args:
        space: Where to search. It may be any space but `Extended`.
        objectives: The length of the vector that f returns. Each entry is minimised.
        population_size: The number of members, and of children in a generation.
        crossover: The default is SBX with η = 15.
        crossover_rate: The chance that a mating crosses. Otherwise it copies its parents.
        gene_rate: The chance that a gene takes part in a crossing. The default is ½ for SBX, as in
            the authors' code, and 1 for any other crossover.
        mutation: One mutation, a sequence to apply in order, or None. The default is polynomial,
            with η = 20 and a rate of 1/n.

    >>> import jax, jax.numpy as jnp, jaxga
    >>> algo = jaxga.NSGA2(jaxga.spaces.Bounded([-5], [5]), objectives=2, population_size=20)
    >>> def f(x):
    ...     return jnp.stack([x[0] ** 2, (x[0] - 2) ** 2])
    >>> result = jaxga.run(algo, f, jax.random.key(0), max_evals=1000)
    >>> best = result.x[result.on_front]
    >>> result.fun.shape, bool(abs(best.min()) < 0.05), bool(abs(best.max() - 2) < 0.05)
    ((20, 2), True, True)
    """

    crossover: Crossover
    crossover_rate: float | Array
    gene_rate: float | Array
    mutation: tuple[Mutation, ...]
    _litter: int

    def __init__(
        self,
        space: Space,
        objectives: int = 2,
        *,
        population_size: int = 100,
        crossover: Crossover | Callable[..., Array] = _SBX,
        crossover_rate: float = 0.9,
        gene_rate: float | None = None,
        mutation: Mutation | Callable[..., Array] | Sequence[Mutation] | None = _POLYNOMIAL,
    ) -> None:
        super().__init__(space)
        self._set_objectives(objectives)
        self.population_size = _checks.count("population_size", population_size, 2)
        self.crossover = as_crossover(crossover)
        self.crossover_rate = _checks.number("crossover_rate", crossover_rate, 0, 1)
        if gene_rate is None:
            gene_rate = 0.5 if isinstance(self.crossover, SBX) else 1.0
        self.gene_rate = _checks.number("gene_rate", gene_rate, 0, 1)
        self.mutation = as_mutations(mutation)
        shape = (self.crossover.parent_count(space.dim), 1, 1, space.dim)
        litter = jax.eval_shape(
            lambda: self.crossover(jax.random.key(0), jnp.zeros(shape, space.dtype))
        )
        self._litter = max(2, len(litter))

    @property
    def batch_size(self) -> int:
        return self.population_size

    @property
    def _ranking(self) -> Ranking:
        return MEMBER_RANKING

    def start(self, key: Array) -> FrontMembers:
        members = self.empty_members()
        last = members["fitness"]
        members["fitness"] = jnp.tile(last[:, None], (1, self.objectives))
        return FrontMembers(**members, place=last, violation=last, maxcv=last)

    def offspring(self, key: Array, search: FrontMembers) -> tuple[Array, FrontMembers]:
        keys = random.split(key, 4 + len(self.mutation))
        size, litter, dim = self.population_size, self._litter, self.space.dim
        matings, needed = -(-size // litter), self.crossover.parent_count(dim)
        rows = _BINARY_TOURNAMENT.select(keys[0], search.place, max(2, needed) * matings)
        parents = take_rows(search.population, rows.reshape(-1, matings))
        children = breed(self.crossover, self.space, keys[1], parents[:needed], litter)
        crossed = _chosen(keys[2], (1, matings, 1), self.crossover_rate)
        crossed &= _chosen(keys[3], (1, matings, dim), self.gene_rate)
        copies = jnp.stack([parents[child % 2] for child in range(litter)])
        children = jnp.where(crossed, children, copies).reshape(-1, dim)[:size]
        gap = jnp.tile(jnp.abs(parents[0] - parents[1]), (litter, 1))[:size]
        return mutate(self.mutation, self.space, keys[4:], children, gap, search.generation), search

    def _learn(
        self, key: Array, search: FrontMembers, genes: Array, fitness: Array, score: Score
    ) -> FrontMembers:
        size, filling, new = self.population_size, search.filling, Standing.of(score)
        places = self._places(
            jnp.concatenate([search.fitness, new.values]),
            jnp.concatenate([search.violation, new.violation]),
        )
        rows = truncation_rows(places[:size], places[size:])
        rows = jnp.where(filling, self.fill_rows(search), rows)
        old = search.population, places[:size], search.fitness, search.violation, search.maxcv
        population, place, values, violation, maxcv = replace_rows(
            old, rows, (genes, places[size:], *new)
        )
        return search.replace(
            population=population,
            place=place,
            fitness=values,
            violation=violation,
            maxcv=maxcv,
            filled=jnp.minimum(search.filled + len(genes), size),
            generation=saturating_add(search.generation, ~filling),
        )

    def _places(self, values: Array, violation: Array) -> Array:
        """Returns one number a row, lower for a row that is to survive sooner."""
        usable = violation == 0
        numbers, room = fronts_and_room(values, usable)
        fraction = 0.75 - room / 4
        if self.objectives > 2:
            fraction = jnp.where(leaders(values, numbers, usable, len(values) // 2), 0, fraction)
        places = feasible_first(numbers.astype(values.dtype) + fraction, violation)
        return jnp.where(violation < jnp.inf, places, jnp.inf)


def _chosen(key: Array, shape: tuple[int, ...], chance: float | Array) -> Array:
    return random.uniform(key, shape) < jnp.asarray(chance, np.float32)
