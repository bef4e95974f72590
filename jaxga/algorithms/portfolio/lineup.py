"""The searchers of one portfolio, and the review that hands over from one to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga._kernels.packing import choose, pack
from jaxga.algorithms.de import DE
from jaxga.algorithms.descent import Descent, descent_for
from jaxga.algorithms.es import ES
from jaxga.algorithms.portfolio import searchers
from jaxga.algorithms.portfolio.control import OPENING, Window
from jaxga.algorithms.portfolio.schedule import BLOCKS, DESCENT, ENSEMBLE, KINDS, Sizes
from jaxga.algorithms.portfolio.state import PortfolioState


class Hints(NamedTuple):
    """What the descent is told beside the values of f."""

    margins: int = 0  # How many constraint values come with each point.
    gradients: bool = False  # Whether f may be differentiated.


class Lineup(NamedTuple):
    """The algorithms behind the kinds of search, all with the portfolio's space and batch size."""

    es: ES
    ensemble: searchers.EnsembleSearcher | None
    blocks: DE
    adaptive: DE
    descent: Descent
    sizes: Sizes

    @classmethod
    def of(cls, portfolio: Any) -> "Lineup":
        space, batch, hints = portfolio.space, portfolio.batch, portfolio.hints
        es = ES(space, batch_size=batch)
        large = es.diagonal
        return cls(
            es=es,
            ensemble=None if large else searchers.EnsembleSearcher.of(space, batch),
            blocks=DE(space, population_size=batch, batch_size=batch, strategy="blocks"),
            adaptive=DE(space, batch_size=batch),
            descent=descent_for(space, batch, hints.margins),
            sizes=Sizes(space.dim, batch, large, slow_slopes=large and not hints.gradients),
        )

    @property
    def searchers(self) -> list[searchers.Searcher]:
        """One for each kind, in their order, except that WIDE and LOCAL share the first."""
        every: list[searchers.Searcher | None] = [
            searchers.GaussianSearcher(self.es),
            self.ensemble,
            searchers.BlocksSearcher(self.blocks),
            searchers.AdaptiveSearcher(self.adaptive),
            searchers.DescentSearcher(self.descent),
        ]
        return [searcher for searcher in every if searcher is not None]

    def active_searcher(self, state: PortfolioState) -> Array:
        """Returns the place among `searchers` of the one that takes this step."""
        return jnp.maximum(state.control.schedule.active - (KINDS - len(self.searchers)), 0)

    def rows_needed(self, state: PortfolioState) -> Array:
        """Returns how many first rows of the proposed batch have to be evaluated."""
        descends = state.control.schedule.active == DESCENT
        return jnp.where(descends, self.descent.rows_needed(state.descent), self.sizes.batch)

    def review(self, state: PortfolioState) -> tuple[Array, Array]:
        """Closes a window. Returns the packed control and window that start the next."""
        outcome, *others = (searcher.outcome(state) for searcher in self.searchers)
        for place, other in enumerate(others, 1):
            outcome = choose(self.active_searcher(state) == place, other, outcome)
        control, dtype = state.control.after(state.window, outcome, self.sizes), state.fitness.dtype
        # The window is worked out from the packed control, or XLA would repeat all of the above.
        state = state.replace(packed_control=pack(control, dtype))
        step = state.control.first_step
        window = Window.begin(step, self.window_length(state, step == OPENING), dtype)
        return state.packed_control, pack(window, dtype)

    def window_length(self, state: PortfolioState, opens: Array) -> Array:
        """Returns the steps in a window of the active kind, which `opens` a run or goes on."""
        schedule = state.control.schedule
        length = searchers.GaussianSearcher(self.es).window_length(schedule.doublings)
        if self.ensemble is not None:
            own = self.ensemble.window_length(state, opens)
            length = jnp.where(schedule.active == ENSEMBLE, own, length)
        for kind, turn in enumerate(self.sizes.turns, int(BLOCKS)):
            length = jnp.where(schedule.active == kind, turn, length)
        return length
