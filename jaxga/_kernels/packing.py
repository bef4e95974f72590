"""Many small values in one array.

XLA gives every array that a loop carries a kernel of its own to compile, and a copy in each step
that leaves it alone. For a few dozen scalars that costs more than the search does.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")


def pack(tree: Any, dtype: Any) -> Array:
    """Joins the leaves of a pytree as floats. Integers must be small enough to stay exact."""
    if all(isinstance(leaf, np.ndarray | np.generic | int) for leaf in jax.tree.leaves(tree)):
        return jnp.asarray(np.hstack(jax.tree.leaves(tree)).astype(dtype))
    leaves = [jnp.asarray(leaf, dtype).ravel() for leaf in jax.tree.leaves(tree)]
    size, start = sum(map(len, leaves)), 0
    place, packed = lax.iota(np.int32, size), jnp.zeros(size, dtype)
    # A chain of selects fuses into one kernel, where a concatenation needs one for each part.
    for leaf in leaves:
        padded = leaf if len(leaf) == 1 else jnp.pad(leaf, (start, size - start - len(leaf)))
        packed = jnp.where(place >= start, padded, packed)
        start += len(leaf)
    return packed


def unpack(packed: Array, like: T) -> T:
    """Undoes `pack` along the last axis, for leaves with the shapes and dtypes of `like`."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([leaf.size for leaf in leaves]).tolist()
    return jax.tree.unflatten(
        structure,
        [
            packed[..., end - leaf.size : end]
            .reshape(packed.shape[:-1] + leaf.shape)
            .astype(leaf.dtype)
            for leaf, end in zip(leaves, ends, strict=True)
        ],
    )


def choose(condition: Array, one: T, other: T) -> T:
    """Is `jnp.where` for two pytrees of one structure. Leaves that they share pass through."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), one, other)
