"""Crossovers that draw each gene near one parent's, in proportion to the parents' gap."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga import _checks
from jaxga._kernels import random
from jaxga._kernels.random import Shape
from jaxga._kernels.xla import materialize
from jaxga.crossover._base import Crossover, Frame, opposite_pair


def _coin_and_uniform(key: Array, shape: Shape, dtype: Any) -> tuple[Array, Array]:
    """Splits one draw into a fair ±1 and an independent uniform strictly between 0 and 1."""
    signed = 2 * random.uniform(key, shape, dtype) - 1
    return jnp.sign(signed), jnp.abs(signed)


class SBX(Crossover, static=("bounded",)):
    """Simulated binary crossover: two children (x + y) / 2 ± β(y − x) / 2.

    Each gene draws its own β, with density (η + 1) β^η / 2 up to 1 and (η + 1) / (2β^(η + 2))
    beyond. A fair coin for each gene says which child takes which sign.

    Args:
        eta: The larger it is, the nearer children stay to their parents.
        bounded: Whether to cut each child's β off at the space's wall on its side.

    >>> import jax, jaxga
    >>> children = jaxga.crossover.SBX(2)(jax.random.key(0), [[0.0, 4.0], [1.0, 4.0]])
    >>> children.mean(axis=0).round(3).tolist()
    [0.5, 4.0]
    """

    genewise = True

    eta: Any
    bounded: bool

    def __init__(self, eta: float = 15, *, bounded: bool = False) -> None:
        self.eta = _checks.number("eta", eta, 0)
        self.bounded = bool(bounded)

    def cross(self, key: Array, parents: Array, shape: Shape, frame: Frame) -> Array:
        power = jnp.asarray(self.eta, parents.dtype) + 1
        side, u = _coin_and_uniform(key, (math.prod(shape),), parents.dtype)
        centre, half = (parents[0] + parents[1]) / 2, jnp.abs(parents[1] - parents[0]) / 2
        if not self.bounded:
            return opposite_pair(
                centre, half * materialize(side * _spread(u, power)).reshape(shape)
            )

        def offset(room: Array) -> Array:
            closeness = jnp.broadcast_to(jnp.where(room > half, half / room, 1), shape)
            past_wall = jnp.exp(power * jnp.log(materialize(closeness).ravel())) / 2
            return half * materialize(_spread(u * (1 - past_wall), power)).reshape(shape)

        low = jnp.maximum(centre - offset(centre - frame.lower), frame.lower)
        high = jnp.minimum(centre + offset(frame.upper - centre), frame.upper)
        low_first = side.reshape(shape) < 0
        return jnp.stack([jnp.where(low_first, low, high), jnp.where(low_first, high, low)])


def _spread(u: Array, power: Array) -> Array:
    """The quantile function of β. A CPU vectorises exp and log, but not a power."""
    depth = jnp.log(2 * jnp.minimum(u, 1 - u)) / power
    return jnp.exp(jnp.where(u < 0.5, depth, -depth))


class Fuzzy(Crossover):
    """Fuzzy recombination: each gene is triangular around a random parent's, within ±d|y − x|.

    The second child is the first one's mirror image in the parents' midpoint.

    >>> import jax, jaxga
    >>> low, high = jaxga.crossover.Fuzzy(0.1)(jax.random.key(0), [[0.0], [1.0]]).ravel().sort()
    >>> bool(abs(low) < 0.1), bool(abs(high - 1) < 0.1)
    (True, True)
    """

    genewise = True

    d: Any

    def __init__(self, d: float = 0.5) -> None:
        self.d = _checks.number("d", d, 0)

    def cross(self, key: Array, parents: Array, shape: Shape, frame: Frame) -> Array:
        side, u = _coin_and_uniform(key, shape, parents.dtype)
        triangular = jnp.sign(u - 0.5) * (1 - jnp.sqrt(2 * jnp.minimum(u, 1 - u)))
        share = side * (0.5 + jnp.asarray(self.d, parents.dtype) * triangular)
        return opposite_pair((parents[0] + parents[1]) / 2, share * (parents[1] - parents[0]))
