"""Many arrays as one, since a dispatch costs microseconds for each that goes in or out."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxga._pytree import data_as_key, is_key, key_as_data


class Packing(NamedTuple):
    """Lays a pytree's leaves end to end in a vector of integers, and keeps every bit of them."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]
    keys: tuple[jax.ShapeDtypeStruct | None, ...]  # For each leaf that is a typed key.

    @classmethod
    def of(cls, tree: Any) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        kinds = tuple((leaf.shape, np.dtype(leaf.dtype)) for leaf in map(key_as_data, leaves))
        keys = (jax.ShapeDtypeStruct((), leaf.dtype) if is_key(leaf) else None for leaf in leaves)
        return cls(structure, kinds, tuple(keys))

    def pack(self, tree: Any, xp: Any) -> Any:
        """`xp` is `numpy` or `jax.numpy`."""
        word = max(_bits(dtype) for _, dtype in self.leaves)
        parts = []
        for leaf, (_, dtype) in zip(jax.tree.leaves(tree), self.leaves, strict=True):
            flat = xp.asarray(key_as_data(leaf), dtype).ravel()
            parts.append((flat if dtype.kind in "biu" else flat.view(_bits(dtype))).astype(word))
        return xp.concatenate(parts)

    def unpack(self, vector: Any) -> Any:
        leaves, end = [], 0
        for shape, dtype in self.leaves:
            start, end = end, end + math.prod(shape) * dtype.itemsize // _bits(dtype).itemsize
            part = vector[start:end]
            flat = (
                part.astype(dtype) if dtype.kind in "biu" else part.astype(_bits(dtype)).view(dtype)
            )
            leaves.append(flat.reshape(shape))
        if any(key is not None for key in self.keys):
            leaves = list(map(data_as_key, leaves, self.keys))
        return self.structure.unflatten(leaves)


def _bits(dtype: np.dtype) -> np.dtype:
    """The integer type that holds a number's bits, or those of each half of a complex one."""
    return np.dtype(f"int{(4 if dtype.kind == 'c' else 8) * dtype.itemsize}")
