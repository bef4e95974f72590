"""Lengths and angles of many short vectors, which lie along the last axis."""

import jax.numpy as jnp
from jax import Array, lax

from jaxga._kernels.platforms import per_platform
from jaxga._kernels.xla import materialize


def row_sums(terms: Array) -> Array:
    """Sums along the last axis, which is kept so that the result broadcasts.

    A CPU hands the sum to a library, together with the arithmetic before and after it. On short
    rows the library is several times slower at that arithmetic than XLA, so barriers keep it out.
    """
    return materialize(jnp.sum(materialize(terms), axis=-1, keepdims=True))


def unit(vector: Array, length: Array) -> Array:
    """Scales a vector of this length to length 1, and leaves a zero vector as it is."""
    return vector * jnp.where(length > 0, 1 / length, 0)


def base_and_height(base: Array, side: Array) -> tuple[Array, Array]:
    """Measures the triangle that two vectors span: its base, and its height above that base."""

    def length_of(vector: Array) -> Array:
        return jnp.sqrt(row_sums(vector * vector))

    def in_turn(base: Array, side: Array) -> tuple[Array, Array]:
        length = length_of(base)
        axis = unit(base, length)
        return length, length_of(side - row_sums(side * axis) * axis)

    def two_sums_at_once(base: Array, side: Array) -> tuple[Array, Array]:
        # The barriers stop XLA from splitting this into a kernel for each use.
        base, side = lax.optimization_barrier((base, side))
        square, product = lax.optimization_barrier((row_sums(base * base), row_sums(side * base)))
        share = jnp.where(square > 0, product / square, 0)
        return jnp.sqrt(square), length_of(side - share * base)

    return per_platform(base, side, cpu=in_turn, accelerator=two_sums_at_once)
