"""`Portfolio`: runs its searchers in turn behind one ask shape."""

from functools import partial
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _checks
from jaxga._engine.records import Offer, Score
from jaxga._kernels.packing import pack
from jaxga._kernels.xla import take_rows, when_cheap
from jaxga.algorithms.base import Algorithm, State
from jaxga.algorithms.convergence import ranks_of
from jaxga.algorithms.descent import can_follow
from jaxga.algorithms.descent.base import DONE
from jaxga.algorithms.es import ES, gaussian
from jaxga.algorithms.es.opening import refines
from jaxga.algorithms.portfolio.control import Control, Window
from jaxga.algorithms.portfolio.lineup import Lineup
from jaxga.algorithms.portfolio.progress import Lows
from jaxga.algorithms.portfolio.schedule import BLOCKS, DESCENT
from jaxga.algorithms.portfolio.searchers import Scored
from jaxga.algorithms.portfolio.state import PortfolioState
from jaxga.spaces import Space


class Portfolio(Algorithm, static=("batch", "_offer", "_descent_only")):
    """Shares the evaluations among several kinds of search, and restarts each as it ends.

    This is what `minimize` runs by default. A quasi-Newton descent goes first. It then takes turns
    with wide and local runs of `ES`, and with both strategies of `DE`. A kind that finds better
    points gets more evaluations. Nothing depends on the budget or on the units of x or f.

    Up to 200 variables, an evaluation costs O(n²) time and the state O(n²) memory. Beyond that
    both are O(n): `ES` is diagonal, and the descent keeps only its last steps.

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
    _offer: Offer = Offer()
    _descent_only: bool = False  # Leaves the other searchers out of the program.
    trials_diverge: ClassVar[bool] = True

    def __init__(self, space: Space, *, batch_size: int | None = None) -> None:
        super().__init__(space)
        if batch_size is None:
            batch_size = ES(space).batch_size
        self.batch = _checks.count("batch_size", batch_size, 6)

    @property
    def batch_size(self) -> int:
        return self.batch

    @staticmethod
    def settled(state: State) -> Array:
        """Says whether more evaluations are unlikely to find a better point.

        That is so if the first 16 descents, from different starts, all end at the best point.
        Otherwise five independent runs, of at least two other kinds, must converge to the best
        value. If most runs ended elsewhere, two wide runs and a local one must also have ended.
        It is evidence, not proof. On a noisy or very rugged function it may never be true, so set
        a budget too.
        """
        return state.search.control.settled(state.best_fitness)

    def start(self, key: Array) -> PortfolioState:
        return self._first_state(key, given=0)

    def start_at(self, key: Array, points: Array) -> PortfolioState:
        state = self._first_state(key, given=len(points))
        if not refines(self.space):
            return state
        # The first ES run then refines x0 too, as `ES` would by itself.
        control = Control.begin(self.space.dtype)
        control.opens[:BLOCKS] = False
        return state.replace(
            gaussian=Lineup.of(self).es.start_at(key, points).gaussian,
            packed_control=pack(control, self.space.dtype),
        )

    def propose(self, key: Array, search: PortfolioState) -> tuple[Array, PortfolioState]:
        # Only one searcher's draws are used in a step, so all of them can share the key.
        lineup, samples = Lineup.of(self), self.space.sample(key, self.batch)
        branches = [partial(searcher.propose, key) for searcher in lineup.searchers()]
        return lax.switch(lineup.active_searcher(search), branches, search, samples)

    def update(
        self, key: Array, search: PortfolioState, genes: Array, fitness: Array
    ) -> PortfolioState:
        return self._updated(key, search, genes, fitness, Score(fitness))

    def _offered(self, offer: Offer) -> "Portfolio":
        if type(self).update is not Portfolio.update:  # A subclass's is told only the fitness.
            return self
        margins = offer.margins if can_follow(self.space.dim, offer.margins) else 0
        return self.replace(_offer=offer._replace(margins=margins))

    def _needed(self, search: PortfolioState) -> Array:
        return lax.iota(np.int32, self.batch) < Lineup.of(self).rows_needed(search)

    def _learn(
        self, key: Array, search: PortfolioState, genes: Array, fitness: Array, score: Score
    ) -> PortfolioState:
        if type(self).update is not Portfolio.update:
            return self.update(key, search, genes, fitness)
        return self._updated(key, search, genes, fitness, score)

    def _updated(
        self, key: Array, search: PortfolioState, genes: Array, fitness: Array, score: Score
    ) -> PortfolioState:
        lineup = Lineup.of(self)
        control, window, ranks = search.control, search.window, ranks_of(fitness)
        wanted = np.array([0, self.batch // 4], np.int32)
        rows = lax.argmax(ranks[None] == wanted[:, None], 1, np.int32)
        lows, winner = Lows(*take_rows(fitness, rows)), take_rows(genes, rows[0])
        is_best = lows.best < jnp.minimum(control.best, window.lows.best)
        calls = jnp.where(fitness[-1] < jnp.inf, self.batch, lineup.rows_needed(search))
        after = window._replace(
            step=window.step + 1,
            cost=window.cost + calls.astype(fitness.dtype) / self.batch,
            lows=window.lows.merge(lows),
        )
        search = search.replace(best_genes=jnp.where(is_best, winner, search.best_genes))
        gradient = score.gradient if self._offer.gradients else None
        branches = [partial(searcher.update, key) for searcher in lineup.searchers(gradient)]
        batch = Scored(genes, fitness, ranks, winner, score.margins)
        search = lax.switch(lineup.active_searcher(search), branches, search, batch)

        search = search.replace(packed_window=pack(after, self.space.dtype))
        stopped = (control.schedule.active == DESCENT) & (search.descent.walk.phase == DONE)
        packed = (search.packed_control, search.packed_window)
        due = stopped | (after.step >= after.length)
        packed = when_cheap(due, lambda _: lineup.review(search), packed)
        return search.replace(packed_control=packed[0], packed_window=packed[1])

    def _first_state(self, key: Array, given: int) -> PortfolioState:
        space, dtype, lineup = self.space, self.space.dtype, Lineup.of(self)
        zeros, diagonal = jnp.zeros(space.dim, dtype), lineup.es.diagonal
        window = Window.begin(np.int32(0), np.int32(lineup.sizes.turns[-1]), dtype)
        return PortfolioState(
            population=jnp.broadcast_to(space.lower, (self.batch, space.dim)),
            fitness=jnp.full(self.batch, jnp.inf, dtype),
            gaussian=gaussian.begin(space, jnp.asarray(space.lower), zeros, diagonal),
            draw=gaussian.blank_draw(space, self.batch, diagonal),
            adaptive=lineup.adaptive.start(key),
            descent=lineup.descent.start(given),
            best_genes=jnp.asarray(space.lower),
            packed_control=pack(Control.begin(dtype), dtype),
            packed_window=pack(window, dtype),
        )
