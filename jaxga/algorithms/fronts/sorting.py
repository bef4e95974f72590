"""Non-dominated sorting.

Front 0 holds the rows that no other dominates, front 1 those that only front 0 dominates, and so
on. Infinities are ordinary values. Rows that are not `usable` dominate nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.ranking import ordinal
from jaxga._kernels.xla import put_rows
from jaxga.algorithms.fronts.pairs import BLOCK, beats, in_blocks, no_worse


class Fronts(NamedTuple):
    """Rows in lexicographic order, with those that are not usable at the end."""

    rows: Array
    numbers: Array  # Of each one's front. It means nothing for a row that is not usable.

    def by_row(self, values: Array) -> Array:
        """Puts a value for each of `rows` back in the order of the original rows."""
        return put_rows(jnp.zeros_like(values), self.rows, values)


def on_first_front(values: Array, usable: Array) -> Array:
    """Marks the usable rows that no usable row dominates."""
    columns = values.T
    return usable & ~in_blocks(lambda row: (beats(columns, row) & usable).any(), values)


def front_numbers(values: Array, usable: Array) -> Array:
    """Returns each row's front, or the number of rows if it is not usable.

    Of two equal rows the earlier counts as dominating, so that copies cannot fill a front.
    """
    fronts = sort_in_blocks(values, usable)
    return jnp.where(usable, fronts.by_row(fronts.numbers), len(values))


def sort_in_blocks(values: Array, usable: Array) -> Fronts:
    """Sorts any number of objectives. Time is quadratic, and memory linear."""
    size = len(values)
    blocks = -(-size // BLOCK)
    width = -(-size // blocks)
    rows, keys = _in_order(values, usable)
    # In this order only earlier rows can dominate, and the first objective need not be read.
    columns = jnp.pad(jnp.stack(keys[1:]), ((0, 0), (0, blocks * width - size)))
    index, count = lax.iota(np.int32, blocks * width), usable.sum(dtype=np.int32)

    def settle_block(block: Array | int, numbers: Array) -> Array:
        start = jnp.asarray(block * width, np.int32)
        own = lax.dynamic_slice_in_dim(columns, start, width, axis=1)
        place = index[:width]
        inside = no_worse(own[:, :, None], own[:, None]) & (place[:, None] < place[None])
        inside &= (start + place < count)[None]
        least = jnp.zeros(width, np.int32)
        if blocks > 1:  # Rows from this block on still have the number −1.
            outside = no_worse(columns[:, None], own[:, :, None])
            least = jnp.where(outside, numbers[None] + 1, 0).max(axis=1)
        return lax.dynamic_update_slice_in_dim(numbers, _longest_chains(inside, least), start, 0)

    numbers = lax.fori_loop(0, blocks, settle_block, jnp.full(blocks * width, -1, np.int32))
    return Fronts(rows, numbers[:size])


def sort_two(values: Array, usable: Array) -> tuple[Fronts, Array]:
    """Sorts two objectives by one sort and a scan (Jensen, 2003).

    Also returns, for each position, the one before it on the same front, or −1.
    """
    rows, (_, second) = _in_order(values, usable)
    numbers = _fronts_by_scan(second)
    return Fronts(rows, numbers), _previous_equal(numbers)


# On a CPU, XLA makes one kernel of a loop only if its body is a few scalar operations and copies no
# array. That is ten times faster. So the next two loops are flat, and write before they read.


def _fronts_by_scan(second: Array) -> Array:
    """Gives each row to the first front whose least second objective so far is above its own.

    Those rise from front to front, so that is a binary search. Each pass makes one of its probes.
    """
    size, largest = len(second), np.iinfo(second.dtype).max
    second, spare = jnp.minimum(second, largest - 1), jnp.int32(2 ** size.bit_length())
    zero, half = jnp.int32(0), spare // 2

    def probe(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        position, number, stride, probed, least, numbers = carry
        value, found = _entry(second, position), stride == 1
        number = lax.select(probed <= value, number + stride, number)
        least = _with_entry(least, lax.select(found, number, spare), value)
        numbers = _with_entry(numbers, position, number)
        number, stride = lax.select(found, zero, number), lax.select(found, half, stride >> 1)
        position += found.astype(np.int32)
        return position, number, stride, _entry(least, number + stride - 1), least, numbers

    least = jnp.full(2 ** size.bit_length() + 1, largest, second.dtype)
    start: tuple[Array, ...] = zero, zero, half, least[0], least, jnp.zeros(size, np.int32)
    return lax.while_loop(lambda carry: carry[0] < size, probe, start)[-1]


def _previous_equal(numbers: Array) -> Array:
    """Returns the last earlier position that has the same number, or −1."""

    def note(position: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        previous, latest, found = carry
        latest = _with_entry(latest, _entry(numbers, position), position)
        found = _with_entry(found, position, previous)
        return _entry(latest, _entry(numbers, position + 1)), latest, found

    none = jnp.full_like(numbers, -1)
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(numbers)), note, (none[0], none, none))[-1]


def _entry(vector: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(vector, index, keepdims=False, allow_negative_indices=False)


def _with_entry(vector: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(vector, value, index, 0, allow_negative_indices=False)


def _in_order(values: Array, usable: Array) -> tuple[Array, list[Array]]:
    """Returns the rows in lexicographic order, and their objectives as integers of that order."""
    keys = ordinal(values)
    keys = jnp.where(usable[:, None], keys, np.iinfo(keys.dtype).max)
    operands = (*keys.T, lax.iota(np.int32, len(values)))
    *columns, rows = lax.sort(operands, num_keys=len(operands), is_stable=False)
    return rows, columns


def _longest_chains(dominates: Array, least: Array) -> Array:
    """Raises each number until it is above those of all that dominate it: one pass a front."""

    def raised(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        numbers = carry[0]
        after = jnp.where(dominates, numbers[:, None] + 1, least[None]).max(axis=0)
        after = jnp.maximum(after, least)
        return after, (after != numbers).any()

    return lax.while_loop(lambda carry: carry[1], raised, (least, jnp.bool_(True)))[0]
