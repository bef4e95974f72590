"""Crossovers whose children lie on the line through two parents."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _checks
from jaxga._kernels import random
from jaxga._kernels.random import Shape
from jaxga.crossover._base import Crossover, Frame


class Line(Crossover):
    """One child x + γ(y − x), with one γ for all genes, uniform on [−α, 1 + α].

    At α = 0 this is line crossover, and above it extended-line crossover.

    >>> import jax, jaxga
    >>> (child,) = jaxga.crossover.Line(0.25)(jax.random.key(0), [[0.0, 0.0], [1.0, 2.0]])
    >>> bool(-0.25 < child[0] < 1.25), bool(child[1] == 2 * child[0])
    (True, True)
    """

    alpha: Any

    def __init__(self, alpha: float = 0.0) -> None:
        self.alpha = _checks.number("alpha", alpha, 0)

    def cross(self, key: Array, parents: Array, shape: Shape, frame: Frame) -> Array:
        alpha = jnp.asarray(self.alpha, parents.dtype)
        share = (1 + 2 * alpha) * random.uniform(key, (*shape[:-1], 1), parents.dtype) - alpha
        return (parents[0] + share * (parents[1] - parents[0]))[None]


class Linear(Crossover):
    """Three children: (x + y) / 2, (3x − y) / 2 and (3y − x) / 2 (Wright, 1991).

    `GA` evaluates all three and keeps the best two. Their order is random, so an algorithm that
    takes fewer favours none of them.

    >>> import jax, jaxga
    >>> sorted(jaxga.crossover.Linear()(jax.random.key(0), [[0.0], [2.0]]).ravel().tolist())
    [-1.0, 1.0, 3.0]
    """

    def __init__(self) -> None:
        """It has no settings."""

    def cross(self, key: Array, parents: Array, shape: Shape, frame: Frame) -> Array:
        turn = random.integers(key, (1, *shape[:-1], 1), 3)
        place = (turn + np.arange(3, dtype=np.int32).reshape((3,) + (1,) * len(shape))) % 3
        return parents[:1] + (place.astype(parents.dtype) - 0.5) * (parents[1:] - parents[:1])
