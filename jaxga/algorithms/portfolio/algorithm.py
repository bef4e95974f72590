"""Runs the searchers in turn behind one ask shape."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _checks
from jaxga._pytree import Frozen
from jaxga._xla import put_rows, take_rows, when
from jaxga.algorithms.base import Algorithm, State
from jaxga.algorithms.convergence import ranks_of, value_resolution
from jaxga.algorithms.jgg import JGG, JGGSearch
from jaxga.algorithms.portfolio import differential, gaussian
from jaxga.algorithms.portfolio.gaussian import Gaussian
from jaxga.algorithms.portfolio.progress import Agreement, Run, Window
from jaxga.algorithms.portfolio.schedule import DIFFERENTIAL, ENSEMBLE, KINDS, LOCAL, Schedule
from jaxga.spaces import Space

# A run ends after this many windows without progress, or once the best value is this many of its
# spreads away. LOCAL runs are many and cheap; the others may be crawling along a valley.
_PATIENCE, _LOCAL_PATIENCE = 6, 3
_REACH, _LOCAL_REACH = 1000, 10


class Ensemble(NamedTuple):
    """A JGG run, whose brood is evaluated a batch at a time."""

    search: JGGSearch
    brood: Array  # (batches, batch, dim)
    fitness: Array
    scored: Array  # Batches of the brood.


class Control(NamedTuple):
    """The bookkeeping that changes only between windows."""

    schedule: Schedule
    run: Run
    agreement: Agreement
    fresh: Array  # Whether the run in progress, and DIFFERENTIAL, have yet to start.
    earlier_best: Array  # The best value when this window began.
    members_best: Array  # The differential evolution's best value after its last turn.
    length: Array  # Of this window, in steps.


class PortfolioSearch(Frozen):
    """Every searcher's state. The population is that of the differential evolution."""

    population: Array
    fitness: Array
    gaussian: Gaussian
    ensemble: Ensemble
    control: Control
    window: Window
    steps: Array  # Taken in this window.
    best_genes: Array
    best: Array


