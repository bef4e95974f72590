"""Runs the searchers in turn behind one ask shape."""

import math
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _checks
from jaxga._kernels.packing import pack
from jaxga._kernels.xla import put_rows, take_rows, when
from jaxga._pytree import Frozen
from jaxga.algorithms.base import Algorithm, State
from jaxga.algorithms.convergence import ranks_of
from jaxga.algorithms.jgg import JGG, JGGSearch
from jaxga.algorithms.portfolio import differential, gaussian
from jaxga.algorithms.portfolio.control import Control
from jaxga.algorithms.portfolio.gaussian import Draw, Gaussian
from jaxga.algorithms.portfolio.progress import Window
from jaxga.algorithms.portfolio.schedule import DIFFERENTIAL, ENSEMBLE, Schedule, turn_length
from jaxga.spaces import Space

# A run opens with one batch of uniform samples, just before its first window's step 0.
_OPENING = np.int32(-1)


class PortfolioSearch(Frozen):
    """Every searcher's state. The population is that of the differential evolution."""

    population: Array
    fitness: Array
    gaussian: Gaussian
    draw: Draw
    ensemble: JGGSearch
    brood: Array  # JGG's children, as (batches, batch, dim): they are asked a batch at a time.
    brood_fitness: Array
    control: Array  # A packed `Control`.
    window: Window
    step: Array  # Within the window.
    best_genes: Array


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
    trials_diverge: ClassVar[bool] = True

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

        That is so once five independent runs, of at least two kinds, have converged to the best
        value. If most runs ended elsewhere, each kind must also have had its turn. It is evidence,
        not proof. On a noisy or very rugged function it may never be true, so set a budget too.
        """
        control = Control.unpacked(state.search.control)
        runs, agreement = control.schedule.runs, control.agreement
        majority = 2 * agreement.votes.sum(axis=-1) > runs.sum(axis=-1)
        tried = jnp.all(runs[..., :DIFFERENTIAL] > 0, axis=-1)
        return (majority | tried) & agreement.confirms(state.best_fitness)

    @property
    def _jgg(self) -> JGG:
        dim, size = self.space.dim, max(10 * self.space.dim, 30)
        return JGG(
            self.space,
            population_size=size,
            max_population_size=max(size, min(4 * size, 2048)),
            children=self.batch * max(1, round(4 * dim / self.batch)),
        )

    def start(self, key: Array) -> PortfolioSearch:
        space, size, jgg = self.space, self.batch, self._jgg
        control, genes = Control.begin(space.dtype), jnp.zeros((size, space.dim), space.dtype)
        batches = jgg.children // size
        return PortfolioSearch(
            population=jnp.broadcast_to(space.lower, genes.shape),
            fitness=jnp.full(size, jnp.inf, space.dtype),
            gaussian=gaussian.begin(space, space.lower, jnp.zeros((), space.dtype)),
            draw=Draw(genes, genes),
            ensemble=jgg.start(key),
            brood=jnp.zeros((batches, *genes.shape), space.dtype),
            brood_fitness=jnp.zeros((batches, size), space.dtype),
            control=pack(control, space.dtype),
            window=Window.empty(space.dtype),
            step=jnp.asarray(_OPENING),
            best_genes=space.lower,
        )

    def propose(self, key: Array, search: PortfolioSearch) -> tuple[Array, PortfolioSearch]:
        # Only one searcher's draws are used in a step, so all of them can share the key.
        space, ensemble = self.space, search.ensemble
        kind, part = Control.unpacked(search.control).schedule.active, _brood_part(search)
        uniform = (search.step == _OPENING) | ((kind == ENSEMBLE) & ensemble.filling)

        def breed(_: Any) -> tuple[Array, Array | None]:
            children, noise = self._jgg.offspring(key, ensemble)
            return children.reshape(search.brood.shape), noise

        def rivals(_: Array) -> Array:
            return differential.propose(space, key, search.population, search.fitness)

        def normal(_: Any) -> tuple[Array, Draw]:
            return gaussian.propose(space, key, search.gaussian, self.batch)

        breeds = (kind == ENSEMBLE) & (part == 0) & ~uniform
        brood, noise = when(breeds, breed, (search.brood, ensemble.noise))
        genes = when(kind == DIFFERENTIAL, rivals, take_rows(brood, part))
        genes, draw = when(kind < ENSEMBLE, normal, (genes, search.draw))
        genes = when(uniform, lambda _: space.sample(key, self.batch), genes)
        return genes, search.replace(draw=draw, brood=brood, ensemble=ensemble.replace(noise=noise))

    def update(
        self, key: Array, search: PortfolioSearch, genes: Array, fitness: Array
    ) -> PortfolioSearch:
        space, control, step = self.space, Control.unpacked(search.control), search.step
        schedule, opening, part = control.schedule, step == _OPENING, _brood_part(search)
        kind, ranks = schedule.active, ranks_of(fitness)
        order = put_rows(ranks, ranks, lax.iota(np.int32, self.batch))
        lowest, quartile = (take_rows(fitness, order[rank]) for rank in (0, self.batch // 4))
        winner, best = take_rows(genes, order[0]), jnp.minimum(control.best, search.window.best)
        best_genes = jnp.where(lowest < best, winner, search.best_genes)

        def adapt(state: Gaussian) -> Gaussian:
            mean = jnp.where(schedule.revisits, best_genes, winner)
            first = gaussian.begin(space, mean, schedule.scale)
            later = gaussian.update(space, state, search.draw, ranks, schedule.doublings, step)
            return jax.tree.map(partial(jnp.where, opening), first, later)

        replaced = (kind == DIFFERENTIAL) & (opening | (fitness <= search.fitness))
        search = search.replace(
            population=jnp.where(replaced[:, None], genes, search.population),
            fitness=jnp.where(replaced, fitness, search.fitness),
            gaussian=when(kind < ENSEMBLE, adapt, search.gaussian),
            # Other kinds write here too, harmlessly: they never cut into a brood.
            brood=put_rows(search.brood, part, genes),
            brood_fitness=put_rows(search.brood_fitness, part, fitness),
            window=search.window.merge(Window(lowest, quartile)),
            step=step + 1,
            best_genes=best_genes,
        )
        carry = (search.control, search.window, search.step)
        due = search.step == self._window_length(schedule, search.ensemble.size)
        packed, window, next_step = when(due, lambda _: self._review(search), carry)

        def select(ensemble: JGGSearch) -> JGGSearch:
            brood, values = search.brood.reshape(-1, space.dim), search.brood_fitness.ravel()
            ensemble = self._jgg.select(key, ensemble, brood, values)
            return self._jgg.restart(ensemble, due & Control.unpacked(packed).run_ended)

        whole = (kind == ENSEMBLE) & ~opening & (part == len(search.brood) - 1)
        ensemble = when(whole, select, search.ensemble)
        return search.replace(control=packed, window=window, step=next_step, ensemble=ensemble)

    def _review(self, search: PortfolioSearch) -> tuple[Array, Window, Array]:
        """Closes a window. Returns the packed control, window and step that start the next."""
        space, control = self.space, Control.unpacked(search.control)
        collapsed = jnp.where(
            control.schedule.kind == ENSEMBLE,
            self._jgg.collapsed(search.ensemble),
            gaussian.collapsed(space, search.gaussian),
        )
        members = differential.outcome(space, search.population, search.fitness)
        control = control.after(search.window, search.step, collapsed, members, space.dim)
        step = jnp.where(control.opens, _OPENING, 0)
        return pack(control, space.dtype), Window.empty(space.dtype), step

    def _window_length(self, schedule: Schedule, members: Array) -> Array:
        """The steps over which the active kind should show progress, in whole generations."""
        dim, doublings = self.space.dim, schedule.doublings
        normal = (6 + (10 * dim // self.batch >> doublings)) << doublings
        turnover = 1 + lax.div(members, np.int32(dim + 1))
        ensemble = 4 * turnover * (self._jgg.children // self.batch)
        length = jnp.where(schedule.kind == ENSEMBLE, ensemble, normal)
        return jnp.where(schedule.detour, turn_length(dim), length)


def _brood_part(search: PortfolioSearch) -> Array:
    """The batch of JGG's brood that this step would ask."""
    return lax.rem(jnp.maximum(search.step, 0), np.int32(len(search.brood)))
