"""Compares every row of one array with every row of another, in bounded memory."""

import functools
import operator
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax

T = TypeVar("T")

BLOCK = 512


def in_blocks(fn: Callable[[Array], T], rows: Array) -> T:
    """Is `vmap(fn)(rows)`, but works on only `BLOCK` rows at a time."""
    if len(rows) <= BLOCK:
        return jax.vmap(fn)(rows)
    return lax.map(fn, rows, batch_size=BLOCK)


def no_worse(columns: Array, row: Array) -> Array:
    """Marks the columns of an (objectives, points) array that are nowhere above `row`."""
    return functools.reduce(operator.and_, map(operator.le, columns, row))


def beats(columns: Array, row: Array) -> Array:
    """Marks the columns that dominate `row`: they are nowhere above it, and somewhere below."""
    somewhere_below = functools.reduce(operator.or_, map(operator.lt, columns, row))
    return no_worse(columns, row) & somewhere_below
