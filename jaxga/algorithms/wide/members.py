"""Differential evolution, a member a row, for rugged problems whose variables interact.

A trial moves its member towards a good one, and by the difference of two others, as in Zhang and
Sanderson's JADE (2009). Its rates are drawn afresh, so nothing has to be remembered about it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels import random
from jaxga._kernels.xla import take_rows
from jaxga.algorithms.convergence import value_resolution
from jaxga.algorithms.wide.progress import Rows
from jaxga.spaces import Space

TOURNAMENT = 8
_LEAST_SCALE, _MOST_SCALE = 0.3, 0.9
_MOST_KEPT = 0.2  # The share of its member's genes that a trial keeps.


def good_members(fitness: Array, draws: Array) -> Array:
    """Returns the row that wins a tournament, for each column of uniform `draws`."""
    rivals = (draws * len(fitness)).astype(np.int32)
    winner = lax.argmin(take_rows(fitness, rivals), 0, np.int32)
    return jnp.take_along_axis(rivals, winner[None], axis=0, mode="promise_in_bounds")[0]


def propose(space: Space, key: Array, members: Array, fitness: Array) -> tuple[Array, Array]:
    """Returns a trial for each member, or any point where there is none, and spare draws."""
    size, dim = members.shape
    draws = random.uniform(key, (size, dim + 5 + TOURNAMENT), space.dtype)
    each, (scale, kept, one, other, spare) = draws[:, :dim], draws[:, dim : dim + 5].T
    first = (one * size).astype(np.int32)
    second = (first + 1 + (other * (size - 1)).astype(np.int32)) % size
    rows = jnp.stack([good_members(fitness, draws[:, dim + 5 :].T), first, second])
    leader, plus, minus = (space.nearest(each, members) for each in take_rows(members, rows))
    scale = _LEAST_SCALE + (_MOST_SCALE - _LEAST_SCALE) * scale
    moved = members + scale[:, None] * (leader - members + plus - minus)
    lower, upper = (bound[None] for bound in space.gene_bounds)
    halfway = (members + jnp.where(moved < lower, lower, upper)) / 2
    moved = jnp.where(space.strays(moved), halfway, moved)
    if space._option_counts is not None:  # Options have no order, so they are only copied.
        moved = jnp.where(np.array([space._option_counts]) > 0, plus, moved)
    trials = jnp.where(each < _MOST_KEPT * kept[:, None], members, moved)
    unborn = (fitness == jnp.inf) | jnp.all(trials == members, axis=1)
    return jnp.where(unborn[:, None], lower + each * (upper - lower), trials), spare


def learn(
    population: Array, fitness: Array, rows: Rows, count: int, scanned: Array
) -> tuple[Array, Array]:
    """Keeps the best point of each row of the batch. The last `count` rows hold the members.

    A `scanned` row challenges no member, or all would soon be one point. Once they are, all leave.
    """
    own = fitness[-count:]
    spent = own.max() - own.min() <= value_resolution(own.min())
    fitness = jnp.where(spent & (np.arange(len(fitness)) >= len(fitness) - count), jnp.inf, fitness)
    wins = rows.told & (rows.fitness <= fitness) & ~jnp.pad(scanned, (len(fitness) - count, 0))
    return jnp.where(wins[:, None], rows.genes, population), jnp.where(wins, rows.fitness, fitness)