class Portfolio(Algorithm, static=("batch",)):
    """Shares the evaluations among four kinds of search, and restarts each as it ends.

    This is what `minimize` runs by default. The kinds are a wide Gaussian search that adapts its
    covariance, short local ones, `JGG` with AREX, and differential evolution on a few variables at
    a time. A kind that finds better points gets more evaluations. Nothing depends on the budget or
    on the units of x or f. An evaluation costs O(n²) time, and the state O(n²) memory.

    Args:
        space: Where to search.
        batch_size: The points in every ask. The default is 8 + 2⌊3 ln n⌋, and at least 12. More
            keep more workers busy, and need more evaluations on easy problems.

    >>> import jax, jaxga
    >>> algo = jaxga.Portfolio(jaxga.spaces.Bounded([-512] * 5, [512] * 5))
    >>> f = jaxga.problems.schwefel
    >>> result = jaxga.run(algo, f, jax.random.key(0), max_evals=30_000, stop=algo.settled)
    >>> [round(x) for x in result.x.tolist()]
    [421, 421, 421, 421, 421]
    """

    batch: int

    def __init__(self, space: Space, *, batch_size: int | None = None) -> None:
        super().__init__(space)
        if batch_size is None:
            batch_size = max(12, 8 + 2 * int(3 * math.log(space.dim)))
        self.batch = _checks.count("batch_size", batch_size, 6)

    @property
    def batch_size(self) -> int:
        return self.batch

    @staticmethod
    def settled(state: State) -> Array:
        """Says whether more evaluations are unlikely to find a better point.

        That is so once every kind of search has had a turn, and five independent runs of at least
        two kinds have converged to the best value. It is evidence, not proof. On a noisy or very
        rugged function it may never be true, so set a budget too.
        """
        control = state.search.control
        tried = jnp.all(control.schedule.runs[..., :DIFFERENTIAL] > 0, axis=-1)
        return tried & control.agreement.confirms(state.search.best)

    @property
    def _jgg(self) -> JGG:
        dim, size = self.space.dim, max(10 * self.space.dim, 30)
        return JGG(
            self.space,
            population_size=size,
            max_population_size=max(size, min(4 * size, 2048)),
            children=self.batch * max(1, round(4 * dim / self.batch)),
        )

    @property
    def _turn(self) -> int:
        """The steps in a turn of the differential evolution."""
        return 20 + 10 * self.space.dim

    def start(self, key: Array) -> PortfolioSearch:
        space, size, jgg = self.space, self.batch, self._jgg
        zero, nothing = jnp.zeros((), np.int32), jnp.full((), jnp.inf, space.dtype)
        schedule, batches = Schedule.begin(space.dtype), jgg.children // size
        return PortfolioSearch(
            population=jnp.broadcast_to(space.lower, (size, space.dim)),
            fitness=jnp.full(size, jnp.inf, space.dtype),
            gaussian=gaussian.begin(space, size, space.lower, schedule.scale, schedule.batches),
            ensemble=Ensemble(
                search=jgg.start(key),
                brood=jnp.zeros((batches, size, space.dim), space.dtype),
                fitness=jnp.zeros((batches, size), space.dtype),
                scored=zero,
            ),
            control=Control(
                schedule=schedule,
                run=Run.begin(nothing),
                agreement=Agreement.empty(KINDS, space.dtype),
                fresh=jnp.ones(2, bool),
                earlier_best=nothing,
                members_best=nothing,
                length=self._window_length(schedule, zero),
            ),
            window=Window.empty(space.dtype),
            steps=zero,
            best_genes=space.lower,
            best=nothing,
        )

    def propose(self, key: Array, search: PortfolioSearch) -> tuple[Array, PortfolioSearch]:
        # Only one searcher's draws are used in a step, so all of them can share the key.
        space, (kind, opening) = self.space, _phase(search)
        genes = when(opening, lambda _: space.sample(key, self.batch), search.population)
        genes = when(
            (kind == DIFFERENTIAL) & ~opening,
            lambda members: differential.propose(space, key, members, search.fitness),
            genes,
        )
        genes, normal = when(
            (kind < ENSEMBLE) & ~opening,
            lambda carry: gaussian.propose(space, key, carry[1]),
            (genes, search.gaussian),
        )
        again = opening & (search.control.schedule.runs[ENSEMBLE] > 0)
        genes, ensemble = when(
            kind == ENSEMBLE,
            lambda carry: self._ask_ensemble(key, carry[1], again),
            (genes, search.ensemble),
        )
        return genes, search.replace(gaussian=normal, ensemble=ensemble)

    def update(
        self, key: Array, search: PortfolioSearch, genes: Array, fitness: Array
    ) -> PortfolioSearch:
        space, schedule, (kind, opening) = self.space, search.control.schedule, _phase(search)
        ranks = ranks_of(fitness)
        order = put_rows(ranks, ranks, lax.iota(np.int32, self.batch))
        lowest, quartile = (take_rows(fitness, order[rank]) for rank in (0, self.batch // 4))
        winner = take_rows(genes, order[0])
        best_genes = jnp.where(lowest < search.best, winner, search.best_genes)

        def begin(_: Gaussian) -> Gaussian:
            mean = jnp.where(schedule.revisits, best_genes, winner)
            return gaussian.begin(space, self.batch, mean, schedule.scale, schedule.batches)

        normal = when((kind < ENSEMBLE) & opening, begin, search.gaussian)
        normal = when(
            (kind < ENSEMBLE) & ~opening, lambda state: gaussian.update(space, state, ranks), normal
        )
        population, values = when(
            kind == DIFFERENTIAL,
            lambda members: differential.update(*members, genes, fitness, opening),
            (search.population, search.fitness),
        )
        search = search.replace(
            population=population,
            fitness=values,
            gaussian=normal,
            ensemble=when(kind == ENSEMBLE, partial(self._tell_ensemble, fitness), search.ensemble),
            window=search.window.merge(Window(lowest, quartile)),
            steps=search.steps + 1,
            best_genes=best_genes,
            best=jnp.minimum(lowest, search.best),
        )
        control, window, steps = when(
            search.steps == search.control.length,
            lambda _: (self._review(search), Window.empty(space.dtype), jnp.zeros((), np.int32)),
            (search.control, search.window, search.steps),
        )
        return search.replace(control=control, window=window, steps=steps)

    def _ask_ensemble(self, key: Array, ensemble: Ensemble, again: Array) -> tuple[Array, Ensemble]:
        jgg = self._jgg

        def breed(ensemble: Ensemble) -> Ensemble:
            brood, search = jgg.propose(key, jgg.restart(ensemble.search, again))
            return ensemble._replace(search=search, brood=brood.reshape(ensemble.brood.shape))

        ensemble = when(ensemble.scored == 0, breed, ensemble)
        return take_rows(ensemble.brood, ensemble.scored), ensemble

    def _tell_ensemble(self, fitness: Array, ensemble: Ensemble) -> Ensemble:
        values = put_rows(ensemble.fitness, ensemble.scored, fitness)
        brood = ensemble.brood.reshape(-1, self.space.dim)
        whole = ensemble.scored + 1 == len(values)
        search = when(whole, lambda s: self._jgg.select(s, brood, values.ravel()), ensemble.search)
        return Ensemble(search, ensemble.brood, values, jnp.where(whole, 0, ensemble.scored + 1))

    def _review(self, search: PortfolioSearch) -> Control:
        """Judges the window that has just ended, and plans the next."""
        space, control, window = self.space, search.control, search.window
        schedule, detour = control.schedule, control.schedule.detour

        run, spread = control.run.after(window), control.run.spread(window)
        converged = (spread <= value_resolution(window.best)) | jnp.where(
            schedule.kind == ENSEMBLE,
            search.ensemble.search.collapsed,
            gaussian.collapsed(space, search.gaussian),
        )
        local = schedule.kind == LOCAL
        failed = (run.stalls >= jnp.where(local, _LOCAL_PATIENCE, _PATIENCE)) | run.hopeless(
            spread, jnp.where(local, _LOCAL_REACH, _REACH).astype(space.dtype)
        )
        outcome = (converged, run.seen.best, jnp.abs(control.run.last.best - window.best))
        members = differential.outcome(space, search.population, search.fitness)
        converged, value, doubt = jax.tree.map(partial(jnp.where, detour), members, outcome)
        ended = converged | (failed & ~detour)

        vote = schedule.active_mask & ~schedule.revisits
        improved = search.best + value_resolution(search.best) < control.earlier_best
        fresh = jnp.where(jnp.stack([~detour, detour]), ended, control.fresh)
        run = jax.tree.map(partial(jnp.where, detour), control.run, run)
        # It is on course if two more turns like the last would take it past the best value.
        members_best = members[1]
        gaining = 2 * (control.members_best - members_best) > members_best - search.best
        schedule = schedule.after(control.length, ended, improved, gaining & ~ended, space.dim, self._turn)
        return Control(
            schedule=schedule,
            run=jax.tree.map(partial(jnp.where, fresh[0]), Run.begin(search.best), run),
            agreement=control.agreement.after(converged, value, doubt, vote),
            fresh=fresh,
            earlier_best=search.best,
            members_best=members_best,
            length=self._window_length(schedule, search.ensemble.search.size),
        )

    def _window_length(self, schedule: Schedule, members: Array) -> Array:
        """The steps over which the active kind should show progress, in whole generations."""
        dim, batches = self.space.dim, schedule.batches
        normal = batches * (6 + lax.div(np.int32(10 * dim // self.batch), batches))
        turnover = 1 + lax.div(members, np.int32(dim + 1))
        ensemble = 4 * turnover * (self._jgg.children // self.batch)
        length = jnp.where(schedule.kind == ENSEMBLE, ensemble, normal)
        return jnp.where(schedule.detour, self._turn, length)


def _phase(search: PortfolioSearch) -> tuple[Array, Array]:
    """The kind that takes this step, and whether the step opens a run, with uniform samples."""
    schedule, fresh = search.control.schedule, search.control.fresh
    return schedule.active, (search.steps == 0) & jnp.where(schedule.detour, fresh[1], fresh[0])
