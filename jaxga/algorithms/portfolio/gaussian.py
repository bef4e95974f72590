"""A normal distribution that learns its shape without a matrix decomposition.

This is Beyer and Sendhoff's matrix adaptation evolution strategy, with negative weights. A
generation may span several batches, each ranked on its own. That searches as one large population
does, in memory that does not grow with it.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels import random
from jaxga._kernels.xla import matmul, take_rows
from jaxga.algorithms.convergence import gene_resolution
from jaxga.algorithms.portfolio.schedule import MOST_DOUBLINGS
from jaxga.spaces import Space
from jaxga.spaces._base import along, reciprocal

# How far the smooth fold at a wall reaches, and the largest deviation, as shares of a gene's range.
_MARGIN = 0.005
_WIDEST = 0.4
# Rank-μ learning is this much faster than CMA-ES's default, which is set for smaller batches.
_HASTE = 1.3
# The scales of the axes learn this many times n as fast again, in generations of one batch.
_AXES_HASTE = 0.5
# The most multiplications in a product that is written as a loop.
_LARGEST_FUSED = 3000


class Gaussian(NamedTuple):
    """Samples are mean + range × (factor @ z), for standard normal z and each gene's range."""

    mean: Array
    factor: Array
    path: Array
    drift: Array  # The weighted mean of this generation's z.
    stretch: Array  # What its samples ask of the factor, times 2.


class Draw(NamedTuple):
    """The batch that awaits its ranks."""

    z: Array
    steps: Array  # factor @ z


def begin(space: Space, mean: Array, scale: Array) -> Gaussian:
    """Starts at `mean`, with a deviation of `scale` box widths."""
    dim, dtype = space.dim, space.dtype
    factor = jnp.eye(dim, dtype=dtype) * (scale * space.width * reciprocal(_range(space)))[None]
    return Gaussian(
        mean, factor, jnp.zeros_like(mean), jnp.zeros_like(mean), jnp.zeros_like(factor)
    )


def propose(space: Space, key: Array, state: Gaussian, size: int) -> tuple[Array, Draw]:
    """Draws a batch of genes in range."""
    z = random.normal(key, (size, space.dim), space.dtype)
    steps = _product(z, state.factor.T)
    genes, _ = _reflect(space, state.mean[None] + steps * _range(space)[None])
    return space.repair(_ease(space, genes)), Draw(z, steps)


def update(
    space: Space, state: Gaussian, draw: Draw, ranks: Array, doublings: Array, step: Array
) -> Gaussian:
    """Learns from a batch's ranks. Generations have 2**doublings batches, from `step` 0 on."""
    dim, (z, steps) = space.dim, draw
    rates = take_rows(jnp.asarray(_rates(dim, len(z)), z.dtype), doublings)
    share, forget, gain, damping, rank_one, rank_mu, axes, negative = rates
    raised, lowered = take_rows(jnp.asarray(_weights(len(z)), z.dtype), ranks).T
    # Long steps would otherwise take away more variance than there is.
    lowered *= negative * dim / jnp.maximum(jnp.sum(z * z, axis=1), 1e-6)
    drift = state.drift + share * jnp.sum(raised[:, None] * z, axis=0)
    weights = share * (raised - lowered)
    # There are only n scales along the factor's own axes, so they can be learnt n times as fast
    # as its n² entries. The axes start as the variables, which soon rights a badly scaled problem.
    scales = jnp.sum(weights[:, None] * z * z, axis=0)
    rescaling = axes * state.factor * (scales - scales.mean())[None]
    stretch = state.stretch + rank_mu * _product(steps.T * weights[None], z) + rescaling

    path = (1 - forget) * state.path + gain * drift
    move, heading = jnp.sum(state.factor[None] * jnp.stack([drift, path])[:, None], axis=2)
    kept = 1 - (rank_one + rank_mu * (1 - negative)) / 2
    factor = kept * state.factor + (rank_one * heading[:, None] * path[None] + stretch) / 2
    expected = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
    growth = jnp.exp(jnp.minimum(damping * (jnp.sqrt(jnp.sum(path**2)) / expected - 1), 1))
    growth = jnp.minimum(growth, _WIDEST / _deviation(factor))
    # A mean that crosses a wall comes back as its mirror image, and the shape with it.
    mean, mirrored = _reflect(space, state.mean + move * _range(space))
    factor *= jnp.where(mirrored, -growth, growth)[:, None]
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


