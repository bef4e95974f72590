"""Uniform crossover."""

import jax.numpy as jnp
from jax import Array

from jaxga._kernels import random
from jaxga._kernels.random import Shape
from jaxga.crossover._base import Crossover, Frame


class Uniform(Crossover):
    """Two children that share out the parents' genes by a fair coin each (UX).

    >>> import jax, jaxga
    >>> jaxga.crossover.Uniform()(jax.random.key(0), [[1.0, 2.0], [10.0, 20.0]]).sum(axis=0)
    Array([11., 22.], dtype=float32)
    """

    genewise = True

    def __init__(self) -> None:
        """It has no settings."""

    def cross(self, key: Array, parents: Array, shape: Shape, frame: Frame) -> Array:
        swap = random.bits(key, shape) >> 31 == 1
        second = jnp.array([False, True]).reshape((2,) + (1,) * len(shape))
        return jnp.where(swap[None] ^ second, parents[1:], parents[:1])
