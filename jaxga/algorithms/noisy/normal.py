"""Moves the normal distribution of `ES` after every group, by points that it need not have drawn.

The rates are those of CMA-ES (Hansen, "The CMA evolution strategy: a tutorial", 2016) for a
generation of any size, of which a group applies its share. The lengths are in units of each
gene's range, and a choice or a pinned variable takes no part.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels import random
from jaxga._kernels.xla import in_turn_on_cpu, matmul
from jaxga.algorithms.convergence import gene_resolution
from jaxga.algorithms.es import gaussian, walls
from jaxga.algorithms.es.gaussian import Gaussian
from jaxga.algorithms.es.rates import independent_draws
from jaxga.algorithms.noisy.choices import is_choice
from jaxga.algorithms.noisy.weights import Weights
from jaxga.spaces import Space
from jaxga.spaces._base import reciprocal

# The shape is learnt this much faster than in CMA-ES.
_HASTE = 2.1
# A point counts as at most this many deviations farther out than a usual sample.
_FARTHEST = 2.5


class Pace(NamedTuple):
    """How much of a whole generation's change one group makes."""

    share: Array
    shape: Array  # Further factors for the shape and for the overall size.
    size: Array


def moving(space: Space) -> Array:
    """Marks the genes that the distribution searches."""
    return (space.upper > space.lower) & ~is_choice(space)


def begin(space: Space, centre: Array, deviation: Array, diagonal: bool) -> Gaussian:
    # A gene that takes no part keeps a deviation, so that the factor has an inverse.
    first = gaussian.begin(space, centre, deviation, diagonal)
    idle = jnp.where(walls.gene_range(space) > 0, 0, 1).astype(space.dtype)
    return first._replace(factor=first.factor + (idle if diagonal else jnp.diag(idle)))


def inverse(factor: Array) -> Array:
    return 1 / factor if factor.ndim == 1 else in_turn_on_cpu(jnp.linalg.inv, factor)


def times(matrix: Array, rows: Array) -> Array:
    """Multiplies each row by a matrix, which may be given as its diagonal."""
    return rows * matrix[None] if matrix.ndim == 1 else gaussian.product(rows, matrix.T)


def offsets(space: Space, genes: Array, centre: Array) -> Array:
    """Returns the way from `centre` to each row."""
    unit = jnp.where(moving(space), reciprocal(walls.gene_range(space)), 0)
    return (space.nearest(genes, centre[None]) - centre[None]) * unit[None]


def sample(space: Space, key: Array, state: Gaussian, count: int) -> Array:
    """Returns values for `walls.fold`. With many variables they are mirrored pairs, as in `ES`."""
    z = random.normal(
        key, (independent_draws(count, state.factor.ndim == 1), space.dim), space.dtype
    )
    steps = times(state.factor, jnp.concatenate([z, -z])[:count])
    return state.mean[None] + steps * walls.gene_range(space)[None]


def draws_behind(space: Space, state: Gaussian, values: Array) -> Array:
    """Returns the standard normal numbers that would give each row, shortened if far out."""
    z = times(inverse(state.factor), offsets(space, values, state.mean))
    length = jnp.sqrt(jnp.sum(z * z, axis=1))
    z *= jnp.minimum((np.sqrt(space.dim).item() + _FARTHEST) / length, 1)[:, None]
    return jnp.where(jnp.isfinite(z) & moving(space)[None], z, 0)


