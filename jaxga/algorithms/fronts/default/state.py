"""What the default search remembers, and how any batch of points joins it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._engine.ranking import feasible_first
from jaxga._kernels.xla import take_rows
from jaxga._pytree import Frozen
from jaxga.algorithms.fronts.default.recent import Recent
from jaxga.algorithms.fronts.pairs import in_blocks
from jaxga.algorithms.fronts.scaling import Scale, scale_of
from jaxga.algorithms.fronts.sorting import front_numbers
from jaxga.algorithms.fronts.spreading import spread_rows
from jaxga.spaces import Space
from jaxga.spaces._base import along, reciprocal

LISTED = 12
_BASIN_RADIUS = 0.15  # In box widths, as every distance here.
_FIRST_STRIDE = 0.1
_WORSE_WEIGHT = 1e-3


class Population(NamedTuple):
    """The members, in an order of which every beginning is well spread along the front."""

    genes: Array
    values: Array
    violation: Array
    stride: Array  # How far each lay from the nearest member when it came: a step that worked.


class Lists(NamedTuple):
    """For each objective its best points, and then for each the best points of separate basins."""

    genes: Array
    fitness: Array


class FrontState(Frozen, optional=("margins",)):
    """The state of `FrontSearch`. Nothing in it says which move made a point."""

    members: Population
    scale: Scale
    lists: Lists
    values: Recent  # Genes, and f there.
    margins: Recent | None  # Genes, and the constraints there.
    tried: Recent  # Hashes of the points that were proposed or told.
    told: Array


def squared_distance(space: Space, genes: Array, point: Array) -> Array:
    """The mean squared difference between each row and a point, in box widths."""
    point = along(point, genes)
    gaps = (space.nearest(genes, point) - point) * along(reciprocal(space.width), genes)
    return (gaps**2).mean(axis=-1)


def joined(
    space: Space, members: Population, genes: Array, values: Array, violation: Array
) -> tuple[Population, Scale]:
    """Keeps the best of the members and a batch: by front, then by spread, then by violation."""

    def stride_to(point: Array) -> Array:
        squares = squared_distance(space, members.genes, point)
        least = jnp.where(members.violation < jnp.inf, squares, jnp.inf).min()
        return jnp.where((least > 0) & (least < jnp.inf), jnp.sqrt(least), _FIRST_STRIDE)

    # New points go first and so win ties, which lets the search cross a plateau.
    new = Population(genes, values, violation, in_blocks(stride_to, genes))
    pool = jax.tree.map(lambda *parts: jnp.concatenate(parts), new, members)
    usable = pool.violation == 0
    numbers = front_numbers(pool.values, usable)
    # A front of a few points says little about the scale, so the next fronts help.
    enough = (numbers[None] <= np.arange(3, dtype=np.int32)[:, None]).sum(1) > values.shape[1]
    last = jnp.where(enough.any(), lax.argmax(enough, 0, np.int32), len(numbers))
    scale, ends = scale_of(pool.values, usable & (numbers <= last))
    tiers = feasible_first(numbers.astype(values.dtype), pool.violation)
    rows = spread_rows(scale(pool.values), tiers, ends, len(members.genes), _WORSE_WEIGHT)
    return jax.tree.map(lambda leaf: take_rows(leaf, rows), pool), scale


def listed(space: Space, lists: Lists, genes: Array, values: Array, violation: Array) -> Lists:
    """Adds a batch to the lists. A point leaves its list if a better one lies within its radius."""

    def updated(old: Lists, column: Array, radius: Array) -> Lists:
        fitness = jnp.where(violation < jnp.inf, feasible_first(column, violation), jnp.inf)
        pool = jax.tree.map(
            lambda *parts: jnp.concatenate(parts), _best(Lists(genes, fitness), 2 * LISTED), old
        )
        index, others, own = np.arange(len(pool.fitness)), pool.fitness[None], pool.fitness[:, None]
        better = (others < own) | ((others == own) & (index[None] < index[:, None]))
        near = jax.vmap(lambda x: squared_distance(space, pool.genes, x))(pool.genes) <= radius**2
        fitness = jnp.where((better & near).any(axis=1), jnp.inf, pool.fitness)
        return _best(Lists(pool.genes, fitness), LISTED)

    radii = np.repeat(np.array([0, _BASIN_RADIUS], values.dtype), values.shape[1])
    return jax.vmap(updated)(lists, jnp.tile(values.T, (2, 1)), jnp.asarray(radii))


def _best(points: Lists, most: int) -> Lists:
    rows = jnp.argsort(points.fitness)[:most]
    return jax.tree.map(lambda leaf: take_rows(leaf, rows), points)
