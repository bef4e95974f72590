"""The searchers of one portfolio, and the review that hands over from one to the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels.packing import choose, pack
from jaxga.algorithms.de import DE
from jaxga.algorithms.descent import Descent, descent_for
from jaxga.algorithms.es import ES
from jaxga.algorithms.portfolio import searchers
from jaxga.algorithms.portfolio.control import Window
from jaxga.algorithms.portfolio.scanning import has_other_starts, scan_cost
from jaxga.algorithms.portfolio.schedule import BLOCKS, DESCENT, KINDS, Sizes
from jaxga.algorithms.portfolio.state import PortfolioState


class Lineup(NamedTuple):
    """The algorithms behind the kinds of search, all with the portfolio's space and batch size."""

    es: ES
    blocks: DE
    adaptive: DE
    descent: Descent
    sizes: Sizes
    descent_only: bool

    @classmethod
    def of(cls, portfolio: Any) -> "Lineup":
        space, batch, offer = portfolio.space, portfolio.batch, portfolio._offer
        es = ES(space, batch_size=batch)
        return cls(
            es=es,
            blocks=DE(space, population_size=batch, batch_size=batch, strategy="blocks"),
            adaptive=DE(space, batch_size=batch),
            descent=descent_for(space, batch, offer.margins),
            sizes=Sizes(space.dim, batch, slow_slopes=es.diagonal and not offer.gradients),
            descent_only=portfolio._descent_only,
        )

    def searchers(
        self, gradient: Callable[[Array], Array] | None = None
    ) -> list[searchers.Searcher]:
        """One for each kind, in their order, except that the first kinds share the first."""
        if self.descent_only:
            return [searchers.AbsentSearcher(), searchers.DescentSearcher(self.descent, gradient)]
        return [
            searchers.GaussianSearcher(self.es),
            searchers.BlocksSearcher(self.blocks),
            searchers.AdaptiveSearcher(self.adaptive),
            searchers.DescentSearcher(self.descent, gradient),
        ]

    def active_searcher(self, state: PortfolioState) -> Array:
        """Returns the place among `searchers` of the one that takes this step."""
        return jnp.maximum(state.control.schedule.active - (KINDS - len(self.searchers())), 0)

    def rows_needed(self, state: PortfolioState) -> Array:
        """Returns how many first rows of the proposed batch have to be evaluated."""
        descends = state.control.schedule.active == DESCENT
        return jnp.where(descends, self.descent.rows_needed(state.descent), self.sizes.batch)

    def review(self, state: PortfolioState) -> tuple[Array, Array]:
        """Closes a window. Returns the packed control and window that start the next."""
        outcome, *others = (searcher.outcome(state) for searcher in self.searchers())
        for place, other in enumerate(others, 1):
            outcome = choose(self.active_searcher(state) == place, other, outcome)
        sizes = self.sizes
        if has_other_starts(self.descent):
            sizes = sizes._replace(scan=scan_cost(self.descent, state.descent))
        control, dtype = state.control.after(state.window, outcome, sizes), state.fitness.dtype
        # The window is worked out from the packed control, or XLA would repeat all of the above.
        state = state.replace(packed_control=pack(control, dtype))
        step = state.control.first_step
        window = Window.begin(step, self.window_length(state), dtype)
        return state.packed_control, pack(window, dtype)

    def window_length(self, state: PortfolioState) -> Array:
        """Returns the steps in a window of the active kind."""
        schedule = state.control.schedule
        if self.descent_only:
            return jnp.asarray(self.sizes.turns[-1], np.int32)
        length = searchers.GaussianSearcher(self.es).window_length(schedule.doublings)
        for kind, turn in enumerate(self.sizes.turns, int(BLOCKS)):
            length = jnp.where(schedule.active == kind, turn, length)
        return length
