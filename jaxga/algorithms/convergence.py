"""Ranks, and the limits below which a search has nothing left to resolve."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.xla import put_rows
from jaxga.spaces import Space

_MOST_COMPARED = 256
_DIGITS = 1e-12
_ROUNDING_ERRORS = 8


def ranks_of(fitness: Array) -> Array:
    """Numbers values from 0 for the best. Earlier ones win ties."""
    index = lax.iota(np.int32, len(fitness))
    if len(fitness) > _MOST_COMPARED:
        return put_rows(index, jnp.argsort(fitness), index)
    # Comparing all pairs vectorises, and beats a sort at these sizes.
    other, own = fitness[:, None], fitness[None]
    ahead = jnp.where(index[:, None] < index[None], other <= own, other < own)
    return jnp.sum(ahead, axis=0, dtype=np.int32)


def gene_resolution(space: Space, centre: Array) -> Array:
    """The spread of each variable around `centre` at which it counts as converged."""
    size, eps = jnp.abs(centre), float(jnp.finfo(space.dtype).eps)
    return _DIGITS * jnp.minimum(size, space.width) + eps * (size + space.width)


def coincide(space: Space, genes: Array) -> Array:
    """Says whether these rows are one point, as far as precision tells."""
    spread = jnp.abs(space.nearest(genes, genes[:1]) - genes[:1])
    return jnp.all(spread <= gene_resolution(space, genes[0])[None])


def value_resolution(value: Array) -> Array:
    """The difference from `value` that rounding inside f may explain."""
    return _ROUNDING_ERRORS * float(jnp.finfo(value.dtype).eps) * jnp.abs(value)
