"""Survival without sorting, which is the slowest thing that XLA does on a CPU.

Each rule returns, for every child, the population row that it takes, or `NO_ROW`.
"""

import functools
import operator
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels import random
from jaxga._kernels.platforms import per_platform
from jaxga._kernels.xla import MOST_PAIRS, lesser, materialize, put_rows, take_rows

NO_ROW = np.int32(2**31 - 1)

_WORD = 32
_STRIPS = 20
_MOST_UNROLLED = 4


def truncation_rows(members: Array, children: Array) -> Array:
    """Keeps the best len(members) of members and children together. Members win ties.

    The cut is the worst value kept. Members above it queue to leave, in the order of their rows,
    followed by those equal to it. Children below it, then those equal to it, queue to enter. The
    k-th child takes the row of the k-th member, if it is strictly better.
    """
    members, children = ordinal(members), ordinal(children)
    if (len(members) + len(children)) ** 2 > MOST_PAIRS:
        return _truncate_at_cut(members, children)
    return per_platform(members, children, cpu=_truncate_at_cut, accelerator=_truncate_by_pairs)


def _truncate_at_cut(members: Array, children: Array) -> Array:
    size = len(members)
    cut = per_platform(
        jnp.concatenate([members, children]),
        cpu=lambda pool: _kth_smallest(pool, size),
        accelerator=lambda pool: lax.sort(pool, is_stable=False)[size - 1],
    )
    # Flipping the bits reverses the order.
    leaving, must_leave = _queue(~members, ~cut)
    entering, must_enter = _queue(children, cut)
    # Members who stay write to a spare entry: a CPU would often mispredict whether to skip one.
    brood, rows = len(children), lax.iota(np.int32, size)
    vacated = put_rows(jnp.zeros(brood + 1, np.int32), jnp.minimum(leaving, brood), rows)
    admitted = entering < jnp.maximum(must_leave, must_enter)
    return jnp.where(admitted, take_rows(vacated, jnp.where(admitted, entering, 0)), NO_ROW)


def _truncate_by_pairs(members: Array, children: Array) -> Array:
    """Compares all pairs three times: to find the cut, to form the queues, and to match them."""
    size, pool = len(members), jnp.concatenate([members, children])
    count, index = len(pool), np.arange(len(pool), dtype=np.int32)
    is_child = index >= size
    other, own = pool[None], pool[:, None]
    # One sum holds two counts, and so takes one kernel.
    tally = jnp.sum(jnp.where(other < own, 0x10001, (other == own).astype(np.int32)), 1, np.int32)
    below, not_above = tally >> 16, tally & 0xFFFF
    # 0 for a value below the cut, 1 for one equal to it, and 2 for one above.
    side = (not_above >= size).astype(np.int32) + (below >= size).astype(np.int32)
    # In ticket order come the members above, at and below the cut, then the children in reverse.
    tickets = jnp.where(is_child, 3 + side, 2 - side) * count + index
    places = jnp.sum(tickets[None] < tickets[:, None], 1, np.int32)
    matched = places[size:, None] - places[None, :size] == size
    moves = matched & (pool[size:, None] < pool[None, :size])
    return jnp.min(jnp.where(moves, index[None, :size], NO_ROW), axis=1)


def family_rows(key: Array, rows: Array, parents: Array, children: Array) -> Array:
    """Keeps each family's best, and one other by linear rank roulette. Children win ties.

    `rows` and `parents` are (2, families): the parents' rows and fitness. `children` and the
    result are (children, families).
    """
    size, brood = len(children) + 2, len(children)
    best, fitness_of = (_small_family if size <= _MOST_UNROLLED else _large_family)(
        parents, children
    )
    # The better of two distinct members has linear rank odds. The best stands in as the worst.
    draws = jnp.split(random.bits(key, (2 * children.shape[1],)), 2)
    one = (draws[0] % np.uint32(size)).astype(np.int32)
    two = (one + 1 + (draws[1] % np.uint32(size - 1)).astype(np.int32)) % size
    early, late = jnp.minimum(one, two), jnp.maximum(one, two)
    early_fitness, late_fitness = fitness_of(jnp.stack([early, late]))
    late_wins = (early == best) | ((late != best) & (late_fitness < early_fitness))
    other = jnp.where(late_wins, late, early)
    best_row = jnp.where(other == brood, rows[1], rows[0])
    other_row = jnp.where(best == brood + 1, rows[0], rows[1])
    best, other, best_row, other_row = materialize(jnp.stack([best, other, best_row, other_row]))
    child = lax.broadcasted_iota(np.int32, children.shape, 0)
    return jnp.where(child == best[None], best_row[None], NO_ROW) & jnp.where(
        child == other[None], other_row[None], NO_ROW
    )


