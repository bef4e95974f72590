"""Parent-centric crossover."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga import _checks
from jaxga._kernels import random
from jaxga._kernels.random import Shape
from jaxga.crossover._base import Crossover, Frame, dot


class PCX(Crossover, static=("n_parents",)):
    """Parent-centric crossover: one child, normal around the first parent.

    Let d lead from the first parent p to the parents' centroid, and let D be the other parents'
    mean distance from the line through p along d. A child is p + w·d + z, where w ~ N(0, along²),
    and z is normal with deviation across·D in every direction orthogonal to d (Deb, Anand and
    Joshi, 2002). `G3`, which puts its best member first, is the generation model made for it. In
    an algorithm, lengths are measured in box widths.

    Args:
        along, across: The spreads along and across the line.
        n_parents: The number of parents. With two, every child lies on their line.

    >>> import jax, jaxga
    >>> parents = [[0.0, 0.0], [3.0, 1.0], [3.0, -1.0]]
    >>> (child,) = jaxga.crossover.PCX()(jax.random.key(0), parents)
    >>> bool(abs(child).max() < 1)
    True
    """

    along: Any
    across: Any
    n_parents: int

    def __init__(self, along: float = 0.1, across: float = 0.1, *, n_parents: int = 3) -> None:
        self.along = _checks.number("along", along, 0)
        self.across = _checks.number("across", across, 0)
        self.n_parents = _checks.count("n_parents", n_parents, 2)

    def cross(self, key: Array, parents: Array, shape: Shape, frame: Frame) -> Array:
        others = frame.in_widths(parents[1:] - parents[:1])
        line = others.sum(axis=0) / len(parents)
        length = jnp.sqrt(dot(line, line))
        # If p is the centroid there is no line. A zero axis then spreads children evenly.
        axis = line * jnp.where(length > 0, 1 / length, 0)
        heights = others - dot(others, axis[None]) * axis[None]
        along = jnp.asarray(self.along, parents.dtype) * length
        across = jnp.asarray(self.across, parents.dtype) * jnp.sqrt(dot(heights, heights)).mean(0)
        # One draw serves w and z, since its parts along and across the axis are independent.
        noise = random.normal(key, shape, parents.dtype)
        step = across * noise + (along - across) * dot(noise, axis) * axis
        return (parents[0] + step * frame.width)[None]
