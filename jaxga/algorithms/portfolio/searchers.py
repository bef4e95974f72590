"""Fits each algorithm to the portfolio: one batch size, and restarts decided from outside.

A searcher's `propose` also gets uniform samples, which open a run and fill a population. Each
changes only its own fields of the state.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.packing import choose
from jaxga._kernels.xla import put_rows, take_rows, when_cheap
from jaxga.algorithms.de import DE, DESearch
from jaxga.algorithms.descent import Descent
from jaxga.algorithms.descent.base import DONE
from jaxga.algorithms.es import ES, gaussian
from jaxga.algorithms.jgg import JGG
from jaxga.algorithms.portfolio.control import OPENING
from jaxga.algorithms.portfolio.progress import Outcome
from jaxga.algorithms.portfolio.state import Ensemble, PortfolioState
from jaxga.spaces import Space
from jaxga.spaces._base import reciprocal

# A hop draws about this many of the best point's variables anew.
_HOPPING_VARIABLES = 2


class Scored(NamedTuple):
    """A batch with its values."""

    genes: Array
    fitness: Array
    ranks: Array
    winner: Array  # The best row's genes.


def _opening(state: PortfolioState) -> Array:
    return state.window.step == OPENING


def _only_converged(converged: Array, state: PortfolioState) -> Outcome:
    unread = jnp.zeros((), state.fitness.dtype)
    return Outcome(converged, unread, unread)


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
        return _only_converged(gaussian.collapsed(self.es.space, state.gaussian), state)

    def window_length(self, doublings: Array) -> Array:
        """The steps over which a run should show progress, in whole generations."""
        steps = 10 * min(self.es.space.dim, 200) // self.es.batch_size
        return (6 + (steps >> doublings)) << doublings


class EnsembleSearcher(NamedTuple):
    """ENSEMBLE: `JGG`, whose brood spans several batches."""

    jgg: JGG
    batch: int

    @classmethod
    def of(cls, space: Space, batch: int) -> "EnsembleSearcher":
        size = max(10 * space.dim, 30)
        jgg = JGG(
            space,
            population_size=size,
            max_population_size=max(size, min(4 * size, 2048)),
            children=batch * max(1, round(4 * space.dim / batch)),
        )
        return cls(jgg, batch)

    def start(self, key: Array) -> Ensemble:
        space, shape = self.jgg.space, (self._parts, self.batch)
        children = jnp.zeros((*shape, space.dim), space.dtype)
        return Ensemble(self.jgg.start(key), children, jnp.zeros(shape, space.dtype))

    def propose(
        self, key: Array, state: PortfolioState, samples: Array
    ) -> tuple[Array, PortfolioState]:
        ensemble, part = self._ensemble(state), self._part(state)
        members = self.jgg.restart(ensemble.members, _opening(state) & ~ensemble.members.filling)

        def breed(_: object) -> tuple[Array, Array | None]:
            children, noise = self.jgg.offspring(key, members)
            return children.reshape(ensemble.children.shape), noise

        children, noise = when_cheap(part == 0, breed, (ensemble.children, members.noise))
        genes = jnp.where(members.filling, samples, take_rows(children, part))
        ensemble = Ensemble(members.replace(noise=noise), children, ensemble.fitness)
        return genes, state.replace(ensemble=ensemble)

    def update(self, key: Array, state: PortfolioState, batch: Scored) -> PortfolioState:
        ensemble, part = self._ensemble(state), self._part(state)
        children = put_rows(ensemble.children, part, batch.genes)
        fitness = put_rows(ensemble.fitness, part, batch.fitness)
        brood = children.reshape(self.jgg.children, -1), fitness.ravel()
        whole = ~_opening(state) & (part == self._parts - 1)
        members = when_cheap(whole, lambda old: self.jgg.select(key, old, *brood), ensemble.members)
        return state.replace(ensemble=Ensemble(members, children, fitness))

    def outcome(self, state: PortfolioState) -> Outcome:
        return _only_converged(self.jgg.collapsed(self._ensemble(state).members), state)

    def window_length(self, state: PortfolioState, opens: Array) -> Array:
        """The steps in which the members are replaced about four times over."""
        members = self._ensemble(state).members
        size = self.jgg.restart(members, opens & ~members.filling).size
        return 4 * (1 + lax.div(size, np.int32(self.jgg.space.dim + 1))) * self._parts

    @property
    def _parts(self) -> int:
        return self.jgg.children // self.batch

    def _part(self, state: PortfolioState) -> Array:
        return lax.rem(jnp.maximum(state.window.step, 0), np.int32(self._parts))

    def _ensemble(self, state: PortfolioState) -> Ensemble:
        assert state.ensemble is not None
        return state.ensemble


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
    """DESCENT: from x0, from a new best point, from a hop off it, or from the best of a batch."""

    descent: Descent

    def propose(
        self, key: Array, state: PortfolioState, samples: Array
    ) -> tuple[Array, PortfolioState]:
        space, schedule = self.descent.space, state.control.schedule
        lower, upper = space.gene_bounds
        chance = min(_HOPPING_VARIABLES / space.dim, 0.5)
        # One row of samples serves as the dice that pick the variables.
        redrawn = schedule.hops & ((samples[1] - lower) * reciprocal(upper - lower) < chance)
        start = jnp.where(redrawn, samples[0], state.best_genes)
        resumes = schedule.polishing | schedule.hops
        descent = self.descent.restart(state.descent, _opening(state), resumes, start)
        genes, descent = self.descent.propose(descent, samples)
        return genes, state.replace(descent=descent)

    def update(self, key: Array, state: PortfolioState, batch: Scored) -> PortfolioState:
        descent = self.descent.update(state.descent, batch.genes, batch.fitness, state.extra)
        return state.replace(descent=descent)

    def outcome(self, state: PortfolioState) -> Outcome:
        walk = state.descent.walk
        return Outcome(walk.phase == DONE, walk.value, jnp.zeros_like(walk.value))


Searcher = GaussianSearcher | EnsembleSearcher | BlocksSearcher | AdaptiveSearcher | DescentSearcher
