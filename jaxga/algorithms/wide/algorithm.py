"""`Wide`: gives each of its searchers some rows of every batch."""

import math
from functools import partial
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _checks
from jaxga._engine.ranking import is_capped
from jaxga._engine.records import Score
from jaxga._kernels import random
from jaxga._kernels.xla import lowest, take_rows
from jaxga._pytree import Frozen
from jaxga.algorithms.base import Algorithm, State
from jaxga.algorithms.convergence import gene_resolution, value_resolution
from jaxga.algorithms.es.opening import refines, weight_scale
from jaxga.algorithms.es.walls import confine, gene_range
from jaxga.algorithms.wide import members
from jaxga.algorithms.wide.coupled import WIDEST, Coupled, coefficients
from jaxga.algorithms.wide.descent import LADDER, Descent
from jaxga.algorithms.wide.diagonal import Diagonal
from jaxga.algorithms.wide.progress import Progress, Ranked, Rows
from jaxga.algorithms.wide.scan import Scan
from jaxga.algorithms.wide.votes import Votes, agree
from jaxga.spaces import Space
from jaxga.spaces._base import reciprocal

_MOST_COUPLED = 100  # With more variables, the distributions are diagonal.
_ALWAYS_MODELLED = 10  # With so few, the model makes better use of the rows than a descent does.
_LONGEST_REST = 256
# A run's first deviation, as a share of each gene's range, by where it starts.
_ANYWHERE, _AT_GOOD_POINT, _AT_BEST_POINT = 0.25, 0.1, 0.03

T = TypeVar("T")


