"""Crossovers that draw each gene uniformly from an interval around the parents."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga import _checks
from jaxga._kernels import random
from jaxga._kernels.random import Shape
from jaxga._kernels.xla import greater, lesser
from jaxga.crossover._base import Crossover, Frame


class Box(Crossover):
    """One child, uniform in the box that two parents span.

    From uniform parents on [0, 1], a gene has density −2(z ln z + (1 − z) ln(1 − z)).

    >>> import jax, jaxga
    >>> child = jaxga.crossover.Box()(jax.random.key(0), [[0.0, 2.0], [1.0, 2.0]])[0]
    >>> bool(0 < child[0] < 1), float(child[1])
    (True, 2.0)
    """

    genewise = True

    def __init__(self) -> None:
        """It has no settings."""

    def cross(self, key: Array, parents: Array, shape: Shape, frame: Frame) -> Array:
        share = random.uniform(key, shape, parents.dtype)
        return (parents[0] + share * (parents[1] - parents[0]))[None]


class BLX(Crossover, static=("bounded",)):
    """Blend crossover: one child, uniform in the parents' box widened by α of its size each way.

    From Eshelman and Schaffer, "Real-coded genetic algorithms and interval-schemata". With
    `bounded`, the interval is cut at the space's walls, which equals redrawing a stray gene.

    >>> import jax, jaxga
    >>> child = jaxga.crossover.BLX(0.5)(jax.random.key(0), [[0.0], [1.0]])[0]
    >>> bool(-0.5 < child[0] < 1.5)
    True
    """

    genewise = True

    alpha: Any
    bounded: bool

    def __init__(self, alpha: float = 0.5, *, bounded: bool = False) -> None:
        self.alpha = _checks.number("alpha", alpha, 0)
        self.bounded = bool(bounded)

    def cross(self, key: Array, parents: Array, shape: Shape, frame: Frame) -> Array:
        low, high = lesser(parents[0], parents[1]), greater(parents[0], parents[1])
        reach = jnp.asarray(self.alpha, parents.dtype) * (high - low)
        low, high = low - reach, high + reach
        if self.bounded:
            low, high = greater(low, frame.lower), lesser(high, frame.upper)
        return (low + random.uniform(key, shape, parents.dtype) * (high - low))[None]
