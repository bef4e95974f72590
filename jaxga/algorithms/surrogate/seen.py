"""Remembers which points were proposed or told, as hashes in a table of fixed size.

A hash picks one row of the table, where it displaces the oldest entry. So the last few thousand
points are remembered, at a cost that does not grow with their number.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROWS, _COLUMNS = 512, 16


def empty() -> Array:
    """Returns a table that holds no point."""
    return jnp.zeros((_ROWS, _COLUMNS), np.uint32)


def hashes(points: Array) -> Array:
    """Returns a word for each row of canonical points. It is odd, as 0 marks an empty place."""
    unsigned_zeros = jnp.where(points == 0, 0, points)
    words = lax.bitcast_convert_type(unsigned_zeros, np.uint32).reshape(len(points), -1)
    salts = np.arange(1, words.shape[1] + 1, dtype=np.uint32) * np.uint32(0x9E3779B9)
    return _mixed(jnp.sum(_mixed(words ^ salts[None]), axis=1, dtype=np.uint32)) | 1


def holds(table: Array, codes: Array) -> Array:
    """Marks the hashes that are in the table."""
    return jnp.any(table[_row(codes)] == codes[..., None], axis=-1)


def with_one(table: Array, code: Array, wanted: Array) -> Array:
    """Adds one hash, if that is wanted and it is new."""
    old = table[_row(code)]
    new = jnp.concatenate([code[None], old[:-1]])
    return table.at[_row(code)].set(jnp.where(wanted & jnp.all(old != code), new, old))


def with_all(table: Array, codes: Array, wanted: Array) -> Array:
    """Adds the hashes that are wanted."""
    return lax.scan(lambda old, row: (with_one(old, *row), None), table, (codes, wanted))[0]


def _row(codes: Array) -> Array:
    return ((codes >> 1) % _ROWS).astype(np.int32)


def _mixed(words: Array) -> Array:
    """The finaliser of MurmurHash3, in which every bit affects every other."""
    words = (words ^ (words >> 16)) * np.uint32(0x85EBCA6B)
    words = (words ^ (words >> 13)) * np.uint32(0xC2B2AE35)
    return words ^ (words >> 16)