class Layout(NamedTuple):
    """A batch holds the runs' samples, and then a row for each member of the population."""

    runs: int
    size: int  # The rows of one run.
    members: int
    descent: int  # The most rows, at the end of the batch, that a descent takes while it lasts.

    @classmethod
    def of(cls, dim: int, batch: int, differences: bool) -> "Layout":
        rows = min(max(0.625 * batch, min(0.75 * batch, 5 * dim)), batch - 2)
        # More rows than a model needs go partly to more runs, and partly to larger ones.
        enough = max(24, 1.3 * coefficients(dim))
        runs = 1 if rows < 1.5 * enough else math.ceil(math.sqrt(rows / enough))
        size, descent = int(rows / runs), min(dim + len(LADDER), 3 * batch // 4)
        modelled = dim <= _ALWAYS_MODELLED or (
            dim <= _MOST_COUPLED and coefficients(dim) <= 2 * size
        )
        descends = differences and not modelled and descent >= 2 * len(LADDER)
        return cls(runs, size, batch - runs * size, descent if descends else 0)


class Run(NamedTuple):
    """A normal distribution, from its start until it has converged or is given up."""

    normal: Coupled | Diagonal
    progress: Progress
    greedy: Array
    independent: Array  # False if it began at the best point.


class Descents(NamedTuple):
    """The descent in progress, or the pause before the next one."""

    current: Descent
    independent: Array
    resting: Array  # The steps until it starts.
    rest: Array  # The length of the last pause.
    reached: Array  # The lowest fitness at which one has ended.


class WideSearch(Frozen, optional=("descents",)):
    """Every searcher's state. The population holds the best point of each row of the batch."""

    runs: Run  # Stacked.
    scan: Scan
    descents: Descents | None
    population: Array
    fitness: Array
    best_genes: Array
    best: Array
    polished: Array  # The best fitness that any run has had.
    votes: Votes
    mean: Array  # The centre that a run had at the lowest level so far, and that level.
    mean_level: Array


class Wide(Algorithm, static=("batch", "differences")):
    """The search of `Portfolio` for wide batches, in which all searchers take every step.

    Args:
        space: Where to search.
        batch_size: The points in every ask, at least 6.
        differences: Whether a descent may take rows for finite differences. Every `propose` must
            then be followed by the scores of its own rows, in their order.

    Without differences, any points may be told in any order. Each searcher owns some rows, so it
    learns most if a point comes back in the row in which it was proposed.
    """

    batch: int
    differences: bool
    _takes_any_points: ClassVar[bool] = True

    def __init__(self, space: Space, *, batch_size: int, differences: bool = False) -> None:
        super().__init__(space)
        self.batch = _checks.count("batch_size", batch_size, 6)
        self.differences = differences

    @property
    def batch_size(self) -> int:
        return self.batch

    @staticmethod
    def settled(state: State) -> Array:
        """Says whether five independent runs agree, and one more for each miss, up to 16."""
        return state.search.votes.settled

    def start(self, key: Array) -> WideSearch:
        lower, upper = self.space.gene_bounds
        # Near the middle, the first samples cover the box best.
        centre = 0.4 * (lower + upper) + 0.2 * self.space.sample(random.split(key, 3)[2], 1)[0]
        return self._first_search(key, centre, jnp.full_like(centre, _ANYWHERE))

    def start_at(self, key: Array, points: Array) -> WideSearch:
        space, x0 = self.space, points[0]
        deviation = jnp.full_like(x0, _AT_GOOD_POINT)
        if refines(space):
            deviation = 0.25 * weight_scale(space, x0) * reciprocal(gene_range(space))
        return self._first_search(key, x0, jnp.clip(deviation, 1e-12, WIDEST))

    def mean_genes(self, search: WideSearch) -> Array:
        return search.mean

    def propose(self, key: Array, search: WideSearch) -> tuple[Array, WideSearch]:
        space, layout, keys = self.space, self._layout, random.split(key)
        z = random.normal(keys[0], (layout.runs, layout.size, space.dim), space.dtype)
        normals = search.runs.normal
        samples = jax.vmap(lambda normal, z: normal.propose(space, z))(normals, z)
        trials, draws = members.propose(space, keys[1], *self._members(search))
        trials, scan = search.scan.propose(space, trials, draws)
        genes = jnp.concatenate([samples.reshape(-1, space.dim), trials])
        if search.descents is not None:
            own = search.descents.current.propose(space, layout.descent)
            own = jnp.pad(own, ((self.batch - layout.descent, 0), (0, 0)))
            genes = jnp.where(self._descending(search.descents)[:, None], own, genes)
        runs = search.runs._replace(normal=normals._replace(fresh=jnp.zeros(layout.runs, bool)))
        return confine(space, genes), search.replace(runs=runs, scan=scan)

    def update(self, key: Array, search: WideSearch, genes: Array, fitness: Array) -> WideSearch:
        values = jnp.where(is_capped(fitness), jnp.nan, fitness)
        return self._learn(key, search, genes, fitness, Score(values))

    def _learn(
        self, key: Array, search: WideSearch, genes: Array, fitness: Array, score: Score
    ) -> WideSearch:
        space, layout, keys = self.space, self._layout, random.split(key, 3)
        told = jnp.ones(self.batch, bool) if score.known is None else score.known
        margins = score.margins if score.margins is not None and score.margins.size else None
        values = score.values if score.values.ndim == 1 else fitness
        batch = Rows(genes, fitness, jnp.where(told, values, jnp.nan), told, margins)
        # Migrants arrive in the population, so the best point may be there too.
        least, row = lowest(jnp.concatenate([search.best[None], fitness, search.fitness]))
        pool = jnp.concatenate([search.best_genes[None], genes, search.population])
        earlier, search = search.best, search.replace(best=least, best_genes=take_rows(pool, row))
        search = search.replace(votes=search.votes.about(space, search.best_genes, least))
        if search.descents is not None:
            taken = self._descending(search.descents)
            own = jax.tree.map(lambda each: each[-layout.descent :], _only(batch, taken))
            search, batch = self._descended(keys[0], search, own, score), _only(batch, ~taken)

        cut = layout.runs * layout.size
        rest = jax.tree.map(lambda each: each[cut:], batch)
        scan, scanned = search.scan.learn(space, rest, search.best_genes, least, earlier)
        population, own_fitness = members.learn(
            search.population, search.fitness, batch, layout.members, scanned
        )
        shape = (layout.runs, layout.size)
        samples = jax.tree.map(lambda each: each[:cut].reshape(shape + each.shape[1:]), batch)
        runs = jax.vmap(partial(self._advanced, earlier))(search.runs, samples)
        level, row = lowest(jnp.concatenate([search.mean_level[None], runs.progress.level]))
        mean = take_rows(jnp.concatenate([search.mean[None], runs.normal.centre]), row)
        search = search.replace(
            runs=runs,
            scan=scan,
            population=population,
            fitness=own_fitness,
            mean=mean,
            mean_level=level,
        )
        return self._restarted(keys[1], keys[2], search)

    @property
    def _layout(self) -> Layout:
        return Layout.of(self.space.dim, self.batch, self.differences)

    def _members(self, search: WideSearch) -> tuple[Array, Array]:
        count = self._layout.members
        return search.population[-count:], search.fitness[-count:]

    def _first_search(self, key: Array, centre: Array, deviation: Array) -> WideSearch:
        space, layout, keys = self.space, self._layout, random.split(key, 3)
        nothing, zero = jnp.full((), jnp.inf, space.dtype), jnp.zeros((), np.int32)
        first = (np.arange(layout.runs) == 0)[:, None]
        runs = jax.vmap(self._run)(
            jnp.where(first, centre[None], space.sample(keys[0], layout.runs)),
            jnp.where(first, deviation[None], _ANYWHERE),
            jnp.arange(layout.runs) % 2 == 0,
            jnp.full(layout.runs, nothing),
        )
        descents = Descents(Descent.begin(space, centre), jnp.ones((), bool), zero, zero, nothing)
        return WideSearch(
            runs=runs,
            scan=Scan.begin(space, centre, random.bits(keys[1], (1,))[0]),
            descents=descents if layout.descent else None,
            population=jnp.broadcast_to(centre, (self.batch, space.dim)),
            fitness=jnp.full(self.batch, nothing),
            best_genes=centre,
            best=nothing,
            polished=nothing,
            votes=Votes.begin(centre),
            mean=centre,
            mean_level=nothing,
        )

    def _run(self, centre: Array, deviation: Array, greedy: Array, fitness: Array) -> Run:
        """`fitness` is that of the centre if it is the best point, and otherwise +inf."""
        space = self.space
        kind = Coupled if space.dim <= _MOST_COUPLED else Diagonal
        normal = kind.begin(space, self._layout.size, centre, deviation)
        return Run(normal, Progress.begin(centre, fitness, space.dtype), greedy, fitness == jnp.inf)

    def _advanced(self, earlier: Array, run: Run, rows: Rows) -> Run:
        ranked = Ranked.of(rows)
        progress = run.progress.after(rows.genes, ranked)
        normal = run.normal.learn(self.space, rows, ranked, progress, run.greedy)
        # Late rows of the run before it, or a plateau, hand a new run the best value.
        handed = (progress.age <= 2) & (
            jnp.abs(ranked.least - earlier) <= value_resolution(earlier)
        )
        return Run(normal, progress, run.greedy, run.independent & ~(handed & (earlier < jnp.inf)))

    def _restarted(self, key: Array, place_key: Array, search: WideSearch) -> WideSearch:
        """Replaces each run that has ended: at the best point, at a good member, or anywhere."""
        space, layout, runs, best = self.space, self._layout, search.runs, search.best
        progress, count = runs.progress, layout.runs
        resolution = 4 * jax.vmap(partial(gene_resolution, space))(runs.normal.centre)
        narrow = jnp.all(runs.normal.deviation * gene_range(space)[None] <= resolution, axis=1)
        converged = narrow | progress.flat
        # Few rows for many variables make slow progress, and only then show it.
        ended = converged | progress.hopeless(best, max(1, 2 * space.dim / layout.size))
        at_best = jax.vmap(partial(agree, space), (0, 0, None, None))
        agrees = converged & (progress.age > 2)
        agrees &= at_best(progress.best_genes, progress.best, search.best_genes, best)

        polished = jnp.minimum(search.polished, progress.best.min())
        is_first = np.arange(count, dtype=np.int32) == jax.lax.argmax(ended, 0, np.int32)
        polishes = is_first & (best < polished - value_resolution(best))
        draws = random.uniform(key, (2 + members.TOURNAMENT, count), space.dtype)
        population, fitness = self._members(search)
        member = members.good_members(fitness, draws[2:])
        follows = (draws[0] < 0.5) & (take_rows(fitness, member) < jnp.inf)
        centres = jnp.where(
            follows[:, None], take_rows(population, member), space.sample(place_key, count)
        )
        deviations = jnp.where(
            follows, _AT_GOOD_POINT * 0.3 ** draws[1], _ANYWHERE * 0.2 ** draws[1]
        )
        new = jax.vmap(self._run)(
            jnp.where(polishes[:, None], search.best_genes[None], centres),
            jnp.broadcast_to(
                jnp.where(polishes, _AT_BEST_POINT, deviations)[:, None], centres.shape
            ),
            polishes | follows | (draws[1] > 0.3),
            jnp.where(polishes, best, jnp.inf),
        )
        return search.replace(
            runs=jax.vmap(_choose)(ended, new, runs),
            polished=polished,
            votes=search.votes.after(ended & runs.independent, agrees),
        )

    def _descending(self, descents: Descents) -> Array:
        """Marks the rows of a batch that the descent takes."""
        size = self._layout.descent
        taken = descents.current.taken(self.space, size) & (descents.resting == 0)
        return jnp.pad(taken, (self.batch - size, 0))

    def _descended(self, key: Array, search: WideSearch, rows: Rows, score: Score) -> WideSearch:
        """Advances the descent. One that ends away from the best point doubles the next pause."""
        space, best, old = self.space, search.best, search.descents
        assert old is not None
        active = old.resting == 0
        descent = old.current.learn(space, rows, score.gradient, active)
        ended = active & descent.ended(best)
        agrees = agree(space, descent.point, descent.fitness, search.best_genes, best)
        rest = jnp.where(agrees & old.independent, 0, jnp.clip(2 * old.rest, 8, _LONGEST_REST))
        reached = jnp.where(ended, jnp.minimum(old.reached, descent.fitness), old.reached)
        polishes = ~(ended & agrees) & (best < reached - value_resolution(best))
        new = Descent.begin(space, jnp.where(polishes, search.best_genes, space.sample(key, 1)[0]))
        goes_on = active & ~ended
        descents = Descents(
            current=_choose(goes_on, descent, new),
            independent=jnp.where(goes_on, old.independent, ~polishes),
            resting=jnp.where(ended, rest, jnp.maximum(old.resting - 1, 0)),
            rest=jnp.where(ended, rest, old.rest),
            reached=reached,
        )
        votes = search.votes.after(ended & old.independent & (descent.age > 1), agrees)
        return search.replace(descents=descents, votes=votes)


def _only(rows: Rows, marked: Array) -> Rows:
    return rows._replace(
        fitness=jnp.where(marked, rows.fitness, jnp.inf),
        values=jnp.where(marked, rows.values, jnp.nan),
        told=rows.told & marked,
    )


def _choose(condition: Array, one: T, other: T) -> T:
    return jax.tree.map(partial(jnp.where, condition), one, other)
