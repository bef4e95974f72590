"""Differential evolution that changes a few neighbouring variables at a time.

It solves problems whose variables interact little, where a search in all of them at once is slow.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels import random
from jaxga._kernels.xla import take_rows
from jaxga.algorithms.convergence import coincide, value_resolution
from jaxga.algorithms.portfolio.progress import Outcome
from jaxga.spaces import Space

# The chance that a block of changed variables takes in one more.
_EXTEND = 0.5
# Differences are scaled by 0.2 to 1. A quarter are whole, which jumps between evenly spaced basins.
_LEAST_SCALE = 0.2
_WHOLE = 0.25
# The share of rivals that only draw one variable anew, which brings back values that all have lost.
_RESET = 0.15


def propose(space: Space, key: Array, population: Array, fitness: Array) -> Array:
    """Returns each member's rival: DE/rand/1/exp, on the better of two random bases."""
    size, dim = population.shape
    one, two, plus, gap, start, length, scale, reset = random.uniform(key, (8, size))
    one, two, plus = (_below(u, size) for u in (one, two, plus))
    base = jnp.where(take_rows(fitness, one) < take_rows(fitness, two), one, two)
    minus = plus + 1 + _below(gap, size - 1)
    minus = jnp.where(minus < size, minus, minus - size)
    base, plus, minus = take_rows(population, jnp.stack([base, plus, minus]))
    scale = jnp.minimum(_LEAST_SCALE + scale * ((1 - _LEAST_SCALE) / (1 - _WHOLE)), 1)
    donor = base + scale.astype(space.dtype)[:, None] * (space.nearest(plus, minus) - minus)

    place = lax.iota(np.int32, dim)[None] - _below(start, dim)[:, None]
    place = jnp.where(place < 0, place + dim, place)
    lower, upper = (bound[None] for bound in space.gene_bounds)
    fresh = lower + (reset / _RESET).astype(space.dtype)[:, None] * (upper - lower)
    donor = jnp.where((reset < _RESET)[:, None], fresh, donor)
    extra = jnp.where(reset < _RESET, 0, jnp.log(length) / float(np.log(_EXTEND))).astype(np.int32)
    return space.repair(jnp.where(place <= extra[:, None], donor, population), population)


def outcome(space: Space, population: Array, fitness: Array) -> Outcome:
    """Says how far the members have come."""
    best = fitness.min()
    flat = 2 * jnp.sum(fitness <= best + value_resolution(best)) > len(fitness)
    converged = flat | coincide(space, population)
    return Outcome(converged, best, jnp.where(flat, 0, fitness.max() - best))


def _below(uniform: Array, limit: int) -> Array:
    return jnp.minimum((uniform * limit).astype(np.int32), limit - 1)
