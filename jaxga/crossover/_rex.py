"""Real-coded ensemble crossover."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxga import _checks
from jaxga._kernels import random
from jaxga._kernels.random import Shape
from jaxga.crossover._base import Crossover, Frame


class REX(Crossover):
    """One child, normal with the mean and the sample covariance of n + 1 parents.

    A child of the μ parents yⱼ, whose centroid is g, is g + α Σ εⱼ(yⱼ − g) with
    εⱼ ~ N(0, 1/(μ − 1)) (Kobayashi, 2009). It costs O(n²), and follows any rotation or scaling of
    the variables. `JGG` is the generation model made for it.

    Args:
        expansion: The factor α. At 1, children keep their parents' covariance.

    >>> import jax, jaxga
    >>> parents = [[0.0, 0.0], [1.0, 1.0], [2.0, 2.0]]
    >>> (child,) = jaxga.crossover.REX()(jax.random.key(0), parents)
    >>> bool(abs(child[0] - child[1]) < 1e-6)
    True
    """

    expansion: Any

    def __init__(self, expansion: float = 1.0) -> None:
        self.expansion = _checks.number("expansion", expansion, 0)

    def parent_count(self, dim: int) -> int:
        return dim + 1

    def cross(self, key: Array, parents: Array, shape: Shape, frame: Frame) -> Array:
        # Offsets from one parent are exact where parents agree, as they do in a pinned variable.
        offsets = parents - parents[:1]
        centroid = offsets.mean(axis=0)
        noise = ensemble_noise(key, (*shape[:-1], len(parents)), parents.dtype)
        steps = jnp.einsum(
            "...p,p...d->...d", noise, offsets - centroid[None], precision=lax.Precision.HIGHEST
        )
        return (parents[0] + (centroid + jnp.asarray(self.expansion, parents.dtype) * steps))[None]


def ensemble_noise(key: Array, shape: Shape, dtype: Any) -> Array:
    """Draws the εⱼ, with one entry a parent along the last axis."""
    return random.normal(key, shape, dtype) / math.sqrt(shape[-1] - 1)
