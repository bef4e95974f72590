"""A distribution over the options of each choice, which has no order among them.

The chances are a matrix with a row a choice, padded with zeros to the most options. It has no rows
if the space has no choice.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels import random
from jaxga.spaces import Space


def uniform(space: Space) -> Array:
    """Returns equal chances for the options of each choice."""
    _, exists = _layout(space)
    return jnp.asarray(exists / exists.sum(axis=1, keepdims=True), space.dtype)


def sample(space: Space, key: Array, chances: Array, genes: Array) -> Array:
    """Returns the rows of `genes` with fresh draws in the place of their choices."""
    columns, exists = _layout(space)
    draws = random.uniform(key, (len(genes), len(chances), 1), space.dtype)
    passed = (draws > jnp.cumsum(chances, axis=1)[None, :, :-1]) & exists[None, :, 1:]
    return genes.at[:, columns].set(passed.astype(genes.dtype).sum(axis=2))


def frequencies(space: Space, points: Array, weights: Array) -> Array:
    """Returns each option's share of the weights, which sum to 1, of some decoded points."""
    columns, exists = _layout(space)
    taken = points[:, columns, None] == np.arange(exists.shape[1], dtype=points.dtype)[None, None]
    return jnp.where(taken, weights[:, None, None], 0).sum(axis=0)


def moved_towards(
    space: Space, chances: Array, wanted: Array, rate: Array | float, margin: Array | float
) -> Array:
    """Goes a share `rate` of the way, but leaves about `margin` to all but a favourite option."""
    _, exists = _layout(space)
    least = margin / np.maximum(exists.sum(axis=1, keepdims=True) - 1, 1).astype(chances.dtype)
    chances = jnp.where(exists, jnp.maximum(chances + rate * (wanted - chances), least), 0)
    return chances / chances.sum(axis=1, keepdims=True)


def _layout(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Returns the genes that are choices, and marks the entries of the matrix that are options."""
    counts = np.array(space._option_counts or (), np.int32)
    columns = np.flatnonzero(counts)
    return columns, np.arange(counts.max(initial=1))[None] < counts[columns, None]
