"""Work on many short vectors, which lie along the last axis."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga._kernels.platforms import per_platform
from jaxga._kernels.xla import CPU_LANES, materialize

T = TypeVar("T")

_UNROLLED = 4 * CPU_LANES  # The entries that one trip of a vectorised loop takes.
_FEWEST_WORTH_BARRIERS = 512


def in_long_rows(fn: Callable[[T, Array], Array], columns: T, arrays: Array) -> Array:
    """Returns `fn(columns, arrays)`, which maps (k, rows, n) to (rows, n) entry by entry.

    Each vector in the pytree `columns` has an entry for each of the n columns. A CPU takes the
    entries that do not fill a trip of its loop one by one, and they can cost more than the rest of
    the row. So it joins rows end to end, and repeats `columns` to match.
    """
    _, rows, length = arrays.shape
    joined = math.gcd(rows, _UNROLLED // math.gcd(length, _UNROLLED))
    if joined == 1:
        return fn(columns, arrays)

    def repeated(leaf: Array) -> Array:
        return materialize(jnp.tile(leaf, joined)) if jnp.ndim(leaf) else leaf

    def on_joined(columns: T, arrays: Array) -> Array:
        # A gather that fused with `fn` would find the row of each entry by a division.
        long_rows = materialize(arrays).reshape(-1, rows // joined, joined * length)
        result = fn(jax.tree.map(repeated, columns), long_rows)
        return materialize(result).reshape(rows, length)

    return per_platform(columns, arrays, cpu=on_joined, accelerator=fn)


def row_sums(terms: Array) -> Array:
    """Sums along the last axis.

    A CPU hands the sum to a library, together with the arithmetic before and after it. On short
    rows the library is several times slower at that arithmetic than XLA, so barriers keep it out.
    """
    if terms.size < _FEWEST_WORTH_BARRIERS:
        return jnp.sum(terms, axis=-1)
    return materialize(jnp.sum(materialize(terms), axis=-1))


def per_length(length: Array) -> Array:
    """Returns the factor that scales a vector of this length to 1, or 0 for a zero vector."""
    return jnp.where(length > 0, 1 / length, 0)


def base_and_height(base: Array, side: Array) -> tuple[Array, Array]:
    """Measures the triangle that two vectors span: its base, and its height above that base."""

    # The barriers stop a GPU from splitting this into a kernel for each use.
    base, side = lax.optimization_barrier((base, side))
    square = row_sums(base * base)
    share = jnp.where(square > 0, row_sums(side * base) / square, 0)
    square, share = lax.optimization_barrier((square, share))
    upright = side - share[..., None] * base
    return jnp.sqrt(square), jnp.sqrt(row_sums(upright * upright))
