"""A normal distribution that learns its size and shape from ranks, with no matrix decomposition.

A generation may span several batches, each ranked on its own. That searches as one large
population does, in memory that does not grow with it.
"""

import math
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxga._kernels import random
from jaxga._kernels.xla import matmul, take_rows
from jaxga.algorithms.convergence import gene_resolution
from jaxga.algorithms.es import walls
from jaxga.algorithms.es.rates import Rates, independent_draws, learning_rates, rank_weights
from jaxga.spaces import Space
from jaxga.spaces._base import reciprocal

# The largest deviation, as a share of a gene's range. A wider one would only fold back on itself.
WIDEST = 0.4
# `widened` stops at this share. Near the widest, f has no slope left that could lead back.
_WIDEST_FORCED = 0.1
# The most multiplications in a matrix product that is written as a loop.
_LARGEST_FUSED = 3000


class Gaussian(NamedTuple):
    """Samples are fold(mean + range × (factor @ z)), for standard normal z and each gene's range.

    With a diagonal covariance, `factor` and `stretch` hold their diagonals alone.
    """

    mean: Array
    factor: Array
    path: Array  # A fading sum of the mean's moves, in terms of z.
    drift: Array  # The weighted mean of this generation's z so far.
    stretch: Array  # Twice the change of the factor that this generation's samples ask for.


class Draw(NamedTuple):
    """The random numbers behind the batch that awaits its ranks."""

    z: Array
    steps: Array | None  # factor @ z. The diagonal form has no use for them.


def begin(space: Space, centre: Array, deviation: Array, diagonal: bool) -> Gaussian:
    """Starts around the genes `centre`, with a deviation for each variable in its own units."""
    factor = jnp.minimum(deviation * reciprocal(walls.gene_range(space)), WIDEST)
    if not diagonal:
        factor = jnp.eye(space.dim, dtype=space.dtype) * factor[None]
    zeros = jnp.zeros_like(centre)
    return Gaussian(walls.unfold(space, centre), factor, zeros, zeros, jnp.zeros_like(factor))


def blank_draw(space: Space, size: int, diagonal: bool) -> Draw:
    """Returns zeros in the shape of the draws of `sample`."""
    zeros = jnp.zeros((independent_draws(size, diagonal), space.dim), space.dtype)
    return Draw(zeros, None if diagonal else zeros)


def sample(space: Space, key: Array, state: Gaussian, size: int) -> tuple[Array, Draw]:
    """Returns a batch of genes in range, and the random numbers that `adapt` needs."""
    diagonal, span = state.factor.ndim == 1, walls.gene_range(space)
    z = random.normal(key, (independent_draws(size, diagonal), space.dim), space.dtype)
    if diagonal:
        return walls.fold(space, mirrored(state.mean, state.factor * span, z, size)), Draw(z, None)
    steps = product(z, state.factor.T)
    return walls.fold(space, state.mean[None] + steps * span[None]), Draw(z, steps)


def mirrored(mean: Array, deviation: Array, z: Array, size: int) -> Array:
    """Returns `size` points: mean + deviation × z for each z, then mean − deviation × z."""
    signed = jnp.asarray([[1], [-1]], z.dtype) * deviation[None]
    return (mean[None, None] + signed[:, None] * z[None]).reshape(-1, len(mean))[:size]


def adapt(
    space: Space,
    state: Gaussian,
    draw: Draw,
    ranks: Array,
    doublings: Array,
    step: Array,
    pace: Array | float = 1.0,
) -> Gaussian:
    """Learns from the ranks of a batch: 0 for the best, and the batch's size to ignore a point.

    A generation spans 2**doublings batches, and `step` counts the run's batches from 0. A `pace`
    below 1 slows the learning of the shape, but not that of the mean or the overall size.
    """
    dim, size, diagonal = space.dim, len(ranks), state.factor.ndim == 1
    table = jnp.asarray(learning_rates(dim, size, diagonal), space.dtype)
    rates = Rates(*take_rows(table, doublings)).at_pace(pace)
    raised, lowered = take_rows(jnp.asarray(rank_weights(size), space.dtype), ranks).T
    learn = _learn_diagonal if diagonal else _learn_full
    drift, stretch, path, move, factor = learn(state, draw, raised, lowered, rates)

    expected = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
    growth = jnp.exp(jnp.minimum(rates.damping * (jnp.sqrt(jnp.sum(path**2)) / expected - 1), 1))
    growth = jnp.minimum(growth, WIDEST / deviations(factor))
    # A mean that crosses a wall comes back as its mirror image, and the shape with it.
    mean, flipped = walls.reflect(space, state.mean + move * walls.gene_range(space))
    growth = jnp.where(flipped, -growth, growth)
    factor *= growth if diagonal else growth[:, None]
    if space.glued is not False:
        mean = jnp.where(space.glued, space.repair(mean), mean)

    ended = (step + 1) & ((1 << doublings) - 1) == 0
    return Gaussian(
        mean=jnp.where(ended, mean, state.mean),
        factor=jnp.where(ended, factor, state.factor),
        path=jnp.where(ended, path, state.path),
        drift=jnp.where(ended, 0, drift),
        stretch=jnp.where(ended, 0, stretch),
    )


