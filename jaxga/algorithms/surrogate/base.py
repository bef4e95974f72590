"""What the algorithms that learn from `Observations` have in common."""

from typing import ClassVar, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxga import _checks
from jaxga._engine.ranking import is_capped
from jaxga._engine.records import Offer, Score
from jaxga.algorithms.base import Algorithm
from jaxga.spaces import Space

Search = TypeVar("Search")


class Observing(Algorithm, static=("batch", "margins")):
    """Takes any points in any order, with their constraints' margins. A subclass has `_learn`."""

    batch: int
    margins: int
    trials_diverge: ClassVar[bool] = True
    _takes_any_points: ClassVar[bool] = True

    def __init__(self, space: Space, batch_size: int) -> None:
        super().__init__(space)
        self.batch, self.margins = _checks.count("batch_size", batch_size), 0

    @property
    def batch_size(self) -> int:
        return self.batch

    def update(self, key: Array, search: Search, genes: Array, fitness: Array) -> Search:
        values = jnp.where(is_capped(fitness), jnp.inf, fitness)
        return self._learn(key, search, genes, fitness, Score(values))

    def _offered(self, offer: Offer) -> Self:
        return self.replace(margins=offer.margins)
