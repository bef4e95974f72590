"""Rivals that differ from their members in a few neighbouring variables.

They solve problems whose variables interact little, where a search in all at once is slow.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels import random
from jaxga._kernels.xla import take_rows
from jaxga.spaces import Space

# The chance that a block of changed variables takes in one more.
_EXTEND = 0.5
# Differences are scaled by 0.2 to 1. A quarter are whole, which jumps between evenly spaced basins.
_LEAST_SCALE = 0.2
_WHOLE = 0.25
# The share of rivals that only draw one variable anew, which brings back values that all have lost.
_RESET = 0.15


def rivals(space: Space, key: Array, population: Array, fitness: Array, members: Array) -> Array:
    """Returns a rival for each of `members`: DE/rand/1/exp, on the better of two random bases."""
    size, dim = population.shape
    one, two, plus, gap, start, length, scale, reset = random.uniform(key, (8, len(members)))
    one, two, plus = (below(share, size) for share in (one, two, plus))
    base = jnp.where(take_rows(fitness, one) < take_rows(fitness, two), one, two)
    minus = another(plus, gap, size)
    base, plus, minus = take_rows(population, jnp.stack([base, plus, minus]))
    scale = jnp.minimum(_LEAST_SCALE + scale * ((1 - _LEAST_SCALE) / (1 - _WHOLE)), 1)
    donor = base + scale.astype(space.dtype)[:, None] * (space.nearest(plus, minus) - minus)

    place = lax.iota(np.int32, dim)[None] - below(start, dim)[:, None]
    place = jnp.where(place < 0, place + dim, place)
    lower, upper = (bound[None] for bound in space.gene_bounds)
    fresh = lower + (reset / _RESET).astype(space.dtype)[:, None] * (upper - lower)
    donor = jnp.where((reset < _RESET)[:, None], fresh, donor)
    extra = jnp.where(reset < _RESET, 0, jnp.log(length) / float(np.log(_EXTEND))).astype(np.int32)
    return space.repair(jnp.where(place <= extra[:, None], donor, members), members)


def below(share: Array, limit: Array | int) -> Array:
    """Turns uniform numbers between 0 and 1 into whole numbers below `limit`."""
    return jnp.minimum((share * jnp.asarray(limit, share.dtype)).astype(np.int32), limit - 1)


def another(row: Array, share: Array, size: Array | int) -> Array:
    """Turns uniform numbers into rows below `size` that differ from `row`."""
    other = row + 1 + below(share, size - 1)
    return jnp.where(other < size, other, other - size)
