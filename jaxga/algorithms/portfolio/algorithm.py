"""`Portfolio`: runs its searchers in turn behind one ask shape."""

from functools import partial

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
from jaxga.algorithms.es import gaussian, walls
from jaxga.algorithms.es.opening import refines
from jaxga.algorithms.portfolio.control import Control, Window
from jaxga.algorithms.portfolio.lineup import Lineup
from jaxga.algorithms.portfolio.progress import Lows
from jaxga.algorithms.portfolio.schedule import BLOCKS, DESCENT
from jaxga.algorithms.portfolio.searchers import Scored
from jaxga.algorithms.portfolio.state import PortfolioState
from jaxga.algorithms.wide import Wide, WideSearch, is_wide, usual_width
from jaxga.spaces import Space

Search = PortfolioState | WideSearch


class Portfolio(Algorithm, static=("batch", "_offer", "_descent_only", "_in_turn")):
    """Shares the evaluations among several kinds of search, and restarts each as it ends.

    This is what `minimize` runs by default. A quasi-Newton descent goes first. It then takes turns
    with wide and local runs of `ES`, and with both strategies of `DE`. A kind that finds better
    points gets more evaluations. Nothing depends on the budget or on the units of x or f.

    With a batch of at least 1.5 times the default, the searchers run side by side instead, so that
    a GPU or many workers finish in fewer steps. Normal distributions learn from ranks and from a
    quadratic model of their samples, as in Hansen's "A global surrogate assisted CMA-ES" (2019).
    The other rows go to a scan of single variables, a DE, and a descent if the model needs more.

    Up to 200 variables, or 100 for a wide batch, an evaluation costs O(n²) time and the state O(n²)
    memory. Beyond that both are O(n): covariances are diagonal, and a descent keeps its last steps.
    With m constraint values the sequential descent holds O(n² + m n) numbers, up to 500 variables.

    Args:
        space: Where to search.
        batch_size: The points in every ask. The default is 8 + 2⌊3 ln n⌋, and at least 12. More
            need fewer steps, but more evaluations.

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
    _in_turn: bool = False  # Makes a wide one start as it did in earlier releases.

    def __init__(self, space: Space, *, batch_size: int | None = None) -> None:
        super().__init__(space)
        if batch_size is None:
            batch_size = usual_width(space.dim)
        self.batch = _checks.count("batch_size", batch_size, 6)

    @property
    def batch_size(self) -> int:
        return self.batch

    @property
    def trials_diverge(self) -> bool:  # type: ignore[override]
        return not self._is_wide

    @staticmethod
    def settled(state: State) -> Array:
        """Says whether more evaluations are unlikely to find a better point.

        That is so if the first 16 descents, from different starts, all end at the best point.
        Otherwise five independent runs, of at least two other kinds, must converge to the best
        value. If most runs ended elsewhere, two wide runs and a local one must also have ended.
        A wide search needs five runs to agree, and one more for each that did not, up to 16.
        It is evidence, not proof. On a noisy or very rugged function it may never be true, so set
        a budget too.
        """
        if isinstance(state.search, WideSearch):
            return Wide.settled(state)
        return state.search.control.settled(state.best_fitness)

    def start(self, key: Array) -> Search:
        return self._wide.start(key) if self._is_wide else self._first_state(key, given=0)

    def start_at(self, key: Array, points: Array) -> Search:
        if self._is_wide:
            return self._wide.start_at(key, points)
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

    def mean_genes(self, search: Search) -> Array:
        if isinstance(search, WideSearch):
            return self._wide.mean_genes(search)
        # The ES run's centre is worth reading if its values scatter down to the best one and have
        # all but stopped falling, which is what noise does. Otherwise the best point is better.
        control = search.control
        last = control.run.last
        spread = last.level - last.best
        near = (last.best - control.best <= 2 * spread) & (spread < jnp.inf)
        steady = near & (control.run.usual_spread < 1.5 * spread)
        return jnp.where(steady, walls.fold(self.space, search.gaussian.mean), search.best_genes)

    def propose(self, key: Array, search: Search) -> tuple[Array, Search]:
        if isinstance(search, WideSearch):
            return self._wide.propose(key, search)
        # Only one searcher's draws are used in a step, so all of them can share the key.
        lineup, samples = Lineup.of(self), self.space.sample(key, self.batch)
        branches = [partial(searcher.propose, key) for searcher in lineup.searchers()]
        return lax.switch(lineup.active_searcher(search), branches, search, samples)

    def update(self, key: Array, search: Search, genes: Array, fitness: Array) -> Search:
        if isinstance(search, WideSearch):
            return self._wide.update(key, search, genes, fitness)
        return self._updated(key, search, genes, fitness, Score(fitness))

    def _offered(self, offer: Offer) -> "Portfolio":
        if type(self).update is not Portfolio.update:  # A subclass's is told only the fitness.
            return self
        margins = offer.margins if can_follow(self.space.dim, offer.margins) else 0
        return self.replace(_offer=offer._replace(margins=margins))

    def _going_on_from(self, search: Search) -> "Portfolio":
        return self.replace(_in_turn=isinstance(search, PortfolioState))

    def _needed(self, search: Search) -> Array | None:
        if isinstance(search, WideSearch):
            return None
        return lax.iota(np.int32, self.batch) < Lineup.of(self).rows_needed(search)

    def _learn(
        self, key: Array, search: Search, genes: Array, fitness: Array, score: Score
    ) -> Search:
        if type(self).update is not Portfolio.update:
            return self.update(key, search, genes, fitness)
        if isinstance(search, WideSearch):
            return self._wide._learn(key, search, genes, fitness, score)
        return self._updated(key, search, genes, fitness, score)

    @property
    def _is_wide(self) -> bool:
        return is_wide(self.space.dim, self.batch) and not self._in_turn

    @property
    def _wide(self) -> Wide:
        return Wide(self.space, batch_size=self.batch, differences=True)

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
