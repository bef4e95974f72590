"""A mix of moves on one small population, with a model that chooses among their candidates."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _checks
from jaxga._engine.records import Offer, Score
from jaxga._engine.step import saturating_add
from jaxga._kernels import random
from jaxga.algorithms.fronts.default import screening
from jaxga.algorithms.fronts.default.moves import candidates
from jaxga.algorithms.fronts.default.recent import Recent
from jaxga.algorithms.fronts.default.repairing import repaired
from jaxga.algorithms.fronts.default.state import (
    LISTED,
    FrontState,
    Lists,
    Population,
    joined,
    listed,
)
from jaxga.algorithms.fronts.ranking import FrontAlgorithm, Standing
from jaxga.algorithms.fronts.scaling import Scale
from jaxga.spaces import Space

_BATCH = 20
_MEMBERS = 80
_MOST_MEMBERS = 256
_CANDIDATES = 6
_MODELLED_POINTS = 96
_REMEMBERED_HASHES = 2048
# Uniform samples come first: about a tenth of the budget. Few sizes mean few compiles.
_OPENINGS = (10, 30, 100, 200)
# After t points, they still have a share of this / (t + this).
_SAMPLES = 10


class FrontSearch(FrontAlgorithm, static=("rows", "_opening", "_margins")):
    """The default search for several objectives. It learns from any points, in any order.

    Args:
        space: Where to search.
        objectives: The length of the vector that f returns.
        batch_size: The points in a step.
        budget: The calls of f that are planned, if that is known.
    """

    _takes_any_points: ClassVar[bool] = True

    rows: int
    _opening: int
    _margins: int = 0

    def __init__(
        self,
        space: Space,
        objectives: int,
        batch_size: int | None = None,
        budget: int | None = None,
    ) -> None:
        super().__init__(space)
        self._set_objectives(objectives)
        self.rows = _BATCH if batch_size is None else _checks.count("batch_size", batch_size)
        self._opening = min(_OPENINGS, key=lambda size: abs(size - (budget or 0) / 10))

    @property
    def batch_size(self) -> int:
        return self.rows

    def _offered(self, offer: Offer) -> "FrontSearch":
        return self.replace(_margins=offer.margins)

    def start(self, key: Array) -> FrontState:
        space, objectives = self.space, self.objectives
        size = min(max(_MEMBERS, self.rows // 4), _MOST_MEMBERS)

        def genes(*shape: int) -> Array:
            return jnp.broadcast_to(space.lower, (*shape, space.dim))

        def full(value: float, *shape: int) -> Array:
            return jnp.full(shape, value, space.dtype)

        def recent(columns: int) -> Recent:
            return Recent.empty(genes(_MODELLED_POINTS), full(0, _MODELLED_POINTS, columns))

        values = full(np.inf, size, objectives)
        state = FrontState(
            members=Population(genes(size), values, full(np.inf, size), full(0, size)),
            scale=Scale(full(0, objectives), full(1, objectives)),
            lists=Lists(genes(2 * objectives, LISTED), full(np.inf, 2 * objectives, LISTED)),
            values=recent(objectives),
            margins=recent(self._margins) if self._margins else None,
            tried=Recent.empty(jnp.zeros(_REMEMBERED_HASHES, np.uint32)),
            told=jnp.zeros((), np.int32),
        )
        # XLA would otherwise take seconds to work out a first step on these constants.
        return lax.optimization_barrier(state)

    def propose(self, key: Array, search: FrontState) -> tuple[Array, FrontState]:
        space, keys = self.space, random.split(key, 4)
        made = candidates(space, keys[0], search, _CANDIDATES, self.rows)
        share = _SAMPLES / (search.told.astype(np.float32) + _SAMPLES)
        explores = random.uniform(keys[1], (1, self.rows)) < share
        explores |= (search.told < self._opening) | (search.members.violation[0] == jnp.inf)
        promise = jnp.where(explores, -jnp.inf, screening.promise(space, search, made))
        # A row falls back on uniform samples if it explores, or all its candidates have been tried.
        samples = space.sample(keys[2], 2 * self.rows).reshape(2, self.rows, -1)
        genes = jnp.concatenate([made.genes, samples])
        promise = jnp.pad(promise, ((0, 2), (0, 0)), constant_values=-1e9)
        if search.margins is not None and space.dim <= screening.MOST_MODELLED:
            mended, wanted = repaired(space, keys[3], search.margins, self.rows)
            genes = jnp.concatenate([mended[None], genes])
            promise = jnp.pad(promise, ((1, 0), (0, 0)), constant_values=-np.inf)
            promise = promise.at[0].set(jnp.where(wanted & ~explores[0], 1e9, promise[0]))
        words = screening.hashes(space, genes)
        promise = jnp.where(screening.is_tried(search, words), promise - 1e12, promise)
        best, row = lax.argmax(promise, 0, np.int32), np.arange(self.rows)
        best = jnp.where(screening.is_repeat(words[best, row]), len(genes) - 1, best)
        tried = search.tried.extended(jnp.ones(self.rows, bool), words[best, row])
        return genes[best, row], search.replace(tried=tried)

    def _learn(
        self, key: Array, search: FrontState, genes: Array, fitness: Array, score: Score
    ) -> FrontState:
        space, (values, violation, _) = self.space, Standing.of(score)
        violation = jnp.where((violation == 0) & (values == jnp.inf).any(1), jnp.inf, violation)
        members, scale = joined(space, search.members, genes, values, violation)
        known = jnp.ones(len(genes), bool) if score.known is None else score.known
        words, margins = screening.hashes(space, genes), search.margins
        if margins is not None and score.margins is not None:
            finite = known & jnp.isfinite(score.margins).all(axis=1)
            margins = margins.extended(finite, genes, score.margins)
        return search.replace(
            members=members,
            scale=scale,
            lists=listed(space, search.lists, genes, values, violation),
            values=search.values.extended(jnp.isfinite(values).all(axis=1), genes, values),
            margins=margins,
            tried=search.tried.extended(known & ~screening.is_tried(search, words), words),
            told=saturating_add(search.told, known.sum(dtype=np.int32)),
        )
