"""Idioms that make XLA emit the code we mean. None of them changes a result."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.platforms import per_platform, special_on_tpu
from jaxga._runtime.versions import CPU_FUSES_THROUGH_BARRIERS

T = TypeVar("T")

# Up to this many pairs, an accelerator compares every pair in one kernel that writes nothing but
# its result. Beyond it, a sort or a scatter keeps the work from growing quadratically.
MOST_PAIRS = 2**19
CPU_LANES = 8  # The 32-bit numbers in a vector register with AVX2.
_MOST_SCANNED = 2**15
_MOST_UNROLLED = 8
_MOST_SELECTED_IN_TURN = 2
_TPU_SUBLANES = 8
_MOST_REWRITTEN = 256
_LEAST_SIZE_RATIO_TO_SCATTER = 4


def matmul(a: Array, b: Array) -> Array:
    """Multiplies at full precision; accelerators otherwise round to TF32 or bfloat16."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def short_sum(terms: Array) -> Array:
    """Sums along the first axis. A few additions, unlike a reduction, need no kernel."""
    if len(terms) > _MOST_UNROLLED:
        return jnp.sum(terms, axis=0, dtype=terms.dtype)
    return functools.reduce(operator.add, terms)


def lesser(a: Array, b: Array) -> Array:
    """Is `jnp.minimum` for values that are not NaN, in one CPU instruction and not five."""
    return jnp.where(a < b, a, b)


def greater(a: Array, b: Array) -> Array:
    """Is `jnp.maximum`, as `lesser` is `jnp.minimum`. Both return `b` if `a` is NaN."""
    return jnp.where(a > b, a, b)


@jax.jit
def materialize(x: Array) -> Array:
    """Makes a CPU compute `x` once, in its own shape, and not again inside each consumer.

    A CPU vectorises only the innermost loop of a fused kernel, and a last axis of 10 genes is too
    short for that. Accelerators are left to fuse as they like.
    """
    return per_platform(x, cpu=_fusion_barrier, accelerator=lambda x: x)


@jax.custom_jvp
def _fusion_barrier(x: Array) -> Array:
    if not CPU_FUSES_THROUGH_BARRIERS:
        return lax.optimization_barrier(x)
    # A loop that never runs, which the compiler cannot know, costs no copy.
    never = lax.optimization_barrier(jnp.bool_(False))
    return lax.while_loop(lambda c: c[0], lambda c: (~c[0], c[1] + c[1]), (never, x))[1]


# Reverse-mode differentiation cannot pass through that loop.
_fusion_barrier.defjvp(lambda primals, tangents: (_fusion_barrier(*primals), tangents[0]))


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """Returns `change(value)` if `condition` holds, else `value`. It is for costly work.

    Under `vmap` a plain `cond` runs both sides. This skips the work unless some lane needs it.
    A GPU stops while the host reads the condition, so prefer `when_cheap` for a few kernels.
    """
    return _changed_if(any_lane(condition), condition, change, value)


def when_cheap(condition: Array, change: Callable[[T], T], value: T) -> T:
    """Is `when` on a CPU. An accelerator always computes the change, and selects."""
    return _changed_if(worth_computing(condition), condition, change, value)


def worth_computing(needed: Array) -> Array:
    """Returns the predicate for a `cond` around cheap work: always true on an accelerator.

    XLA removes a conditional whose predicate is a constant, and the work is traced only once.
    """
    return per_platform(needed, cpu=any_lane, accelerator=lambda _: jnp.bool_(True))


def _changed_if(compute: Array, condition: Array, change: Callable[[T], T], value: T) -> T:
    def changed(value: T) -> T:
        return jax.tree.map(lambda new, old: jnp.where(condition, new, old), change(value), value)

    return lax.cond(compute, changed, lambda value: value, value)


@jax.custom_batching.custom_vmap
def any_lane(flags: Array) -> Array:
    """Returns whether any flag is set, in any lane of any enclosing `vmap`."""
    return jnp.any(flags)


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_lane(flags), False


