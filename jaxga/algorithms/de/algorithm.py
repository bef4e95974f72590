"""`DE`: a population in which each member in turn meets a rival, and the better one stays."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _checks
from jaxga._kernels.packing import choose, pack, unpack
from jaxga._kernels.ranking import NO_ROW
from jaxga._kernels.xla import replace_rows, take_rows, when_cheap
from jaxga._pytree import Frozen
from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.convergence import coincide, value_resolution
from jaxga.algorithms.de import adaptive, blocks
from jaxga.spaces import Space

_MEMBERS_A_VARIABLE = 18
_MOST_MEMBERS = 64
# Each run shrinks its population over twice as many evaluations as the one before, up to a limit.
_MOST_DOUBLINGS = 6
# A run ends after this many generations in a row in which no rival was better than its member.
_PATIENCE = 100


def first_run_evals(dim: int) -> float:
    """The evaluations over which the first run shrinks its population."""
    return dim * min(max(110 * dim, 1200), 2400)


class Tally(NamedTuple):
    """The counters of a search."""

    filled: Any  # The rows in use.
    size: Any  # The rows that will be in use once the population is filled.
    cursor: Any  # The row that the next batch begins at.
    steps: Any  # Since this run began.
    stalled: Any  # Steps since a rival was better than its member.
    runs: Any  # Finished ones.


class DESearch(Frozen):
    """A population whose first `filled` rows are in use. Only "adaptive" has the last 3 fields."""

    population: Array
    fitness: Array
    counters: Array  # A packed `Tally`.
    archive: Array | None  # For each row, the member that it held before.
    memory: Array | None  # Of the settings that made better rivals.
    settings: Array | None  # F and CR of each rival that awaits its value.

    @property
    def tally(self) -> Tally:
        return unpack(self.counters, Tally(*[np.int32(0)] * len(Tally._fields)))

    @property
    def filled(self) -> Array:
        return self.tally.filled

    @property
    def filling(self) -> Array:
        """Whether asks still return uniform samples."""
        tally = self.tally
        return tally.filled < tally.size


class DE(Algorithm, static=("population_size", "batch", "strategy")):
    """Differential evolution that adapts its own settings, like L-SHADE.

    A member x meets the rival x + F (guide − x) + F (a − b), of which it takes each variable with
    probability CR. The guide is one of the best members, a is any member, and b is a member or a
    former one. F and CR are drawn around the values that lately made better rivals, and the
    population shrinks as the run goes on (Tanabe and Fukunaga, 2014). A gene that would cross a
    wall stops half way to it, whatever the space's repair rule.

    It does not know the budget. The first run shrinks over 1,200 to 2,400 evaluations a variable,
    and a converged run is followed by one that takes twice as long. A point costs O(n) time.

    Args:
        space: Where to search.
        population_size: The members that a run starts with, at least 4. The default is 18 a
            variable, and at most 64; under "blocks" it is 20.
        batch_size: The members that meet a rival in each step, and the size that the population
            shrinks to. The default is a fifth of the population, and at least 12.
        strategy: "blocks" makes rivals that differ in a few neighbouring variables
            (DE/rand/1/exp), in a population of constant size that follows the space's repair
            rule. It is several times faster where the variables interact little.

    >>> import jax, jaxga
    >>> algo = jaxga.DE(jaxga.spaces.Bounded([-512] * 5, [512] * 5))
    >>> result = jaxga.run(algo, jaxga.problems.schwefel, jax.random.key(0), max_evals=20_000)
    >>> [round(x) for x in result.x.tolist()]
    [421, 421, 421, 421, 421]
    """

    population_size: int
    batch: int
    strategy: str

    def __init__(
        self,
        space: Space,
        *,
        population_size: int | None = None,
        batch_size: int | None = None,
        strategy: Literal["adaptive", "blocks"] = "adaptive",
    ) -> None:
        super().__init__(space)
        self.strategy = _checks.choice("strategy", strategy, ("adaptive", "blocks"))
        least = 1 if batch_size is None else _checks.count("batch_size", batch_size)
        if population_size is None:
            usual = min(_MEMBERS_A_VARIABLE * space.dim, _MOST_MEMBERS) if self._adapts else 20
            population_size = max(usual, least)
        self.population_size = size = _checks.count("population_size", population_size, 4)
        if batch_size is None:
            batch_size = min(size, max(12, size // 5))
        self.batch = _checks.count("batch_size", batch_size, 1, size)

    @property
    def batch_size(self) -> int:
        return self.batch

    @property
    def _adapts(self) -> bool:
        return self.strategy == "adaptive"

    def start(self, key: Array) -> DESearch:
        return self._blank()

    def _blank(self) -> DESearch:
        size, dtype = self.population_size, self.space.dtype
        population = jnp.broadcast_to(self.space.lower, (size, self.space.dim))
        return DESearch(
            population=population,
            fitness=jnp.full(size, jnp.inf, dtype),
            counters=jnp.asarray(self._first_tally(0), np.int32),
            archive=population if self._adapts else None,
            memory=jnp.asarray(adaptive.first_memory(dtype)) if self._adapts else None,
            settings=jnp.zeros((2, self.batch), dtype) if self._adapts else None,
        )

    def propose(self, key: Array, search: DESearch) -> tuple[Array, DESearch]:
        genes, search = self.rivals(key, search)
        samples = when_cheap(search.filling, lambda _: self.space.sample(key, self.batch), genes)
        return samples, search

    def update(self, key: Array, search: DESearch, genes: Array, fitness: Array) -> DESearch:
        search = self.select(search, genes, fitness)
        tally = search.tally
        stalled = tally.stalled > _PATIENCE * -(-tally.size // self.batch)
        return self.restart(search, self.converged(search) | stalled)

    # The parts of a step, for a schedule such as `Portfolio` that decides on restarts itself.

    def search_of(self, population: Array, fitness: Array, filled: Array | bool) -> DESearch:
        """Returns a search at the start of a generation, with these members if `filled`."""
        tally = self._first_tally(0)._replace(filled=jnp.where(filled, self.population_size, 0))
        return self._blank().replace(
            population=population, fitness=fitness, counters=pack(tally, np.int32)
        )

    def rivals(self, key: Array, search: DESearch) -> tuple[Array, DESearch]:
        """Returns the next members' rivals. While the population is filling they mean nothing."""
        rows = self._rows(search.tally)
        if not self._adapts:
            members = self._read(search.population, rows)
            return blocks.rivals(
                self.space, key, search.population, search.fitness, members
            ), search
        genes, settings = adaptive.rivals(self.space, key, search, rows, search.tally.size)
        return genes, search.replace(settings=settings)

    def select(self, search: DESearch, genes: Array, fitness: Array) -> DESearch:
        """Lets each rival that is no worse replace its member, or fills rows with these genes."""
        tally, filling = search.tally, search.filling
        rows = self._rows(tally)
        members, values = self._read(search.population, rows), self._read(search.fitness, rows)
        better, wins = (fitness < values) & ~filling, (fitness <= values) | filling
        kept = jnp.where(wins[:, None], genes, members), jnp.where(wins, fitness, values)
        # The last batch of a fill may have more rows than are vacant.
        rows = jnp.where(filling & (rows < tally.cursor), NO_ROW, rows)
        size = tally.size
        if self._adapts:
            kept, size = self._shrunk(search, *kept)
            moves = self.space.nearest(genes, members) - members
            generations = self.batch / tally.size.astype(self.space.dtype)
            memory = adaptive.remembered(self.space, search, moves, better, generations)
            leaving = jnp.where(filling, genes, members)
            search = search.replace(
                archive=replace_rows(search.archive, jnp.where(wins, rows, NO_ROW), leaving),
                memory=jnp.where(filling, adaptive.first_memory(memory.dtype), memory),
            )
        if self.batch < self.population_size:
            kept = replace_rows((search.population, search.fitness), rows, kept)
        tally = tally._replace(
            filled=jnp.minimum(tally.filled + self.batch, size),
            size=size,
            cursor=lax.rem(tally.cursor + self.batch, size),
            steps=jnp.minimum(tally.steps + 1, 2**30),
            stalled=jnp.where(filling | better.any(), 0, tally.stalled + 1),
        )
        return search.replace(population=kept[0], fitness=kept[1], counters=pack(tally, np.int32))

    def converged(self, search: DESearch) -> Array:
        """Says whether the members are `level`, or one point as far as precision tells."""
        together = coincide(self.space, search.population[: max(self.batch, 4)])
        return (self.level(search) | together) & ~search.filling

    def level(self, search: DESearch) -> Array:
        """Says whether most members have the best value, but for rounding."""
        used = lax.iota(np.int32, self.population_size) < search.filled
        best = self.best_value(search)
        equal = used & (search.fitness <= best + value_resolution(best))
        return 2 * jnp.sum(equal, dtype=np.int32) > search.filled

    def best_value(self, search: DESearch) -> Array:
        """Returns the lowest fitness in this run's population."""
        used = lax.iota(np.int32, self.population_size) < search.filled
        return jnp.min(jnp.where(used, search.fitness, jnp.inf))

    def restart(self, search: DESearch, due: Array) -> DESearch:
        """If `due`, has the next asks fill a new population."""
        tally = search.tally
        first = self._first_tally(jnp.minimum(tally.runs + 1, _MOST_DOUBLINGS))
        return search.replace(counters=pack(choose(due, first, tally), np.int32))

    def _first_tally(self, runs: Array | int) -> Tally:
        return Tally(filled=0, size=self.population_size, cursor=0, steps=0, stalled=0, runs=runs)

    def _rows(self, tally: Tally) -> Array:
        rows = tally.cursor + lax.iota(np.int32, self.batch)
        return jnp.where(rows < tally.size, rows, rows - tally.size)

    def _read(self, array: Array, rows: Array) -> Array:
        return array if self.batch == self.population_size else take_rows(array, rows)

    def _shrunk(
        self, search: DESearch, genes: Array, values: Array
    ) -> tuple[tuple[Array, Array], Array]:
        """Gives up the last row when that is due. Its member replaces the worst of this batch."""
        tally, least = search.tally, max(self.batch, 4)
        steps = first_run_evals(self.space.dim) / self.batch
        progress = tally.steps.astype(np.float32) / (steps * (1 << tally.runs).astype(np.float32))
        wanted = least + (self.population_size - least) * jnp.maximum(1 - progress, 0)
        last = tally.size - 1
        due = (last.astype(np.float32) >= wanted) & (tally.cursor + self.batch <= last)
        due &= ~search.filling
        worst = lax.iota(np.int32, self.batch) == lax.argmax(values, 0, np.int32)
        last_value = take_rows(search.fitness, last)
        moved = due & worst & (last_value < values)
        genes = jnp.where(moved[:, None], take_rows(search.population, last)[None], genes)
        return (genes, jnp.where(moved, last_value, values)), jnp.where(due, last, tally.size)
