"""Simplex crossover."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxga import _checks
from jaxga._kernels import random
from jaxga._kernels.random import Shape
from jaxga.crossover._base import Crossover, Frame


class SPX(Crossover):
    """One child, uniform in the simplex of n + 1 parents after it is enlarged about its centroid.

    A child is g + ε Σ wⱼ(yⱼ − g) for the centroid g and uniform weights w. It costs O(n²).

    Args:
        expansion: ε. The default, √(n + 2), gives children their parents' covariance.

    >>> import jax, jaxga
    >>> parents = [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]
    >>> (child,) = jaxga.crossover.SPX(1)(jax.random.key(0), parents)
    >>> bool(child.min() > 0), bool(child.sum() < 1)
    (True, True)
    """

    expansion: Any

    def __init__(self, expansion: float | None = None) -> None:
        self.expansion = None if expansion is None else _checks.number("expansion", expansion, 0)

    def parent_count(self, dim: int) -> int:
        return dim + 1

    def cross(self, key: Array, parents: Array, shape: Shape, frame: Frame) -> Array:
        count = len(parents)
        expansion = math.sqrt(count + 1) if self.expansion is None else self.expansion
        # Exponentials over their sum are uniform on the simplex.
        draws = jnp.log(random.uniform(key, (*shape[:-1], count), parents.dtype))
        centred = draws / draws.sum(axis=-1, keepdims=True) - 1 / count
        weights = 1 / count + jnp.asarray(expansion, parents.dtype) * centred
        # Offsets from one parent are exact where parents agree, as they do in a pinned variable.
        step = jnp.einsum(
            "...p,p...d->...d", weights, parents - parents[:1], precision=lax.Precision.HIGHEST
        )
        return (parents[0] + step)[None]