def in_turn_on_cpu(fn: Callable[..., T], *args: Any) -> T:
    """Returns `fn(*args)`. Under `vmap` a CPU takes the lanes in turn, and other devices at once.

    Use it around LAPACK calls. jaxlib 0.10 spreads a batch of them over its thread pool and waits
    inside that pool, so it hangs for good once every thread does so, as with a device a core.
    """
    return per_platform(*args, cpu=jax.custom_batching.sequential_vmap(fn), accelerator=fn)


def take_rows(array: Array, rows: Array) -> Array:
    """Returns `array[rows]` for indices known to be in range and not negative."""
    return _take_from_small(array, rows) if _can_scan(array) else _gather(array, rows)


def _can_scan(array: Array) -> bool:
    return 0 < array.size <= _MOST_SCANNED and getattr(array.dtype, "kind", "key") in "fiu"


@jax.jit
def _take_from_small(array: Array, rows: Array) -> Array:
    def scan(array: Array, rows: Array) -> Array:
        # Reading the padded copy, which `replace_rows` needs too, fetches the array only once.
        return _scan_for_rows(_unpadded(lax.optimization_barrier(_in_tiles(array)), array), rows)

    return special_on_tpu(array, rows, tpu=scan, elsewhere=_gather)


def _in_tiles(array: Array) -> Array:
    """Pads a matrix's rows to fill a TPU's tiles, so that it stays in the layout a scan reads."""
    if array.ndim != 2:
        return array
    return jnp.pad(array, ((0, 0), (0, -array.shape[1] % _TPU_SUBLANES)))


def _unpadded(padded: Array, original: Array) -> Array:
    return padded[..., : original.shape[-1]]


def _gather(array: Array, rows: Array) -> Array:
    return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _scan_for_rows(array: Array, rows: Array, otherwise: Array | None = None) -> Array:
    """Masks every other row and reduces. A TPU's gather copies its data four times over.

    Where a row is negative, the result comes from `otherwise`.
    """
    shape = (len(array), *rows.shape, *array.shape[1:])
    wanted = lax.broadcast_in_dim(rows, shape, range(1, 1 + rows.ndim))
    values = lax.broadcast_in_dim(array, shape, (0, *range(1 + rows.ndim, len(shape))))
    least = np.iinfo(array.dtype).min if jnp.issubdtype(array.dtype, np.integer) else -np.inf
    masked = jnp.asarray(least, array.dtype)
    if otherwise is not None:
        masked = jnp.where(wanted < 0, otherwise[None], masked)
    found = wanted.astype(np.int32) == lax.broadcasted_iota(np.int32, shape, 0)
    return jnp.max(jnp.where(found, values, masked), axis=0)


def put_rows(array: Array, rows: Array, values: Array) -> Array:
    """Writes `values` to `array[rows]`, and skips rows past the end."""
    return array.at[rows].set(values, mode="drop", wrap_negative_indices=False)


