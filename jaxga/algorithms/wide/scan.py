"""Varies one gene at a time around a point, and then makes all the changes that helped at once.

Where the variables interact little, that searches each one's whole range in a few steps. It takes
more rows while its combinations find the best points, and few otherwise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.algorithms.es.walls import gene_range
from jaxga.algorithms.wide.progress import Rows, gap
from jaxga.spaces import Space
from jaxga.spaces._base import reciprocal

# Multiples of the golden ratio, as 32-bit fractions, cover a range evenly at every count.
_GOLDEN = np.uint32(0x9E3779B9)
_FIRST_RADIUS = 0.1
_FIRST_SHARE, _LEAST_SHARE = 0.75, 0.12
_ADDITIVE = 0.7  # Variables interact little if a combination gains this much of its promise.


class Scan(NamedTuple):
    """The point that is varied, and how."""

    base: Array
    fitness: Array  # Of the base. +inf while that is a combination that awaits its value.
    fresh: Array  # Whether the base is such a combination, and is still to be asked.
    to_beat: Array  # The best of the single changes that it combines.
    promised: Array  # How much more than that one all of them gained together.
    radius: Array  # The size of each gene's small changes, as a share of its range.
    share: Array  # Of the rows on offer.
    gene: Array  # The next gene to try anywhere in its range, and the times that all were.
    laps: Array

    @classmethod
    def begin(cls, space: Space, base: Array, laps: Array) -> "Scan":
        nothing = jnp.full((), jnp.inf, space.dtype)
        return cls(
            base=base,
            fitness=nothing,
            fresh=jnp.ones((), bool),
            to_beat=nothing,
            promised=nothing,
            radius=jnp.full(space.dim, _FIRST_RADIUS, space.dtype),
            share=jnp.full((), _FIRST_SHARE, space.dtype),
            gene=jnp.zeros((), np.int32),
            laps=laps,
        )

    def propose(self, space: Space, others: Array, draws: Array) -> tuple[Array, "Scan"]:
        """Takes its share of the rows `others`. `draws` has a uniform number for each."""
        (size, dim), dtype, span = others.shape, space.dtype, gene_range(space)
        count = jnp.maximum(jnp.ceil(self.share * size), 2)
        far = jnp.floor(count / 2).astype(np.int32)
        # Its rows move on, so that no member of the population always loses its turn.
        turn = (lax.iota(np.int32, size) + (draws[0] * size).astype(np.int32)) % size
        number = self.gene + turn
        laps = self.laps + (number // dim).astype(np.uint32)
        fraction = ((laps * _GOLDEN) >> 8).astype(dtype) * 2.0**-24
        anywhere = space.gene_bounds[0][None] + fraction[:, None] * span[None]
        radius, signed = self.radius * span, 2 * draws - 1
        if space.grid is not None:
            radius = jnp.maximum(radius, 2 * space.grid.step)
        multiple = jnp.where(signed < 0, -4, 4).astype(dtype) * 32 ** -jnp.abs(signed)
        nearby = self.base[None] + multiple[:, None] * radius[None]
        varied = (number % dim)[:, None] == lax.iota(np.int32, dim)[None]
        genes = jnp.where(
            varied, jnp.where((turn < far)[:, None], anywhere, nearby), self.base[None]
        )
        genes = jnp.where((turn < count.astype(np.int32))[:, None], genes, others)
        genes = jnp.where(((np.arange(size) == 0) & self.fresh)[:, None], self.base[None], genes)
        laps, gene = jnp.divmod(self.gene + far, dim)
        after = self._replace(
            fresh=jnp.zeros((), bool), gene=gene, laps=self.laps + laps.astype(np.uint32)
        )
        return genes, after

    def learn(
        self, space: Space, rows: Rows, best_genes: Array, best: Array, earlier: Array
    ) -> tuple["Scan", Array]:
        """Also marks its own rows. `earlier` is the best fitness before this batch."""
        differs = rows.genes != self.base[None]
        changes = jnp.sum(differs, axis=1, dtype=np.int32)
        own = jnp.minimum(self.fitness, jnp.min(jnp.where(changes == 0, rows.fitness, jnp.inf)))
        table = jnp.where(differs & (changes == 1)[:, None], rows.fitness[:, None], jnp.inf)
        least = table.min(axis=0)
        helps = (least < own) & (own < jnp.inf)
        winners = jnp.max(jnp.where(table == least[None], rows.genes, -jnp.inf), axis=0)
        base = jnp.where(helps, winners, self.base)
        moved = jnp.abs(base - self.base) * reciprocal(gene_range(space))
        radius = jnp.where(least < jnp.inf, 0.6 * self.radius, self.radius)
        radius = jnp.where(helps, jnp.sqrt(self.radius * moved), radius)

        single, gains = jnp.minimum(least.min(), own), jnp.where(helps, gap(own, least), 0)
        was_combined, several = self.fitness == jnp.inf, jnp.sum(helps) > 1
        worked = was_combined & (own < self.to_beat)
        goes_on = (several & (worked | ~was_combined)) | (worked & (single <= best))
        leads = worked & (own < earlier) & (gap(self.to_beat, own) > _ADDITIVE * self.promised)
        after = self._replace(
            base=jnp.where(goes_on, base, best_genes),
            fitness=jnp.where(goes_on, jnp.where(several, jnp.inf, single), best),
            fresh=goes_on & several,
            to_beat=single,
            promised=gains.sum() - gains.max(),
            radius=jnp.where(radius < float(jnp.finfo(space.dtype).eps), _FIRST_RADIUS, radius),
            share=jnp.clip(jnp.where(leads, 2 * self.share, 0.85 * self.share), _LEAST_SHARE, 1),
        )
        # If none of its rows has come back yet, it waits for them.
        mine = changes <= 1
        heard = jnp.any(mine & rows.told)
        return Scan(
            *(jnp.where(heard, new, old) for new, old in zip(after, self, strict=True))
        ), mine
