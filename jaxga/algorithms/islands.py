"""Any algorithm on many islands, which pass migrants around a ring."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxga import _checks
from jaxga._engine import step as steps
from jaxga._engine.ranking import Ranked, Ranking
from jaxga._engine.records import Score
from jaxga._engine.step import StepKeys
from jaxga._kernels import random
from jaxga._kernels.xla import lowest, take_rows, when_cheap
from jaxga._objective import BatchObjective, Objective, shares_key
from jaxga._pytree import Frozen, leaf_fields
from jaxga._runtime import devices, meshes
from jaxga.algorithms.base import Algorithm, State
from jaxga.algorithms.es import ES
from jaxga.algorithms.migration import (
    Island,
    Migrants,
    around_ring,
    emigrants,
    settle,
    to_neighbours,
)
from jaxga.algorithms.openes import OpenES


class IslandSearch(Frozen, static=("counts",)):
    """The islands' own search states, and the steps since the last migration.

    Each of `groups` stacks the states of like islands. Its first `counts` rows are real, and any
    others pad it to a multiple of the devices.
    """

    groups: tuple[Any, ...]
    counts: tuple[int, ...]
    waited: Array

    @property
    def population(self) -> Array:
        """Every member's genes, island after island."""
        return self._of_members("population")

    @property
    def fitness(self) -> Array:
        """Every member's fitness, in the order of `population`."""
        return self._of_members("fitness")

    @property
    def island_best(self) -> Array:
        """The lowest fitness on each island."""
        axis = np.ndim(self.waited)
        return jnp.concatenate([x.min(axis + 1) for x in self._of_islands("fitness")], axis)

    def _of_members(self, name: str) -> Array:
        """Joins a field that has a row a member. Any axes of trials stay in front."""
        axis = np.ndim(self.waited)
        parts = [jax.lax.collapse(x, axis, axis + 2) for x in self._of_islands(name)]
        return jnp.concatenate(parts, axis)

    def _of_islands(self, name: str) -> list[Array]:
        trials = (slice(None),) * np.ndim(self.waited)
        pairs = zip(self.groups, self.counts, strict=True)
        return [getattr(group, name)[*trials, :count] for group, count in pairs]