@jax.jit
def put_row(array: Array, row: Array, value: Array) -> Array:
    """Writes `value` to `array[row]`, for a row in range. On a vector, accelerators select."""

    def update(array: Array, row: Array, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(array, value, row, 0)

    def select(array: Array, row: Array, value: Array) -> Array:
        return jnp.where(lax.iota(row.dtype, len(array)) == row, value, array)

    if array.ndim > 1:
        return update(array, row, value)
    return per_platform(array, row, value, cpu=update, accelerator=select)


@jax.jit
def replace_rows(arrays: T, rows: Array, values: T) -> T:
    """Is `put_rows` for each array of a pytree, where the rows within range are distinct.

    A CPU writes only those rows. An accelerator finds each row's source once, and then selects:
    unlike a scatter, that fuses with the kernels around it and needs no copy of the old array.
    Only for a few rows of a long array does a GPU gain by a scatter.
    """
    size = len(jax.tree.leaves(arrays)[0])

    def scatter(arrays: T, rows: Array, values: T) -> T:
        return jax.tree.map(lambda array, new: put_rows(array, rows, new), arrays, values)

    def select_each(arrays: T, rows: Array, values: T) -> T:
        def merged(array: Array, new: Array) -> Array:
            index = lax.broadcasted_iota(rows.dtype, array.shape, 0)
            for row, value in zip(rows, new, strict=True):
                array = jnp.where(index == row, value[None], array)
            return array

        # The values may be rows of these same arrays. Read apart, they allow a write in place.
        return jax.tree.map(merged, arrays, lax.optimization_barrier(values))

    def select(arrays: T, rows: Array, values: T) -> T:
        sources = _positions_in(rows, size)
        return jax.tree.map(lambda array, new: _merged(array, sources, new), arrays, values)

    def on_accelerator(*args: Any) -> T:
        if len(rows) <= _MOST_SELECTED_IN_TURN:
            return select_each(*args)
        if size >= _LEAST_SIZE_RATIO_TO_SCATTER * len(rows) and size > _MOST_REWRITTEN:
            return special_on_tpu(*args, tpu=select, elsewhere=scatter)
        return select(*args)

    return per_platform(arrays, rows, values, cpu=scatter, accelerator=on_accelerator)


def replace_matches(arrays: T, labels: Array, wanted: Array, values: T) -> T:
    """Is `replace_rows`, where each value goes to the row whose label it wants, if there is one.

    No two rows have one label, and no two values want the same row.
    """

    def by_value(arrays: T, labels: Array, wanted: Array, values: T) -> T:
        return replace_rows(arrays, _positions_of(wanted, labels, len(labels)), values)

    def by_row(arrays: T, labels: Array, wanted: Array, values: T) -> T:
        sources = _positions_of(labels, wanted, -1)
        return jax.tree.map(lambda array, new: _merged(array, sources, new), arrays, values)

    return per_platform(arrays, labels, wanted, values, cpu=by_value, accelerator=by_row)


def _positions_of(items: Array, among: Array, missing: int) -> Array:
    matches, position = items[:, None] == among[None], lax.iota(np.int32, len(among))
    return jnp.sum(jnp.where(matches, position[None] - missing, 0), 1, np.int32) + missing


def _merged(array: Array, sources: Array, new: Array) -> Array:
    """Returns `new[sources]`, but the row of `array` wherever the source is −1."""

    def gather(array: Array, sources: Array, new: Array) -> Array:
        replaced = lax.expand_dims(sources >= 0, range(1, array.ndim))
        return jnp.where(replaced, _gather(new, jnp.maximum(sources, 0)), array)

    def scan(array: Array, sources: Array, new: Array) -> Array:
        return _unpadded(_scan_for_rows(_in_tiles(new), sources, _in_tiles(array)), array)

    if not _can_scan(new):
        return gather(array, sources, new)
    return special_on_tpu(array, sources, new, tpu=scan, elsewhere=gather)


def _positions_in(rows: Array, size: int) -> Array:
    """Returns where each of range(size) stands in `rows`, or −1."""
    position = lax.iota(np.int32, len(rows))
    if size * len(rows) > MOST_PAIRS:
        return put_rows(jnp.full(size, -1, np.int32), rows, position)
    matches = rows[None] == lax.iota(rows.dtype, size)[:, None]
    return jnp.max(jnp.where(matches, position[None], -1), axis=1)


@jax.jit
def lowest(values: Array, skip: Array | bool = False) -> tuple[Array, Array]:
    """Returns the least value of a vector that holds no NaN, and its first position.

    If `skip` holds, the position is one past the end.
    """

    def look_up(values: Array, skip: Array) -> tuple[Array, Array]:
        position = lax.argmin(values, 0, np.int32)
        return values[position], jnp.where(skip, len(values), position)

    def earlier_of(one: Any, other: Any) -> tuple[Array, Array]:
        wins = (one[0] < other[0]) | ((one[0] == other[0]) & (one[1] < other[1]))
        return lax.select(wins, one[0], other[0]), lax.select(wins, one[1], other[1])

    @jax.custom_jvp  # JAX 0.7 cannot differentiate a reduction that carries integers.
    def in_one_kernel(values: Array, skip: Array) -> tuple[Array, Array]:
        positions = jnp.where(skip, len(values), lax.iota(np.int32, len(values)))
        last = np.array(np.inf, values.dtype), np.int32(len(values))
        least, position = lax.reduce((values, positions), last, earlier_of, (0,))
        return least, position

    in_one_kernel.defjvp(functools.partial(jax.jvp, look_up))
    return per_platform(values, skip, cpu=look_up, accelerator=in_one_kernel)