def widened(state: Gaussian) -> Array:
    """Returns a factor whose steps are twice as long, so that they show through noise in f."""
    growth = jnp.clip(_WIDEST_FORCED / deviations(state.factor), 1, 2)
    return state.factor * (growth if state.factor.ndim == 1 else growth[:, None])


def collapsed(space: Space, state: Gaussian) -> Array:
    """Says whether the distribution is too narrow for further samples to tell anything."""
    deviation = deviations(state.factor)
    everywhere = jnp.all(deviation * walls.gene_range(space) <= gene_resolution(space, state.mean))
    # A variable that f ignores never narrows, while the others go on towards underflow.
    vanishing = (deviation < float(jnp.finfo(space.dtype).eps) ** 2) & (space.width > 0)
    return everywhere | jnp.any(vanishing)


class _Lesson(NamedTuple):
    """A generation's sums so far, and the path, mean's move and shape that they would give."""

    drift: Array
    stretch: Array
    path: Array
    move: Array
    factor: Array


def _learn_diagonal(
    state: Gaussian, draw: Draw, raised: Array, lowered: Array, rates: Rates
) -> _Lesson:
    z = draw.z

    def per_draw(weights: Array, sign: int) -> Array:
        """Adds the weight of each mirror image, times `sign`, to that of its z."""
        images = jnp.pad(weights[len(z) :], (0, 2 * len(z) - len(weights)))
        return rates.share * (weights[: len(z)] + sign * images)

    drift = state.drift + matmul(per_draw(raised, -1), z)
    scales = matmul(per_draw(raised - lowered, 1), z * z)
    # The overall size is mostly the path's business, so it is learnt here at the slower rate.
    overall = scales.mean()
    stretch = state.stretch + rates.axes * (scales - overall) + rates.rank_mu * overall / 2
    path = (1 - rates.forget) * state.path + rates.gain * drift
    return _Lesson(drift, stretch, path, state.factor * drift, state.factor * jnp.exp(stretch / 2))


def _learn_full(
    state: Gaussian, draw: Draw, raised: Array, lowered: Array, rates: Rates
) -> _Lesson:
    z, steps, dim = draw.z, cast(Array, draw.steps), len(state.mean)
    drift = state.drift + rates.share * jnp.sum(raised[:, None] * z, axis=0)
    path = (1 - rates.forget) * state.path + rates.gain * drift
    # Long steps would otherwise take away more variance than there is.
    lowered *= rates.negative * dim / jnp.maximum(jnp.sum(z * z, axis=1), 1e-6)
    weights = rates.share * (raised - lowered)
    # There are only n lengths along the factor's own axes, so they can be learnt n times as fast
    # as its n² entries. The axes start as the variables, which soon cures bad scaling.
    scales = jnp.sum(weights[:, None] * z * z, axis=0)
    rescaling = rates.axes * state.factor * (scales - scales.mean())[None]
    stretch = state.stretch + rates.rank_mu * product(steps.T * weights[None], z) + rescaling
    move, heading = jnp.sum(state.factor[None] * jnp.stack([drift, path])[:, None], axis=2)
    kept = 1 - (rates.rank_one + rates.rank_mu * (1 - rates.negative)) / 2
    factor = kept * state.factor + (rates.rank_one * heading[:, None] * path[None] + stretch) / 2
    return _Lesson(drift, stretch, path, move, factor)


def product(a: Array, b: Array) -> Array:
    """Multiplies matrices. For small ones a fused loop beats the call of a library routine."""
    if a.size * b.shape[1] > _LARGEST_FUSED:
        return matmul(a, b)
    return jnp.sum(a[:, :, None] * b[None], axis=1)


def deviations(factor: Array) -> Array:
    """Returns each gene's standard deviation, as a share of its range."""
    return jnp.abs(factor) if factor.ndim == 1 else jnp.sqrt(jnp.sum(factor * factor, axis=1))
