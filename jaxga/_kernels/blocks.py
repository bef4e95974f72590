"""A loop that seldom makes an accelerator wait for the host."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.xla import any_lane

T = TypeVar("T")

_CARRIERS = {
    np.dtype(f"{kind}{bits}"): np.dtype(f"int{bits}")
    for kind in ("int", "uint", "float")
    for bits in (32, 64)
}


def loop_in_blocks(going: Callable[[T], Array], step: Callable[[T], T], first: T, length: int) -> T:
    """Takes blocks of `length` steps while `going` holds in any lane of any enclosing `vmap`.

    A GPU stops each time the host reads a loop's condition, but not in a loop of known length.
    `step` must leave the value as it is once `going` is false.

    The bits of all scalars of one size travel as one vector. Apart, each would cost a GPU a
    kernel or two in every step.
    """
    leaves, structure = jax.tree.flatten(first)
    groups: dict[np.dtype, list[int]] = {}
    for index, kind in enumerate(map(jax.typeof, leaves)):
        if kind.shape == () and kind.dtype in _CARRIERS:
            groups.setdefault(_CARRIERS[kind.dtype], []).append(index)

    def packed(value: T) -> Any:
        leaves = jax.tree.leaves(value)
        return leaves, [
            jnp.stack([lax.bitcast_convert_type(leaves[index], carrier) for index in group])
            for carrier, group in groups.items()
        ]

    def unpacked(carry: Any) -> T:
        leaves, vectors = list(carry[0]), carry[1]
        for group, vector in zip(groups.values(), vectors, strict=True):
            for index, bits in zip(group, vector, strict=True):
                leaves[index] = _from_bits(bits, leaves[index])
        return jax.tree.unflatten(structure, leaves)

    def block(carry: Any) -> Any:
        with jax.named_scope("block_of_steps"):  # For profilers, and for counting a step's kernels.
            return lax.scan(lambda c, _: (packed(step(unpacked(c))), None), carry, length=length)[0]

    return unpacked(lax.while_loop(lambda c: any_lane(going(unpacked(c))), block, packed(first)))


@jax.custom_jvp
def _from_bits(bits: Array, original: Array) -> Array:
    """Restores a scalar. XLA drops the unread original, which only carries the derivative."""
    return lax.bitcast_convert_type(bits, original.dtype)


_from_bits.defjvp(lambda primals, tangents: (_from_bits(*primals), tangents[1]))
