"""Survival without sorting, which is the slowest thing that XLA does on a CPU.

Each rule returns, for every child, the population row that it takes, or `NO_ROW`.
"""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels import random
from jaxga._kernels.platforms import per_platform
from jaxga._kernels.xla import materialize, put_rows, take_rows

NO_ROW = np.int32(2**31 - 1)

_WORD = 32
_STRIPS = 20


def truncation_rows(members: Array, children: Array) -> Array:
    """Keeps the best len(members) of members and children together. Members win ties."""
    size = len(members)
    members, children = _ordinal(members), _ordinal(children)
    cut = _kth_smallest(jnp.concatenate([members, children]), size)
    # Those strictly past the cut come first in each queue, so a tie moves only when it must.
    leaving, must_leave = _queue(members > cut, members == cut)
    entering, must_enter = _queue(children < cut, children == cut)
    vacated = put_rows(jnp.zeros(len(children), np.int32), leaving, lax.iota(np.int32, size))
    admitted = entering < jnp.maximum(must_leave, must_enter)
    return jnp.where(admitted, take_rows(vacated, jnp.where(admitted, entering, 0)), NO_ROW)


def family_rows(key: Array, rows: Array, parents: Array, children: Array) -> Array:
    """Keeps each family's best, and one other by linear rank roulette. Children win ties.

    `rows` and `parents` are (2, families): the parents' rows and fitness. `children` and the
    result are (children, families).
    """
    family = jnp.concatenate([children, parents])
    size, brood = len(family), len(children)
    best = lax.argmin(family, 0, np.int32)
    # The better of two distinct members has linear rank odds. The best stands in as the worst.
    draws = random.bits(key, (2, family.shape[1]))
    one = (draws[0] % np.uint32(size)).astype(np.int32)
    two = (one + 1 + (draws[1] % np.uint32(size - 1)).astype(np.int32)) % size
    early, late = jnp.minimum(one, two), jnp.maximum(one, two)
    early_fitness, late_fitness = jnp.take_along_axis(
        family, jnp.stack([early, late]), 0, mode="promise_in_bounds"
    )
    late_wins = (early == best) | ((late != best) & (late_fitness < early_fitness))
    other = jnp.where(late_wins, late, early)
    best_row = jnp.where(other == brood, rows[1], rows[0])
    other_row = jnp.where(best == brood + 1, rows[0], rows[1])
    best, other, best_row, other_row = materialize(jnp.stack([best, other, best_row, other_row]))
    child = lax.broadcasted_iota(np.int32, children.shape, 0)
    return jnp.where(child == best[None], best_row[None], NO_ROW) & jnp.where(
        child == other[None], other_row[None], NO_ROW
    )


def _ordinal(values: Array) -> Array:
    """Maps floats to signed integers of the same order, with −0 equal to 0."""
    kind = np.dtype(f"int{8 * values.dtype.itemsize}")
    bits = lax.bitcast_convert_type(values, kind)
    return jnp.where(bits < 0, np.iinfo(kind).min - bits, bits)


def _kth_smallest(values: Array, k: int) -> Array:
    limits = np.iinfo(values.dtype)

    def bisect(values: Array) -> Array:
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

    return per_platform(values, cpu=bisect, accelerator=lambda v: jnp.sort(v)[k - 1])


def _queue(first: Array, second: Array) -> tuple[Array, Array]:
    """Numbers the entries flagged `first`, then those flagged `second`; counts the former."""
    size = len(first)
    flags = jnp.pad(jnp.stack([first, second]), ((0, 0), (0, -size % _WORD)))
    # Counting bits in words of 32 flags is several times faster than a cumulative sum of them.
    lane = (np.uint32(1) << np.arange(_WORD, dtype=np.uint32))[None]
    words = jnp.sum(jnp.where(flags.reshape(-1, _WORD), lane, 0), 1, np.uint32, keepdims=True)
    totals = lax.population_count(words).astype(np.int32)
    starts = jnp.cumsum(totals, axis=0, dtype=np.int32) - totals
    places = starts + lax.population_count(words & (lane - np.uint32(1))).astype(np.int32)
    places = places.reshape(2, -1)[:, :size]
    place = jnp.where(first, places[0], jnp.where(second, places[1], NO_ROW))
    return place, starts[len(starts) // 2, 0]
