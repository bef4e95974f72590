"""Sampling without replacement, at a cost that does not depend on the population's size."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels import random
from jaxga._kernels.xla import materialize, take_rows

_LONGEST_RANKED = 32
_PASSES = 3
_FEWEST_VECTORISED = 64


def shuffled(key: Array, size: int, positions: Array | np.ndarray) -> Array:
    """Returns the entries at `positions` of a random permutation of range(size).

    Distinct positions give distinct entries, so the first k are a sample without replacement.
    """
    if size <= _LONGEST_RANKED:
        tickets = random.bits(key, (size,)) << 5 | np.arange(size, dtype=np.uint32)
        ranks = jnp.sum(tickets[:, None] < tickets[None, :], axis=0, dtype=np.int32)
        return take_rows(ranks, jnp.asarray(positions))
    flat = jnp.asarray(positions, np.uint32).ravel()
    return materialize(_feistel(key, size, flat).astype(np.int32)).reshape(positions.shape)


def subset(key: Array, count: int, size: Array) -> Array:
    """Draws `count` distinct entries of range(size), for a traced size, by Floyd's algorithm.

    Its step i draws a number up to `last[i]`, and takes `last[i]` instead if the draw is taken.
    A draw is taken if an earlier step drew it, or is the `last` of an earlier step whose own draw
    was taken. Following those links by doubling does all the steps at once.
    """
    index = np.arange(count, dtype=np.int32)
    last = size - count + index
    draws = (random.bits(key, (count,)) % (last + 1).astype(np.uint32)).astype(np.int32)
    repeated = jnp.any((draws[None] == draws[:, None]) & (index[None] < index[:, None]), axis=1)
    owner = draws - (size - count)
    link = jnp.where(repeated | (owner < 0), index, owner)
    for _ in range((count - 1).bit_length()):
        link = take_rows(link, link)
    return jnp.where(take_rows(repeated.astype(np.int32), link) == 1, last, draws)


def _feistel(key: Array, size: int, index: Array) -> Array:
    """Permutes a near-square grid of the indices; rotations mix in the few that are left over."""
    columns = math.isqrt(size)
    rows = size // columns
    words = random.few_words(key, 3 * _PASSES)
    for done in range(_PASSES):
        turn, row_key, column_key = words[3 * done : 3 * done + 3]
        if done and len(index) >= _FEWEST_VECTORISED:
            # A CPU does not vectorise a kernel that overwrites its input, so change the type.
            index = materialize(index.astype((np.uint32, np.int32)[done % 2])).astype(np.uint32)
        index = _add(index, turn % np.uint32(size), size)
        row, column = index // np.uint32(columns), index % np.uint32(columns)
        row = _add(row, _hash(column, row_key, rows), rows)
        column = _add(column, _hash(row, column_key, columns), columns)
        index = jnp.where(index < rows * columns, row * np.uint32(columns) + column, index)
    return index


def _add(a: Array, b: Array, modulus: int) -> Array:
    # Below the modulus the unsigned difference wraps to a huge value, so the minimum is the sum.
    return jnp.minimum(a + b, a + b - np.uint32(modulus))


def _hash(value: Array, key: Array, limit: int) -> Array:
    mixed = (value + key) * np.uint32(0x9E3779B1)
    mixed = (mixed ^ (mixed >> 15)) * np.uint32(0x85EBCA6B)
    return ((mixed >> 16) * np.uint32(limit)) >> 16