def _large_family(parents: Array, children: Array) -> tuple[Array, Callable[[Array], Array]]:
    """Numbers the children, then the parents. Returns the best, and a look-up of fitness."""
    family = jnp.concatenate([children, parents])
    look_up = functools.partial(jnp.take_along_axis, family, axis=0, mode="promise_in_bounds")
    return lax.argmin(family, 0, np.int32), look_up


def _small_family(parents: Array, children: Array) -> tuple[Array, Callable[[Array], Array]]:
    """Is `_large_family` by selects alone, which fuse into one kernel."""
    family = [*children, *parents]
    best, least = jnp.zeros(children.shape[1], np.int32), family[0]
    for number, fitness in enumerate(family[1:], 1):
        best, least = jnp.where(fitness < least, number, best), lesser(fitness, least)
    return best, lambda numbers: jnp.stack([lax.select_n(each, *family) for each in numbers])


def ordinal(values: Array) -> Array:
    """Maps floats to signed integers of the same order, with −0 equal to 0."""
    kind = np.dtype(f"int{8 * values.dtype.itemsize}")
    bits = lax.bitcast_convert_type(values, kind)
    return jnp.where(bits < 0, np.iinfo(kind).min - bits, bits)


def _kth_smallest(values: Array, k: int) -> Array:
    """Finds the value bit by bit, from the highest, by counting the values below each guess."""
    limits = np.iinfo(values.dtype)
    length = -(-len(values) // (8 * _STRIPS)) * 8
    padded = jnp.pad(values, (0, length * _STRIPS - len(values)), constant_values=limits.max)
    strips = padded.reshape(_STRIPS, length)

    def settle_bit(done: Array, low: Array) -> Array:
        # The first stride overflows on purpose: it takes the least integer to zero.
        trial = low + (jnp.ones_like(low) << (limits.bits - 1 - done).astype(low.dtype))
        # Adding whole strips vectorises; one long reduction does not.
        below = [(strip < trial).astype(np.int32) for strip in strips]
        return jnp.where(functools.reduce(operator.add, below).sum() < k, trial, low)

    return lax.fori_loop(0, limits.bits, settle_bit, jnp.asarray(limits.min, values.dtype))


def _queue(values: Array, cut: Array) -> tuple[Array, Array]:
    """Numbers the values below the cut, then those equal to it; counts the former."""
    size, largest = len(values), np.iinfo(values.dtype).max  # No float maps to the largest.
    grid = materialize(
        jnp.pad(values, (0, -size % _WORD), constant_values=largest).reshape(-1, _WORD)
    )
    # Counting bits in words of 32 flags is several times faster than a cumulative sum of them.
    lane = (np.uint32(1) << np.arange(_WORD, dtype=np.uint32))[None]
    below, equal = (
        jnp.sum(jnp.where(flags, lane, 0), 1, np.uint32) for flags in (grid < cut, grid == cut)
    )
    totals = lax.population_count(jnp.stack([below, equal])).astype(np.int32)
    starts = materialize(jnp.cumsum(totals.ravel(), dtype=np.int32).reshape(2, -1) - totals)
    word = jnp.where(grid < cut, below[:, None], equal[:, None])
    start = jnp.where(grid < cut, starts[0][:, None], starts[1][:, None])
    places = start + lax.population_count(word & (lane - np.uint32(1))).astype(np.int32)
    return materialize(jnp.where(grid <= cut, places, NO_ROW)).ravel()[:size], starts[1, 0]
