"""`polish=True`: a last descent from each trial's best point. It is the one `Portfolio` runs."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._engine.ranking import is_infeasible
from jaxga._engine.records import Score
from jaxga.algorithms.base import Algorithm, State
from jaxga.algorithms.descent import Descent, DescentState, descent_for
from jaxga.algorithms.descent.base import DONE
from jaxga.spaces import Space

_RESERVED_ITERATIONS = 100
_RESERVED_SHARE = 0.1
# A slope in more variables than this is measured in several batches, which bounds memory.
_LARGEST_BATCH = 64


def reserve(budget: int, dim: int, compiled: bool) -> int:
    """The calls to hold back from the search."""
    iteration = 3 if compiled else dim + 2
    return min(int(_RESERVED_SHARE * budget), _RESERVED_ITERATIONS * iteration)


class Polish(Algorithm, static=("batch",)):
    """One descent from `x0`, which knows no constraints but the bounds."""

    batch: int

    def __init__(self, space: Space, budget: int, compiled: bool) -> None:
        super().__init__(space)
        # Compiled code evaluates every row, so it gets no spare ones.
        self.batch = 1 if compiled else max(1, min(space.dim, _LARGEST_BATCH, budget // 4))

    @property
    def batch_size(self) -> int:
        return self.batch

    @staticmethod
    def settled(state: State) -> Array:
        return state.search.walk.phase == DONE

    def start_at(self, key: Array, points: Array) -> DescentState:
        descent = self._descent
        return descent.restart(descent.start(), jnp.bool_(True), jnp.bool_(True), points[0])

    def propose(self, key: Array, search: DescentState) -> tuple[Array, DescentState]:
        unused = jnp.broadcast_to(search.point, (self.batch, self.space.dim))
        return self._descent.propose(search, unused)

    def _needed(self, search: DescentState) -> Array:
        return lax.iota(np.int32, self.batch) < self._descent.rows_needed(search)

    def _learn(
        self, key: Array, search: DescentState, genes: Array, fitness: Array, score: Score
    ) -> DescentState:
        if score.margins is not None:
            fitness = jnp.where(is_infeasible(fitness), jnp.inf, fitness)
        return self._descent.learn(search, genes, fitness, score)

    @property
    def _descent(self) -> Descent:
        return descent_for(self.space, self.batch, 0)