def adapt(
    space: Space, state: Gaussian, z: Array, weights: Weights, pace: Pace
) -> tuple[Gaussian, Array]:
    """Returns the distribution after one group, and whether it is as narrow as precision allows."""
    free = moving(space).astype(space.dtype)
    dim, mass = jnp.maximum(free.sum(), 1), jnp.maximum(weights.mass, 1) / pace.share
    share = jnp.where(weights.mass > 0, pace.share, 0)

    drift, rate = matmul(weights.move, z), (mass + 2) / (dim + mass + 5)
    forget = share * rate
    # Points from elsewhere may lie farther out than samples, which must not pass for a trend.
    used = (weights.move != 0).astype(z.dtype)
    length = jnp.maximum(jnp.sum(z * z * used[:, None]) * reciprocal(dim * used.sum()) / 1.2, 1)
    gain = jnp.sqrt(forget * (2 - forget) * reciprocal(length * jnp.sum(weights.move**2)))
    path = (1 - forget) * state.path + gain * drift
    damping = forget / (1 + rate + 2 * jnp.maximum(0, jnp.sqrt((mass - 1) / (dim + 1)) - 1))
    expected = jnp.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
    growth = damping * (jnp.sqrt(jnp.sum(path**2)) / expected - 1)

    rank_one = 2 / ((dim + 1.3) ** 2 + mass)
    rank_mu = 2 * _HASTE * (mass - 1.75 + 1 / mass) / ((dim + 2) ** 2 + mass)
    rank_mu = jnp.minimum(rank_mu, 1 - rank_one)
    scales = matmul(weights.shape, z * z)
    overall = scales.sum() / dim
    growth += share / 2 * (rank_one * (jnp.sum(path**2) / dim - 1) + rank_mu * overall)
    # The n lengths of the axes can be learnt n times as fast as the n² entries of the shape.
    axes = jnp.minimum(dim * rank_mu / 2, (1 - rank_mu) / 4) * (scales - overall * free)
    level = (rank_one * jnp.sum(path**2) / dim + rank_mu * overall) * free
    step = pace.shape * share / 2
    if state.factor.ndim == 1:
        change = step * (rank_one * path**2 + rank_mu * scales + axes - level)
        factor = state.factor * jnp.exp(change)
    else:
        spread = gaussian.product(z.T * weights.shape[None], z)
        change = step * (rank_one * jnp.outer(path, path) + rank_mu * spread)
        change += step * jnp.diag(axes - level)
        # Three terms of the exponential, which unlike two can never make the factor singular.
        first = gaussian.product(state.factor, change)
        factor = state.factor + first + gaussian.product(first, change) / 2

    move = share * times(state.factor, drift[None])[0] * walls.gene_range(space)
    mean, flipped = walls.reflect(space, state.mean + move)
    growth = jnp.exp(free * pace.size * jnp.minimum(growth, 1))
    deviations, narrowest = gaussian.deviations(factor), _narrowest(space, mean)
    growth = jnp.maximum(jnp.minimum(growth, gaussian.WIDEST / deviations), narrowest / deviations)
    factor = scaled(factor, jnp.where(flipped, -growth, growth))
    continuous = moving(space) if space.grid is None else moving(space) & (space.grid.step == 0)
    collapsed = jnp.any(continuous) & jnp.all((deviations <= 2 * narrowest) | ~continuous)
    return state._replace(mean=wrapped(space, mean), factor=factor, path=path), collapsed


def scaled(factor: Array, growth: Array) -> Array:
    """Multiplies each gene's deviation."""
    return factor * (growth if factor.ndim == 1 else growth[:, None])


def directions(factor: Array) -> Array:
    """Returns the factor that gives each gene a deviation of 1."""
    return scaled(factor, 1 / gaussian.deviations(factor))


def wrapped(space: Space, values: Array) -> Array:
    return values if space.glued is False else jnp.where(space.glued, space.repair(values), values)


def _narrowest(space: Space, mean: Array) -> Array:
    """The least deviation of each gene. Below it, samples would round to one value."""
    genes = walls.fold(space, mean)
    step = gene_resolution(space, genes)
    below, above = (
        walls.unfold(space, jnp.clip(genes + side * step, *space.gene_bounds)) for side in (-1, 1)
    )
    least = (above - below) / 2
    if space.grid is not None:
        # At this deviation, about one sample in six leaves the mean's cell of the grid.
        count = jnp.sum((space.grid.step > 0) & moving(space)).astype(space.dtype)
        least = jnp.maximum(least, space.grid.step / jnp.sqrt(8 * jnp.log(2 + 2 * count)))
    return jnp.where(moving(space), least * reciprocal(walls.gene_range(space)), 0)