class Islands(Algorithm, static=("counts", "migrants", "ring", "mesh")):
    """Runs an algorithm on several islands at once, as one stacked state, with migration.

    Every `interval` steps each island sends copies of random members to the next on a ring, where
    they replace the worst and keep their fitness. An island that is filling its population takes
    no part. This is the scheme of Hiroyasu et al., "Distributed probabilistic model-building
    genetic algorithm". A batch, like `state.population`, lists the islands one after another, and
    `state.search.island_best` has the lowest fitness on each. If all run `ES` or `OpenES`,
    `state.mean` is the centre of the island whose batches have the lowest median.

    Args:
        algo: An algorithm, or a list of them on one space, which share out the islands in order.
            Neighbours that differ only in numeric settings run as one tensor. Each other change
            along the list, as of a size or an operator, is compiled apart.
        count: The number of islands. For a list, the default is one island each.
        migrants: How many members each island sends; 0 keeps the islands apart.
        interval: The steps between migrations.
        ring: "random" draws the ring anew each time, and "fixed" keeps the islands' order.
        mesh: Devices to shard the islands over, in any number. Only migrants and the best point
            pass between them.

    >>> import jax, jaxga
    >>> space = jaxga.spaces.Torus([-5] * 4, [5] * 4)
    >>> blends = [jaxga.crossover.BLX(alpha) for alpha in (0.3, 0.4, 0.5)]
    >>> algo = jaxga.Islands([jaxga.MGG(space, population_size=20, crossover=x) for x in blends])
    >>> result = jaxga.run(algo, lambda x: x @ x, jax.random.key(0), max_evals=50_000)
    >>> bool(result.fun < 1e-6), result.state.search.island_best.shape
    (True, (3,))
    """

    groups: tuple[Algorithm, ...]  # Each has its settings stacked, and no space of its own.
    counts: tuple[int, ...]
    migrants: int
    interval: Any
    ring: str
    mesh: Mesh | None

    def __init__(
        self,
        algo: Algorithm | Sequence[Algorithm],
        count: int | None = None,
        *,
        migrants: int = 1,
        interval: int = 5,
        ring: str = "random",
        mesh: Mesh | None = None,
    ) -> None:
        algos = _checked_algorithms(algo)
        super().__init__(algos[0].space)
        if count is None and isinstance(algo, Algorithm):
            raise TypeError("count is missing: say how many islands, as in Islands(algo, 8)")
        total = _checks.count("count", len(algos) if count is None else count, len(algos))
        shares = [len(part) for part in np.array_split(np.arange(total), len(algos))]
        pairs = zip(algos, shares, strict=True)
        runs = [list(run) for _, run in itertools.groupby(pairs, lambda pair: _structure(pair[0]))]
        self.groups = tuple(_stacked(*zip(*run, strict=True)) for run in runs)
        self.counts = tuple(sum(share for _, share in run) for run in runs)
        if _checks.count("migrants", migrants, 0):
            smallest = min(_population_size(run[0][0]) for run in runs)
            _checks.count("migrants", migrants, 0, smallest - 1)
        self.migrants = int(migrants)
        if not _checks.is_traced(interval):
            interval = _checks.count("interval", interval, 1, 2**31 - 1)
        self.interval = interval
        self.ring = _checks.choice("ring", ring, ("random", "fixed"))
        self.mesh = None if mesh is None else devices.flat_mesh(mesh)

    @property
    def batch_size(self) -> int:
        return sum(self._batches)

    def start(self, key: Array) -> IslandSearch:
        def start(algo: Algorithm, number: Array, key: Array) -> Any:
            return algo.start(_own(key, number))

        groups = self._on_islands(start, key)
        return IslandSearch(groups=groups, counts=self.counts, waited=jnp.zeros((), np.int32))

    def start_at(self, key: Array, points: Array) -> IslandSearch:
        def start_at(algo: Algorithm, number: Array, shared: Any) -> Any:
            key, points = shared
            return algo.start_at(_own(key, number), points)

        return self.start(key).replace(groups=self._on_islands(start_at, (key, points)))

    def mean_genes(self, search: IslandSearch) -> Array | None:
        if not all(isinstance(group, ES | OpenES) for group in self.groups):
            return None

        def centre(algo: Algorithm, number: Array, shared: None, search: Any) -> Any:
            if isinstance(algo, ES):  # Its centre may be that of an earlier run.
                return algo.mean_genes(search), jnp.minimum(search.level, search.kept_level)
            return algo.mean_genes(search), jnp.sort(search.fitness)[len(search.fitness) // 2]

        centres, levels = zip(*self._on_islands(centre, None, search.groups), strict=True)
        return _lowest_island(centres, levels, self.counts)[0]

    def propose(self, key: Array, search: IslandSearch) -> tuple[Array, IslandSearch]:
        def propose(algo: Algorithm, number: Array, key: Array, search: Any) -> Any:
            return algo.propose(_own(key, number), search)

        genes, groups = zip(*self._on_islands(propose, key, search.groups), strict=True)
        return self._as_batch(genes), search.replace(groups=groups)

    def update(self, key: Array, search: IslandSearch, genes: Array, fitness: Array) -> Any:
        return self._learn_on_islands(key, search, genes, fitness, Score(fitness))

    @property
    def _ranking(self) -> Ranking:
        return self.groups[0]._ranking

    @property
    def _objectives(self) -> int | None:
        return self.groups[0]._objectives

    def _learn(self, key: Array, search: Any, genes: Array, fitness: Array, score: Score) -> Any:
        if type(self).update is not Islands.update:
            return self.update(key, search, genes, fitness)
        return self._learn_on_islands(key, search, genes, fitness, Score(*score[:3]))

    def _learn_on_islands(self, key: Array, search: IslandSearch, *batch: Any) -> IslandSearch:
        def learn(algo: Algorithm, number: Array, key: Array, search: Any, own: Any) -> Any:
            return algo._learn(_own(key, number), search, *own)

        leaves, structure = jax.tree.flatten(batch)
        shares = [
            jax.tree.unflatten(structure, own)
            for own in zip(*map(self._by_island, leaves), strict=True)
        ]
        groups = self._on_islands(learn, key, search.groups, shares)
        return self._migrate(key, search.replace(groups=groups))

    def _advance(
        self, keys: StepKeys, state: State, f: Objective, budget: Array | None
    ) -> tuple[State, Array, Ranked]:
        """Scores each island's batch where it was bred, so that no batch leaves its device."""
        several_x0 = state.x0 is not None and state.x0.ndim > 1
        if isinstance(f, BatchObjective) or shares_key(f) or several_x0:
            return super()._advance(keys, state, f, budget)  # These need the batch as a whole.
        least = self.space.least_calls(f, self.batch_size)
        spare = None if budget is None else (budget - least) // sum(self.counts)

        def advance(algo: Algorithm, number: Array, shared: Any, search: Any) -> Any:
            keys, f, spare, x0, nit = shared
            genes, search = algo.propose(_own(keys.propose, number), search)
            if x0 is not None:
                genes = genes.at[0].set(jnp.where((nit == 0) & (number == 0), x0, genes[0]))
            usual = algo.space.least_calls(f, len(genes))
            allowed = None if spare is None else usual + spare
            ranked = steps.evaluate(algo, f, _own(keys.score, number), genes, allowed)
            search = algo._learn(
                _own(keys.update, number), search, genes, ranked.fitness, ranked.score
            )
            extra = jnp.asarray(ranked.calls - usual, nit.dtype)
            return (
                search,
                algo.space.decode(genes),
                ranked._replace(calls=extra, score=Score(ranked.fitness)),
            )

        shared = keys, f, spare, state.x0, state.nit
        outcomes = self._on_islands(advance, shared, state.search.groups)
        groups, points, scores = zip(*outcomes, strict=True)
        fitness = self._as_batch([part.fitness for part in scores])
        best_x, best_fitness, extra = (
            _summary(scores) if self.mesh is None else _sharded_summary(scores, self.counts)
        )
        search = self._migrate(keys.update, state.search.replace(groups=groups))
        best, calls = Score(best_fitness), least + extra
        ranked = Ranked(fitness, best_x, best_fitness, best, calls, Score(fitness))
        return steps.counted(self, state, ranked, search), self._as_batch(points), ranked

    def _migrate(self, key: Array, search: IslandSearch) -> IslandSearch:
        if self.migrants == 0 or sum(self.counts) == 1:
            return search
        choice_key, ring_key = random.split(key, 2, step=-1)

        def send(_: Algorithm, number: Array, key: Array, island: Island) -> Any:
            return emigrants(_own(key, number), island, self.migrants)

        def receive(_: Algorithm, number: Array, shared: None, *own: Any) -> Any:
            return settle(*own)

        def exchange(islands: tuple[Island, ...]) -> tuple[Island, ...]:
            arriving = self._routed(ring_key, self._on_islands(send, choice_key, islands))
            return self._on_islands(receive, None, islands, arriving)

        due = search.waited + 1 >= jnp.asarray(self.interval, np.int32)
        islands = when_cheap(due, exchange, tuple(map(Island.of, search.groups)))
        return search.replace(
            groups=tuple(new.into(old) for new, old in zip(islands, search.groups, strict=True)),
            waited=jnp.where(due, 0, search.waited + 1),
        )

    def _routed(self, key: Array, leaving: Sequence[Migrants]) -> list[Migrants]:
        """Turns the migrants that leave each group's islands into those that arrive there."""
        ring_key, mesh = key if self.ring == "random" else None, self.mesh
        if ring_key is None and mesh is not None and not any(n % mesh.size for n in self.counts):
            return to_neighbours(leaving, mesh)

        def joined(*leaves: Array) -> Array:
            return jnp.concatenate([x[:n] for x, n in zip(leaves, self.counts, strict=True)])

        everyone = jax.tree.map(joined, *meshes.replicated(leaving, mesh))
        arriving = meshes.replicated(around_ring(ring_key, everyone), mesh)
        leaves, structure = jax.tree.flatten(arriving)
        parts = (jnp.split(leaf, np.cumsum(self.counts)[:-1]) for leaf in leaves)
        return [jax.tree.unflatten(structure, part) for part in zip(*parts, strict=True)]

    def _on_islands(self, fn: Callable[..., Any], shared: Any, *stacked: Sequence[Any]) -> Any:
        """Maps `fn(algo, number, shared, *own)` over each group's islands, on their devices."""

        def on_island(common: Any, algo: Algorithm, number: Array, *own: Any) -> Any:
            space, shared = common
            return fn(algo.replace(space=space), number, shared, *own)

        numbers = np.split(np.arange(sum(self.counts), dtype=np.int32), np.cumsum(self.counts)[:-1])
        return tuple(
            meshes.map_rows(on_island, self.mesh, (self.space, shared), *rows)
            for rows in zip(self.groups, numbers, *stacked, strict=True)
        )

    @property
    def _batches(self) -> list[int]:
        pairs = zip(self.groups, self.counts, strict=True)
        return [count * algo.replace(space=self.space).batch_size for algo, count in pairs]

    def _as_batch(self, groups: Sequence[Array]) -> Array:
        pairs = zip(groups, self.counts, strict=True)
        return jnp.concatenate([x[:count].reshape(-1, *x.shape[2:]) for x, count in pairs])

    def _by_island(self, batch: Array) -> list[Array]:
        pairs = zip(jnp.split(batch, np.cumsum(self._batches)[:-1]), self.counts, strict=True)
        return [part.reshape(count, -1, *batch.shape[1:]) for part, count in pairs]


def _own(key: Array, number: Array) -> Array:
    """An island's key depends on its number alone, and so not on the devices."""
    return random.split(key, 1, number)[0]


def _summary(groups: Sequence[Ranked]) -> tuple[Array, Array, Array]:
    """Returns the best point of all the islands, its value and the sum of their calls."""
    parts = zip(*((each.best_x, each.best_fitness, each.calls) for each in groups), strict=True)
    points, values, calls = map(jnp.concatenate, parts)
    least, best = lowest(values)
    return take_rows(points, best), least, calls.sum()


def _sharded_summary(groups: Sequence[Ranked], counts: Sequence[int]) -> tuple[Array, Array, Array]:
    """Is `_summary` by reductions alone, so that devices exchange one point and not all of them."""
    points, values = zip(*((each.best_x, each.best_fitness) for each in groups), strict=True)
    calls = [
        jnp.where(np.arange(len(each.best_fitness)) < count, each.calls, 0).sum()
        for each, count in zip(groups, counts, strict=True)
    ]
    return *_lowest_island(points, values, counts), jnp.stack(calls).sum()


def _lowest_island(
    points: Sequence[Array], values: Sequence[Array], counts: Sequence[int]
) -> tuple[Array, Array]:
    """Returns the point and the value of the island whose value is lowest, by reductions alone."""
    winners, least = [], []
    for own_points, own_values, count in zip(points, values, counts, strict=True):
        row = np.arange(len(own_values), dtype=np.int32)
        real = jnp.where(row < count, own_values, jnp.inf)
        least.append(real.min())
        winner = jnp.where(real == least[-1], row, count).min()
        winners.append(jnp.where((row == winner)[:, None], own_points, 0).sum(0))
    best = jnp.argmin(jnp.stack(least))
    return jnp.stack(winners)[best], jnp.stack(least)[best]


def _checked_algorithms(algo: Any) -> list[Algorithm]:
    algos = list(algo) if isinstance(algo, list | tuple) else [algo]
    if not algos or not all(isinstance(each, Algorithm) for each in algos):
        raise TypeError(
            f"algo must be an algorithm such as jaxga.MGG(space), or a list of them, got {algo!r}"
        )
    if len({each._objectives for each in algos}) > 1:
        raise ValueError("the algorithms differ in their objectives: give them all the same number")
    space = algos[0].space
    for index, other in enumerate(each.space for each in algos):
        same = _structure(other) == _structure(space) and other.dtype == space.dtype
        if same and other is not space and not _checks.is_traced(space, other):
            same = all(map(np.array_equal, jax.tree.leaves(space), jax.tree.leaves(other)))
        if not same:
            raise ValueError(
                f"algo[{index}] has another space than algo[0], where migrants would make no "
                "sense: build them all on one space"
            )
    return algos


def _structure(tree: Frozen) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [np.shape(leaf) for leaf in leaves]


def _stacked(algos: Sequence[Algorithm], shares: Sequence[int]) -> Algorithm:
    def stack(*leaves: Any) -> Any:
        module: Any = jnp if _checks.is_traced(leaves) else np
        return module.repeat(module.stack(leaves), np.array(shares), axis=0)

    return jax.tree.map(stack, *(algo.replace(space=None) for algo in algos))


def _population_size(algo: Algorithm) -> int:
    search = jax.eval_shape(lambda: algo.start(jax.random.key(0)))
    fields = leaf_fields(search) if isinstance(search, Frozen) else getattr(search, "_fields", ())
    if not {"population", "fitness"} <= set(fields):
        raise TypeError(
            f"{type(algo).__name__} keeps no population and fitness fields for migrants to join: "
            "pass migrants=0 to run the islands side by side, or use jaxga.run_trials"
        )
    return len(search.fitness)
