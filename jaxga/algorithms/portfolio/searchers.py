"""Fits each algorithm to the portfolio: one batch size, and restarts decided from outside.

A searcher's `propose` also gets uniform samples, which open a run and fill a population. Each
changes only its own fields of the state.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga._engine.records import Score
from jaxga._kernels.packing import choose
from jaxga.algorithms.de import DE, DESearch
from jaxga.algorithms.descent import Descent
from jaxga.algorithms.descent.base import DONE
from jaxga.algorithms.es import ES, gaussian
from jaxga.algorithms.portfolio.control import OPENING
from jaxga.algorithms.portfolio.progress import Outcome
from jaxga.algorithms.portfolio.scanning import has_other_starts, with_other_starts
from jaxga.algorithms.portfolio.state import PortfolioState
from jaxga.spaces._base import reciprocal

# A hop draws about this many of the best point's variables anew.
_HOPPING_VARIABLES = 2
# A check starts this share of the way from the best point to a random one.
_CHECKING_DISTANCE = 0.01


class Scored(NamedTuple):
    """A batch with its values."""

    genes: Array
    fitness: Array
    ranks: Array
    winner: Array  # The best row's genes.
    margins: Array | None


def _opening(state: PortfolioState) -> Array:
    return state.window.step == OPENING


class GaussianSearcher(NamedTuple):
    """WIDE and LOCAL: an `ES` run from the best of a uniform batch, or from the best point."""

    es: ES

    def propose(
        self, key: Array, state: PortfolioState, samples: Array
    ) -> tuple[Array, PortfolioState]:
        genes, draw = gaussian.sample(self.es.space, key, state.gaussian, self.es.batch_size)
        return jnp.where(_opening(state), samples, genes), state.replace(draw=draw)

    def update(self, key: Array, state: PortfolioState, batch: Scored) -> PortfolioState:
        space, schedule, step = self.es.space, state.control.schedule, state.window.step
        centre = jnp.where(schedule.revisits, state.best_genes, batch.winner)
        first = gaussian.begin(space, centre, schedule.scale * space.width, self.es.diagonal)
        later = gaussian.adapt(
            space, state.gaussian, state.draw, batch.ranks, schedule.doublings, step
        )
        return state.replace(gaussian=choose(_opening(state), first, later))

    def outcome(self, state: PortfolioState) -> Outcome:
        unread = jnp.zeros((), state.fitness.dtype)  # The windows tell these.
        return Outcome(gaussian.collapsed(self.es.space, state.gaussian), unread, unread)

    def window_length(self, doublings: Array) -> Array:
        """The steps over which a run should show progress, in whole generations."""
        steps = 10 * min(self.es.space.dim, 200) // self.es.batch_size
        return (6 + (steps >> doublings)) << doublings


def _evolution_outcome(de: DE, search: DESearch) -> Outcome:
    best = de.best_value(search)
    # A population whose values are level has nothing left to change.
    change = jnp.where(de.level(search), 0, search.fitness[: de.batch_size].max() - best)
    return Outcome(de.converged(search), best, change)


class BlocksSearcher(NamedTuple):
    """BLOCKS: a `DE` of one batch of members, which changes a few variables at a time."""

    de: DE

    def propose(
        self, key: Array, state: PortfolioState, samples: Array
    ) -> tuple[Array, PortfolioState]:
        genes, _ = self.de.rivals(key, self.de.search_of(state.population, state.fitness, True))
        return jnp.where(_opening(state), samples, genes), state

    def update(self, key: Array, state: PortfolioState, batch: Scored) -> PortfolioState:
        search = self.de.search_of(state.population, state.fitness, ~_opening(state))
        search = self.de.select(search, batch.genes, batch.fitness)
        return state.replace(population=search.population, fitness=search.fitness)

    def outcome(self, state: PortfolioState) -> Outcome:
        return _evolution_outcome(self.de, self.de.search_of(state.population, state.fitness, True))


class AdaptiveSearcher(NamedTuple):
    """ADAPTIVE: a `DE` with a large population, which shrinks."""

    de: DE

    def propose(
        self, key: Array, state: PortfolioState, samples: Array
    ) -> tuple[Array, PortfolioState]:
        search = self.de.restart(state.adaptive, _opening(state) & ~state.adaptive.filling)
        genes, search = self.de.rivals(key, search)
        return jnp.where(search.filling, samples, genes), state.replace(adaptive=search)

    def update(self, key: Array, state: PortfolioState, batch: Scored) -> PortfolioState:
        return state.replace(adaptive=self.de.select(state.adaptive, batch.genes, batch.fitness))

    def outcome(self, state: PortfolioState) -> Outcome:
        return _evolution_outcome(self.de, state.adaptive)


class DescentSearcher(NamedTuple):
    """DESCENT: from x0, from a new best point, from beside it, or from the best of a batch."""

    descent: Descent
    gradient: Callable[[Array], Array] | None

    def propose(
        self, key: Array, state: PortfolioState, samples: Array
    ) -> tuple[Array, PortfolioState]:
        space, schedule = self.descent.space, state.control.schedule
        lower, upper = space.gene_bounds
        chance = min(_HOPPING_VARIABLES / space.dim, 0.5)
        # One row of samples serves as the dice that pick the variables.
        redrawn = schedule.hops & ((samples[1] - lower) * reciprocal(upper - lower) < chance)
        start = jnp.where(redrawn, samples[0], state.best_genes)
        start += jnp.where(schedule.checks, _CHECKING_DISTANCE * (samples[0] - start), 0)
        resumes = schedule.polishing | schedule.hops | schedule.checks
        descent = self.descent.restart(state.descent, _opening(state), resumes, start)
        if has_other_starts(self.descent):
            descent, samples = with_other_starts(
                self.descent, descent, schedule, _opening(state), state.best_genes, samples
            )
        genes, descent = self.descent.propose(descent, samples)
        return genes, state.replace(descent=descent)

    def update(self, key: Array, state: PortfolioState, batch: Scored) -> PortfolioState:
        score = Score(batch.fitness, batch.margins, gradient=self.gradient)
        descent = self.descent.learn(state.descent, batch.genes, batch.fitness, score)
        return state.replace(descent=descent)

    def outcome(self, state: PortfolioState) -> Outcome:
        space, walk, point = self.descent.space, state.descent.walk, state.descent.point
        # Equal values elsewhere may be a plateau or a kink, so only the best point has a say.
        eps = float(jnp.finfo(space.dtype).eps)
        near = eps**0.45 * space.width
        at_best = jnp.all(jnp.abs(space.nearest(state.best_genes, point) - point) <= near)
        # Where the least value is 0, its own rounding sets no scale, so the first slope does.
        change = walk.gain + eps**1.5 * walk.unit
        return Outcome(walk.phase == DONE, walk.value, jnp.where(at_best, change, jnp.inf))


class AbsentSearcher:
    """Stands for those that are left out, so that the descent is still compiled as a branch.

    Otherwise XLA would fuse it with the code around it, and it would round differently.
    """

    def propose(
        self, key: Array, state: PortfolioState, samples: Array
    ) -> tuple[Array, PortfolioState]:
        return samples, state

    def update(self, key: Array, state: PortfolioState, batch: Scored) -> PortfolioState:
        return state

    def outcome(self, state: PortfolioState) -> Outcome:
        unread = jnp.zeros((), state.fitness.dtype)
        return Outcome(jnp.bool_(False), unread, unread)


Searcher = AbsentSearcher | GaussianSearcher | BlocksSearcher | AdaptiveSearcher | DescentSearcher
