"""The evaluated points that a model is fitted to, in arrays of fixed size."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._engine.ranking import is_infeasible
from jaxga._engine.records import Score
from jaxga.algorithms.surrogate.points import canonical
from jaxga.spaces import Space

T = TypeVar("T")


class Observations(NamedTuple):
    """A row a point. One that is `told` but has no fitness is a call that failed."""

    points: Array  # Canonical genes.
    fitness: Array
    values: Array  # Of f, or +inf where there is no finite one.
    margins: Array  # At least one column.
    told: Array

    @classmethod
    def empty(cls, space: Space, rows: int, margins: int) -> "Observations":
        nothing = jnp.full(rows, jnp.inf, space.dtype)
        return cls(
            points=jnp.broadcast_to(space.lower, (rows, space.dim)),
            fitness=nothing,
            values=nothing,
            margins=jnp.zeros((rows, max(margins, 1)), space.dtype),
            told=jnp.zeros(rows, bool),
        )

    @classmethod
    def of(
        cls, space: Space, genes: Array, fitness: Array, score: Score, columns: int
    ) -> "Observations":
        """Reads a batch. Margins that do not fit the columns give way to their largest."""
        values, margins = score.values.reshape(len(genes), -1)[:, 0], score.margins
        if margins is None or not margins.size:
            margins = 2 * is_infeasible(fitness).astype(space.dtype)[:, None] - 1
        if margins.shape[1] != columns:
            margins = jnp.repeat(margins.max(axis=1, keepdims=True), columns, axis=1)
        return cls(
            points=canonical(space, genes),
            fitness=fitness,
            values=jnp.where(jnp.isfinite(values) & (fitness < jnp.inf), values, jnp.inf),
            margins=margins.astype(space.dtype),
            told=jnp.ones(len(genes), bool) if score.known is None else score.known,
        )

    @property
    def leader(self) -> Array:
        """The row of the best point."""
        return jnp.argmin(self.fitness).astype(np.int32)

    def take(self, rows: Array | np.ndarray | int) -> "Observations":
        return jax.tree.map(lambda leaf: leaf[rows], self)

    def put(self, row: Array, new: "Observations") -> "Observations":
        """Writes one point's fields to a row, if that point is told."""
        return jax.tree.map(
            lambda old, new_row: old.at[row].set(jnp.where(new.told, new_row, old[row])), self, new
        )


def choose(condition: Array, one: T, other: T) -> T:
    """Is `jnp.where` for two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


def quantile_of_positive(numbers: Array, share: float) -> Array:
    """Returns that quantile of the finite, positive numbers on the first axis; 1 if none is."""
    usable = (numbers > 0) & (numbers < jnp.inf)
    ordered = jnp.sort(jnp.where(usable, numbers, jnp.inf), axis=0)
    place = (share * usable.sum(axis=0, keepdims=True).astype(np.float32)).astype(np.int32)
    found = jnp.take_along_axis(ordered, place, axis=0)[0]
    return jnp.where(found < jnp.inf, found, 1)
