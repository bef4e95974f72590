"""Many arrays as one, since a dispatch costs microseconds for each that goes in or out."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np


class Packing(NamedTuple):
    """Lays a pytree's leaves end to end in a vector of integers, and keeps every bit of them."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, tree: Any) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple((leaf.shape, np.dtype(leaf.dtype)) for leaf in leaves))

    def pack(self, tree: Any, xp: Any) -> Any:
        """`xp` is `numpy` or `jax.numpy`."""
        word = max(_bits(dtype) for _, dtype in self.leaves)
        parts = []
        for leaf, (_, dtype) in zip(jax.tree.leaves(tree), self.leaves, strict=True):
            flat = xp.asarray(leaf, dtype).ravel()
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
        return self.structure.unflatten(leaves)


def _bits(dtype: np.dtype) -> np.dtype:
    """The integer type that holds a number's bits, or those of each half of a complex one."""
    return np.dtype(f"int{(4 if dtype.kind == 'c' else 8) * dtype.itemsize}")
