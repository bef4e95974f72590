"""Keeps a point that is known to work, for problems in which some do not."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga._kernels.xla import lowest, take_rows
from jaxga.algorithms.es import gaussian
from jaxga.algorithms.noisy import choices, normal
from jaxga.algorithms.noisy.group import is_value
from jaxga.spaces import Space

# Another option counts as this squared distance, in deviations.
_OTHER_OPTION = 1e4


class Verified(NamedTuple):
    """The feasible point nearest to an estimate, or else the point of least violation."""

    genes: Array
    fitness: Array

    def after(
        self, space: Space, genes: Array, fitness: Array, aim: Array, factor: Array
    ) -> "Verified":
        """Takes in told rows. `factor` is that of the distribution around the estimate `aim`."""
        rows = jnp.concatenate([genes, self.genes[None]])
        fitness = jnp.append(fitness, self.fitness)
        gaps = normal.offsets(space, space.snap(rows), space.snap(aim))
        other = choices.is_choice(space)[None] & (rows != aim[None])
        squares = jnp.where(other, _OTHER_OPTION, (gaps / gaussian.deviations(factor)[None]) ** 2)
        distance = jnp.where(is_value(fitness), jnp.nan_to_num(squares.sum(axis=1)), jnp.inf)
        least, nearest = lowest(distance)
        row = jnp.where(least < jnp.inf, nearest, lowest(fitness)[1])
        return Verified(take_rows(rows, row), take_rows(fitness, row))
