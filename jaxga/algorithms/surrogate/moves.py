"""Random moves from a point to its neighbours, for every kind of variable."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels import random
from jaxga.algorithms.surrogate import points
from jaxga.spaces import Space

# The shares of moves in an order that reverse a stretch, and that shift it. The others swap.
_REVERSALS, _SHIFTS = 0.5, 0.35


def moved(
    space: Space, key: Array, parents: Array, scales: Array, shares: Array, real_odds: float = 1
) -> Array:
    """Returns genes near each canonical parent, of which at least one has changed.

    A real has `real_odds` times another gene's chance to be that one. Each other gene changes with
    the chance in `shares`. A number takes a normal step whose deviation is `scales` times its
    range. An option or an order changes less often the lower that scale is.
    """
    dtype, counts = parents.dtype, points.option_counts(space)
    lots, chances, sizes, others = random.uniform(key, (4, *parents.shape), dtype)
    lots = jnp.where(points.is_real(space)[None], lots ** (1 / real_odds), lots)
    lots = jnp.where(points.is_free(space)[None], lots, -1)
    forced = lots == lots.max(axis=1, keepdims=True)
    changes = forced | (chances < shares[:, None])
    jumps = forced | (chances < (shares * jnp.minimum(2 * scales, 1))[:, None])

    normal = random.normal_quantile(sizes.astype(np.float32)).astype(dtype)
    length = jnp.abs(normal) * scales[:, None] * space.width[None]
    length = jnp.maximum(length, jnp.where(forced, points.grid_steps(space, parents), 0))
    genes = parents + jnp.where(changes, jnp.where(normal < 0, -length, length), 0)
    if counts.any():
        count = np.maximum(counts, 1).astype(dtype)[None]
        option = (parents + 1 + jnp.floor(sizes * (count - 1))) % count
        genes = jnp.where(counts[None] > 0, jnp.where(jumps, option, parents), genes)
    for start, stop in space._orders:
        keys, part = parents[:, start:stop], np.s_[:, start:stop]
        if stop - start > 1:
            reordered = _reordered(keys, sizes[:, start], others[:, start], others[:, start + 1])
            keys = jnp.where(jumps[part].any(axis=1, keepdims=True), reordered, keys)
        genes = genes.at[part].set(keys)
    return space.repair(genes)


def with_stretches_swapped(space: Space, key: Array, point: Array) -> Array:
    """Swaps two neighbouring stretches of each order, which no single move is likely to undo."""
    if not space._orders:
        return point
    first, middle, last = jnp.sort(random.uniform(key, (3,), point.dtype))
    shift = jnp.where(point < middle, last - middle, first - middle)
    in_order = ~points.is_number(space) & (points.option_counts(space) == 0)
    point += jnp.where(in_order & (point >= first) & (point < last), shift, 0)
    return points.canonical(space, point[None])[0]


def _reordered(keys: Array, kind: Array, one: Array, other: Array) -> Array:
    """Changes each order between two places. The last three arguments are uniform draws."""
    count = keys.shape[1]
    places = jnp.floor(keys * count)
    first = jnp.floor(one * count)[:, None]
    second = (first + 1 + jnp.floor(other * (count - 1))[:, None]) % count
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    reversal = low + high - places
    shift = jnp.where(places == first, second, places + jnp.sign(first - second))
    swap = jnp.where((places == low) | (places == high), reversal, places)
    kind = kind[:, None]
    new = jnp.where(
        kind < _REVERSALS, reversal, jnp.where(kind < _REVERSALS + _SHIFTS, shift, swap)
    )
    return points.keys_of(jnp.where((places >= low) & (places <= high), new, places), keys.dtype)
