"""A normal distribution with a deviation for each variable, for problems too large for more.

This is Ros and Hansen's separable CMA-ES (2008), learning from the points that it is told.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.xla import matmul
from jaxga.algorithms.es.walls import confine, gene_range
from jaxga.algorithms.wide.coupled import WIDEST
from jaxga.algorithms.wide.progress import Progress, Ranked, Rows, gap
from jaxga.spaces import Space
from jaxga.spaces._base import reciprocal


class Diagonal(NamedTuple):
    """Samples are centre + range × deviation × z. The first row of a batch is the centre itself."""

    centre: Array
    deviation: Array
    path: Array  # A fading sum of the centre's moves, in terms of z.
    fresh: Array  # Whether the centre is still to be asked.

    @classmethod
    def begin(cls, space: Space, size: int, centre: Array, deviation: Array) -> "Diagonal":
        return cls(centre, deviation, jnp.zeros_like(centre), jnp.zeros((), bool))

    def propose(self, space: Space, z: Array) -> Array:
        z = jnp.where(((np.arange(len(z)) == 0) & self.fresh)[:, None], 0, z)
        return self.centre[None] + z * (self.deviation * gene_range(space))[None]

    def learn(
        self, space: Space, rows: Rows, ranked: Ranked, run: Progress, greedy: Array
    ) -> "Diagonal":
        span, pace = gene_range(space), ranked.pace
        free = jnp.maximum(jnp.sum(span > 0, dtype=space.dtype), 1)
        offsets = space.nearest(rows.genes, self.centre[None]) - self.centre[None]
        z = jnp.clip(offsets * reciprocal(self.deviation * span)[None], -1e4, 1e4)
        squares = jnp.sum(z**2, axis=1)
        z *= jnp.minimum(1, (math.sqrt(space.dim) + 2) * lax.rsqrt(squares + 1e-6))[:, None]
        # The centre says nothing about where to move, or how far.
        fitness = jnp.where(squares > 1e-3, rows.fitness, jnp.inf)
        weights = ranked.weights(fitness, ranked.told / jnp.where(greedy, 4, 2).astype(z.dtype))
        effective, mean = reciprocal(jnp.sum(weights**2)), matmul(weights, z)
        rate = jnp.minimum(0.7 * effective / free, 0.3 * pace)
        shape = jnp.sqrt(1 + rate * (matmul(weights, z**2) - 1))
        forget = pace * jnp.minimum(0.1 + (effective + 2) / (free + effective + 5), 1)
        path = (1 - forget) * self.path + jnp.sqrt(forget * (2 - forget) * effective) * mean
        growth = jnp.exp(jnp.minimum(forget * (jnp.sqrt(jnp.sum(path**2) / free) - 1), 0.5))
        # The samples are too wide, as around a good `x0`, if all lie far above the best point.
        lost = greedy & (gap(ranked.least, run.best) > 4 * ranked.spread)
        lost |= (ranked.least == jnp.inf) & (pace > 0)
        centre = confine(space, self.centre + pace * mean * self.deviation * span)
        deviation = self.deviation * jnp.where(lost, 0.5**pace, shape * growth)
        return Diagonal(
            centre=jnp.where(lost, run.best_genes, centre),
            deviation=jnp.clip(deviation, float(jnp.finfo(space.dtype).eps) ** 2, WIDEST),
            path=path,
            fresh=(pace > 0) & ~lost,
        )
