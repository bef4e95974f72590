"""Crowding distance: the room that a row has between its neighbours on its front."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.platforms import per_platform
from jaxga._kernels.ranking import NO_ROW
from jaxga._kernels.xla import put_rows, take_rows
from jaxga.algorithms.fronts.sorting import front_numbers, sort_two


def fronts_and_room(values: Array, usable: Array) -> tuple[Array, Array]:
    """Returns each usable row's front, and its crowding distance: up to 1, and 2 at an end."""
    if values.shape[1] > 2:
        return _of_any(values, usable)
    return per_platform(values, usable, cpu=_of_two, accelerator=_of_any)


def bounded(values: Array) -> Array:
    """Clips values, so that sums and differences of a few of them are finite."""
    limit = np.finfo(values.dtype).max / 8
    return jnp.clip(values, -limit, limit)


def _of_any(values: Array, usable: Array) -> tuple[Array, Array]:
    numbers, size = front_numbers(values, usable), len(values)

    def room_along(column: Array) -> Array:
        index = lax.iota(np.int32, size)
        number, value, rows = lax.sort((numbers, column, index), num_keys=3, is_stable=False)
        first = (number != jnp.roll(number, 1)) | (index == 0)
        last = jnp.roll(first, -1)
        lowest = take_rows(value, lax.cummax(jnp.where(first, index, 0)))
        highest = take_rows(value, lax.cummin(jnp.where(last, index, size - 1), reverse=True))
        share = _share(jnp.roll(value, -1) - jnp.roll(value, 1), highest - lowest)
        return put_rows(share, rows, jnp.where(first | last, jnp.inf, share))

    return numbers, jnp.minimum(jax.vmap(room_along)(bounded(values).T).mean(axis=0), 2)


def _of_two(values: Array, usable: Array) -> tuple[Array, Array]:
    """Is `_of_any` with no further sort: along a front, one objective rises as the other falls."""
    (fronts, before), size = sort_two(values, usable), len(values)
    index, ordered = lax.iota(np.int32, size), take_rows(bounded(values), fronts.rows)
    blank, first = jnp.zeros(size, np.int32), before < 0
    after = put_rows(blank - 1, jnp.where(first, NO_ROW, before), index)
    last = after < 0
    ends = (put_rows(blank, jnp.where(end, fronts.numbers, NO_ROW), index) for end in (first, last))
    start, stop = (take_rows(ordered, take_rows(end, fronts.numbers)) for end in ends)
    left, right = (take_rows(ordered, jnp.maximum(side, 0)) for side in (before, after))
    shares = _share(jnp.abs(right - left), jnp.abs(stop - start))
    room = jnp.where(first | last, 2, (shares[:, 0] + shares[:, 1]) / 2)
    return fronts.by_row(fronts.numbers), fronts.by_row(room)


def _share(part: Array, whole: Array) -> Array:
    return jnp.where(whole > 0, part / whole, 0)
