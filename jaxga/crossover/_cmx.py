"""Centre of mass crossover."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxga import _checks
from jaxga._kernels.random import Shape
from jaxga.crossover._base import Crossover, Frame, as_crossover
from jaxga.crossover._blend import BLX

_BLX = BLX()


class CMX(Crossover, static=("n_parents",)):
    """Centre of mass crossover: one child for each parent, bred with that parent's mirror image.

    The mirror image of a parent x is 2g − x, where g is the parents' centroid (Tsutsui and Ghosh,
    1998). The defaults are this library's choice, not the paper's.

    Args:
        crossover: Any crossover of two parents. Its first child is kept.
        n_parents: The number of parents. Two parents are each other's mirror images.

    >>> import jax, jaxga
    >>> midpoint = lambda key, parents: parents.mean(axis=0)
    >>> jaxga.crossover.CMX(midpoint)(jax.random.key(0), [[0.0], [1.0], [5.0]]).ravel().tolist()
    [2.0, 2.0, 2.0]
    """

    crossover: Crossover
    n_parents: int

    def __init__(
        self, crossover: Callable[[Array, Array], Array] = _BLX, *, n_parents: int = 3
    ) -> None:
        self.crossover = as_crossover(crossover)
        self.n_parents = _checks.count("n_parents", n_parents, 2)
        if self.crossover.parent_count(2) != 2:
            raise ValueError(
                "CMX crosses a parent with its mirror image, so crossover must take two parents, "
                f"as BLX and SBX do, but got {crossover!r}"
            )

    @property
    def genewise(self) -> bool:  # type: ignore[override]
        return self.crossover.genewise

    def cross(self, key: Array, parents: Array, shape: Shape, frame: Frame) -> Array:
        # Offsets from one parent are exact where parents agree, as they do in a pinned variable.
        offsets = parents - parents[:1]
        mirrors = parents[:1] + (2 * offsets.mean(axis=0, keepdims=True) - offsets)
        # Each parent and its mirror image are a mating of their own, along a new first axis.
        pairs, frame = jnp.stack([parents, mirrors]), Frame(*(part[None] for part in frame))
        return self.crossover.cross(key, pairs, (len(parents), *shape), frame)[0]
