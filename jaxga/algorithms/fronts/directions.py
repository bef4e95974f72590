"""Spreads a front of three or more objectives along reference directions, as NSGA-III does."""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.xla import short_sum, take_rows
from jaxga.algorithms.fronts.pairs import in_blocks
from jaxga.algorithms.fronts.scaling import scale_of

_OFF_LINE_WEIGHT = 5


@functools.lru_cache(maxsize=8)
def directions(objectives: int, most: int) -> np.ndarray:
    """Returns (objectives, count) unit vectors through an even lattice on the simplex."""
    outer = _lattice(objectives, max(most, objectives))
    # A coarse lattice lies wholly on the simplex's faces, so a smaller copy goes inside it.
    if not outer.all(axis=1).any() and most - len(outer) >= objectives:
        outer = np.vstack([outer, (_lattice(objectives, most - len(outer)) + 1 / objectives) / 2])
    return (outer / np.linalg.norm(outer, axis=1, keepdims=True)).T


def leaders(values: Array, numbers: Array, usable: Array, most: int) -> Array:
    """Gives each row to its nearest direction, and marks the best row of each direction.

    That is on the lowest front, and there has the least distance along the direction plus five
    times its distance from it (Zhang and Li, 2007).
    """
    lines = jnp.asarray(directions(values.shape[1], most), values.dtype)
    scaled = scale_of(values, usable & (numbers == 0))[0](values)
    nearest = in_blocks(
        lambda row: lax.argmax(short_sum(row[:, None] * lines), 0, np.int32), scaled
    )
    line = take_rows(lines.T, nearest)
    along = (scaled * line).sum(axis=1)
    cost = along + _OFF_LINE_WEIGHT * jnp.linalg.norm(scaled - along[:, None] * line, axis=1)

    def least_in_direction(key: Array, among: Array) -> Array:
        key = jnp.where(among, key, jnp.inf)
        least = jnp.full(lines.shape[1], jnp.inf, key.dtype).at[nearest].min(key)
        return among & (key == take_rows(least, nearest))

    return least_in_direction(cost, least_in_direction(numbers.astype(values.dtype), usable))


def _lattice(objectives: int, most: int) -> np.ndarray:
    """The finest of Das and Dennis's lattices that has at most `most` points."""
    parts = 1
    while math.comb(parts + objectives, objectives - 1) <= most:
        parts += 1
    slots = parts + objectives - 1
    dividers = np.array(list(itertools.combinations(range(slots), objectives - 1)))
    return (np.diff(dividers, prepend=-1, append=slots) - 1) / parts