def collapsed(space: Space, state: Gaussian) -> Array:
    """Says whether the distribution is too narrow for further samples to tell anything."""
    deviation = _deviation(state.factor)
    everywhere = jnp.all(deviation * _range(space) <= gene_resolution(space, state.mean))
    # A variable that f ignores never narrows, while the others go on towards underflow.
    vanishing = (deviation < float(jnp.finfo(space.dtype).eps) ** 2) & (space.width > 0)
    return everywhere | jnp.any(vanishing)


def _product(a: Array, b: Array) -> Array:
    """Multiplies matrices. For small ones a fused loop beats the call of a library routine."""
    if a.size * b.shape[1] > _LARGEST_FUSED:
        return matmul(a, b)
    return jnp.sum(a[:, :, None] * b[None], axis=1)


def _deviation(factor: Array) -> Array:
    return jnp.sqrt(jnp.sum(factor * factor, axis=1))


def _range(space: Space) -> Array:
    lower, upper = space.gene_bounds
    return upper - lower


def _weights(size: int) -> np.ndarray:
    """A row a rank: its weight in the better half, and in the worse. Each column sums to 1."""
    weights = np.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
    halves = np.maximum(np.stack([weights, -weights], axis=1), 0)
    return halves / halves.sum(axis=0)


def _rates(dim: int, size: int) -> np.ndarray:
    """CMA-ES's learning rates for a whole generation, with a row for each count of doublings."""
    batches = 2.0 ** np.arange(MOST_DOUBLINGS + 1)
    mass = batches / np.sum(_weights(size)[:, 0] ** 2)
    forget = (mass + 2) / (dim + mass + 5)
    gain = np.sqrt(forget * (2 - forget) * mass)
    damping = forget / (1 + forget + 2 * np.maximum(0, np.sqrt((mass - 1) / (dim + 1)) - 1))
    rank_one = 2 / ((dim + 1.3) ** 2 + mass)
    rank_mu = 2 * _HASTE * (mass - 1.75 + 1 / mass) / ((dim + 2) ** 2 + mass)
    rank_mu = np.minimum(rank_mu, 1 - rank_one)
    axes = np.where(batches == 1, np.minimum(_AXES_HASTE * dim * rank_mu, (1 - rank_mu) / 4), 0)
    negative = np.minimum(1 + rank_one / rank_mu, (1 - rank_one - rank_mu) / (dim * rank_mu))
    return np.stack([1 / batches, forget, gain, damping, rank_one, rank_mu, axes, negative], axis=1)


def _reflect(space: Space, values: Array) -> tuple[Array, Array]:
    """Bounces values between mirrors one margin outside the walls; marks those that end flipped."""
    lower, _ = space.gene_bounds
    span = _range(space) * (1 + 2 * _MARGIN)
    offset = values - along(lower - _MARGIN * _range(space), values)
    turns = jnp.floor(offset * along(reciprocal(span), values))
    turns = jnp.where(along(space.glued, values), 0, turns)
    laps = jnp.ceil(turns / 2)
    odd = 2 * laps != turns
    inside = jnp.abs(offset - 2 * laps * along(span, values))
    return jnp.where(turns == 0, values, values - offset + inside), odd


def _ease(space: Space, values: Array) -> Array:
    """Bends the last two margins before each mirror into a parabola that touches the wall.

    An optimum on a wall then becomes a smooth minimum, and no sample needs a penalty or a repair.
    """
    lower, upper = (along(bound, values) for bound in space.gene_bounds)
    margin = along(jnp.where(space.glued, 0, _MARGIN * _range(space)), values)
    per_margin = reciprocal(4 * margin)
    low, high = values - (lower - margin), (upper + margin) - values
    walled = margin > 0
    values = jnp.where(walled & (low < 2 * margin), lower + low * (low * per_margin), values)
    return jnp.where(walled & (high < 2 * margin), upper - high * (high * per_margin), values)
