"""The few rows of a batch that measure, where the others search.

They come in pairs of rounds. The run's centre is called in both, which shows the noise. In the
second it also meets a rival point, which shows which of the two is better.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.xla import put_rows, take_rows
from jaxga.algorithms.convergence import gene_resolution
from jaxga.algorithms.noisy.group import is_value, next_rows
from jaxga.algorithms.noisy.weights import LARGEST_DIFFERENCE
from jaxga.spaces import Space
from jaxga.spaces._base import reciprocal

# Under a shared key only differences are noisy, so the centre is compared with a fixed baseline.
CENTRE, BASELINE, RIVAL = range(3)
# A round gives up on the values that have not come back after so many groups.
_PATIENCE = 30
# The mean of the differences overrules their signs at so many standard errors.
_OVERRULING = 3.0


class Probes(NamedTuple):
    """The points of one round, a row each, and what has become of them."""

    genes: Array
    unsent: Array
    awaited: Array
    fitness: Array  # NaN until it is told.
    earlier: Array  # The fitness in the round before.
    second: Array
    waited: Array

    @classmethod
    def first(cls, centre: Array, baseline: Array, shared: bool) -> "Probes":
        wanted, unknown = jnp.array([True, shared, False]), jnp.full(3, jnp.nan, centre.dtype)
        genes = jnp.stack([centre, baseline, centre])
        return cls(genes, wanted, wanted, unknown, unknown, jnp.bool_(False), jnp.int32(0))

    def again(self, rival: Array, has_rival: Array, shared: bool) -> "Probes":
        """Returns the second round."""
        repeat = Probes.first(self.genes[CENTRE], self.genes[BASELINE], shared)
        wanted = repeat.unsent.at[RIVAL].set(has_rival)
        return repeat._replace(
            genes=self.genes.at[RIVAL].set(rival),
            unsent=wanted,
            awaited=wanted,
            earlier=self.fitness,
            second=jnp.bool_(True),
        )

    @property
    def complete(self) -> Array:
        return ~jnp.any(self.awaited) | (self.waited >= _PATIENCE)

    def sent_in(self, batch: Array) -> tuple[Array, "Probes"]:
        """Puts the unsent points in the last rows of a batch. The first rows may go to `x0`."""
        rows = len(batch) - 1 - next_rows(jnp.int32(0), self.unsent)
        sent = self.unsent & (rows >= 0)
        batch = put_rows(batch, jnp.where(sent, rows, len(batch)), self.genes)
        return batch, self._replace(unsent=self.unsent & ~sent)

    def found_in(
        self, space: Space, genes: Array, fitness: Array, told: Array
    ) -> tuple[Array, "Probes"]:
        """Takes the values of the awaited points among the told rows, and marks those rows."""
        gaps = jnp.abs(genes[None] - self.genes[:, None]) * reciprocal(space.width)[None, None]
        rows = lax.argmin(jnp.where(told[None], gaps.sum(axis=2), jnp.inf), 1, np.int32)
        # A point may come back rounded, as the user saw it.
        gaps = jnp.abs(space.decode(take_rows(genes, rows)) - space.decode(self.genes))
        same = jnp.all(gaps <= 4 * gene_resolution(space, self.genes[CENTRE])[None], axis=1)
        found = self.awaited & ~self.unsent & same & take_rows(told, rows)
        marks = found[:, None] & (rows[:, None] == lax.iota(np.int32, len(genes))[None])
        return jnp.any(marks, axis=0), self._replace(
            awaited=self.awaited & ~found,
            fitness=jnp.where(found, take_rows(fitness, rows), self.fitness),
        )

    def repeats(self, shared: bool) -> Array:
        """Returns the centre's two values, both as if they were from the second round."""
        values = jnp.stack([self.earlier[CENTRE], self.fitness[CENTRE]])
        if not shared:
            return values
        usable = is_value(self.earlier[BASELINE]) & is_value(self.fitness[BASELINE])
        shift = jnp.where(usable, self.fitness[BASELINE] - self.earlier[BASELINE], jnp.nan)
        return values.at[0].add(shift)


class Comparison(NamedTuple):
    """Fading sums of how much worse the rival was than the centre: in sign, and in value."""

    sums: Array
    squares: Array

    @classmethod
    def none(cls, dtype: np.dtype) -> "Comparison":
        return cls(jnp.zeros(2, dtype), jnp.zeros(2, dtype))

    def after(self, probes: Probes, rate: Array) -> "Comparison":
        centre, rival = probes.fitness[CENTRE], probes.fitness[RIVAL]
        sign = (rival > centre).astype(rate.dtype) - (rival < centre).astype(rate.dtype)
        gap = jnp.clip(rival - centre, -LARGEST_DIFFERENCE, LARGEST_DIFFERENCE)
        terms = jnp.stack([sign, jnp.where(is_value(centre) & is_value(rival), gap, 0)])
        kept = 1 - rate
        return Comparison(kept * self.sums + terms, kept**2 * self.squares + terms**2)

    def lead(self, skewed: Array | bool = False) -> Array:
        """The centre's lead, in standard errors. Under `skewed` noise, signs would mislead."""
        by_sign, by_value = self.sums * reciprocal(jnp.sqrt(self.squares))
        return jnp.where((jnp.abs(by_value) > _OVERRULING) | skewed, by_value, by_sign)
