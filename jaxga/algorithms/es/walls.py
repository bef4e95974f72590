"""Folds the whole real line smoothly into each gene's range.

A value is first reflected between two mirrors that stand one margin outside the walls. The last
two margins before a mirror are then bent into a parabola that touches the wall. An optimum on a
wall becomes an ordinary smooth minimum, so no sample needs a penalty or a second draw. Glued
variables have no walls, and wrap around.
"""

import jax.numpy as jnp
from jax import Array

from jaxga.spaces import Space
from jaxga.spaces._base import along, clip, reciprocal

# As a share of the gene's range.
_MARGIN = 0.005


def gene_range(space: Space) -> Array:
    """The length of each gene's range. It is 0 for a pinned variable."""
    lower, upper = space.gene_bounds
    return upper - lower


def fold(space: Space, values: Array) -> Array:
    """Returns the genes that any real values stand for."""
    values, _ = reflect(space, values)
    lower, upper, margin = _walls(space, values)
    per_margin = reciprocal(4 * margin)
    low, high = values - (lower - margin), (upper + margin) - values
    walled = margin > 0
    values = jnp.where(walled & (low < 2 * margin), lower + low * (low * per_margin), values)
    values = jnp.where(walled & (high < 2 * margin), upper - high * (high * per_margin), values)
    return confine(space, values)


def unfold(space: Space, genes: Array) -> Array:
    """Returns the values between the mirrors that `fold` turns into these genes."""
    lower, upper, margin = _walls(space, genes)

    def from_mirror(gap: Array) -> Array:
        return 2 * jnp.sqrt(margin) * jnp.sqrt(jnp.maximum(gap, 0))

    low, high = genes - lower, upper - genes
    values = jnp.where(low < margin, lower - margin + from_mirror(low), genes)
    return jnp.where(high < margin, upper + margin - from_mirror(high), values)


def reflect(space: Space, values: Array) -> tuple[Array, Array]:
    """Bounces values between the mirrors, and marks those that bounce an odd number of times."""
    lower, _ = space.gene_bounds
    span = gene_range(space) * (1 + 2 * _MARGIN)
    offset = values - along(lower - _MARGIN * gene_range(space), values)
    turns = jnp.floor(offset * along(reciprocal(span), values))
    turns = jnp.where(along(space.glued, values), 0, turns)
    laps = jnp.ceil(turns / 2)
    odd = 2 * laps != turns
    inside = jnp.abs(offset - 2 * laps * along(span, values))
    return jnp.where(turns == 0, values, values - offset + inside), odd


def confine(space: Space, values: Array) -> Array:
    """Wraps glued variables and clips the others, whatever the space's own repair rule is."""
    clipped = clip(values, *space.gene_bounds)
    if space.glued is False:
        return clipped
    return jnp.where(along(space.glued, values), space.repair(values), clipped)


def _walls(space: Space, like: Array) -> tuple[Array, Array, Array]:
    lower, upper = space.gene_bounds
    margin = jnp.where(space.glued, 0, _MARGIN * gene_range(space))
    return along(lower, like), along(upper, like), along(margin, like)
