"""A normal distribution over the reals and integers, learnt as in CMA-ES from any points.

The rates follow Hansen, "The CMA evolution strategy: a tutorial" (2016), for the count of points in
hand and of variables that still move. Lengths are in shares of each variable's range.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxga._kernels import random
from jaxga._kernels.xla import in_turn_on_cpu, matmul
from jaxga.algorithms.surrogate import points
from jaxga.spaces import Space
from jaxga.spaces._base import reciprocal

_WIDEST = 0.4
_HASTE = 1.3  # The shape is learnt this much faster than in CMA-ES.
STILL = 0.1  # With a deviation of this many steps, an integer keeps its value.


class Gaussian(NamedTuple):
    """Samples are mean + range × (factor @ z). Only the mean has genes that are no numbers."""

    mean: Array
    factor: Array  # Lower triangular.
    size_path: Array
    shape_path: Array

    @classmethod
    def around(cls, space: Space, mean: Array, deviation: Array) -> "Gaussian":
        zeros = jnp.zeros(len(_columns(space)), space.dtype)
        return cls(mean, jnp.diag(zeros + deviation), zeros, zeros)

    @property
    def deviations(self) -> Array:
        return jnp.linalg.norm(self.factor, axis=1)


def spacings(space: Space, point: Array) -> Array:
    """Returns the step of each number at a point: 0 for a real, and 1 for one that cannot move."""
    spacing = points.grid_steps(space, point) * reciprocal(space.width)
    return jnp.where(points.is_free(space), spacing, 1)[_columns(space)]


def sample(space: Space, key: Array, gaussian: Gaussian, genes: Array) -> Array:
    """Returns the rows of `genes` with fresh draws, not yet repaired, in the place of numbers."""
    columns = _columns(space)
    steps = matmul(random.normal(key, (len(genes), len(columns)), space.dtype), gaussian.factor.T)
    drawn = gaussian.mean[columns][None] + steps * space.width[columns][None]
    return genes.at[:, columns].set(drawn)


def adapted(
    space: Space, old: Gaussian, samples: Array, raised: Array, lowered: Array, floor: Array
) -> Gaussian:
    """Moves towards the samples by the weights `raised`, and narrows along those `lowered`.

    No integer's deviation falls below `floor` steps.
    """
    columns, spacing = _columns(space), spacings(space, old.mean)
    moving = old.deviations > 0.35 * spacing
    dim, mass = jnp.maximum(moving.astype(space.dtype).sum(), 1), 1 / jnp.sum(raised**2)
    steps = points.gaps(space, samples, old.mean[None])[:, columns]
    z = in_turn_on_cpu(lambda a, b: solve_triangular(a, b, lower=True), old.factor, steps.T).T
    # A point from elsewhere counts as a long step in its direction, and no more.
    lengths, count = jnp.linalg.norm(z, axis=1), len(columns)
    shortened = jnp.minimum((count**0.5 + 2) * reciprocal(lengths), 1)
    steps, z, lengths = steps * shortened[:, None], z * shortened[:, None], lengths * shortened

    def faded(path: Array, rate: Array, rows: Array) -> Array:
        return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * mass) * matmul(raised, rows)

    forget = (mass + 2) / (dim + mass + 5)
    size_path = faded(old.size_path, forget, z)
    shape_path = faded(old.shape_path, (4 + mass / dim) / (dim + 4 + 2 * mass / dim), steps)
    rank_one = 2 / ((dim + 1.3) ** 2 + mass)
    rank_mu = jnp.minimum(
        2 * _HASTE * (mass - 1.75 + 1 / mass) / ((dim + 2) ** 2 + mass), 0.8 - rank_one
    )
    negative = jnp.minimum(1 + rank_one / rank_mu, (1 - rank_one - rank_mu) / (1.1 * dim * rank_mu))
    weights = raised - negative * lowered * dim / jnp.maximum(lengths**2, 1)
    covariance = (1 - rank_one - rank_mu * (1 - negative)) * matmul(old.factor, old.factor.T)
    covariance += rank_one * shape_path[:, None] * shape_path[None]
    covariance += rank_mu * matmul(steps.T * weights[None], steps)

    travelled = jnp.linalg.norm(jnp.where(moving, size_path, 0)) / (
        jnp.sqrt(dim) * (1 - 0.22 / dim)
    )
    damping = 1 + forget + 2 * jnp.maximum(jnp.sqrt((mass - 1) / (dim + 1)) - 1, 0)
    growth = jnp.exp(jnp.minimum(forget / damping * (travelled - 1), 1))
    factor = _factor(covariance, growth, floor * spacing)
    mean = old.mean.at[columns].add(matmul(raised, steps) * space.width[columns])
    if space.periodic is not None:
        mean = jnp.where(space.periodic, space.lower + (mean - space.lower) % space.width, mean)
    return Gaussian(mean, factor, size_path, shape_path * growth)


def centred(space: Space, old: Gaussian, point: Array, widening: Array) -> Gaussian:
    """Centres on a point, with more deviation. An integer that moved little now stays put."""
    spacing = spacings(space, point)
    moving = old.deviations > 0.5 * spacing
    covariance = matmul(old.factor, old.factor.T) + jnp.diag(widening[_columns(space)] ** 2)
    covariance = jnp.where(moving[:, None] & moving[None], covariance, 0)
    return old._replace(mean=point, factor=_factor(covariance, 1.0, STILL * spacing))


def _factor(covariance: Array, growth: Array | float, least: Array) -> Array:
    """Decomposes a covariance, and keeps each deviation in range after its growth."""
    eps = float(jnp.finfo(covariance.dtype).eps)
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    deviations = jnp.sqrt(jnp.abs(jnp.diag(covariance)))
    scales = reciprocal(deviations)
    correlation = jnp.where(identity > 0, 1 + 16 * eps, covariance * scales[:, None] * scales[None])
    factor = in_turn_on_cpu(lax.linalg.cholesky, correlation)
    factor = jnp.where(jnp.isfinite(factor).all(), factor, identity)
    return factor * jnp.clip(deviations * growth, jnp.maximum(least, eps), _WIDEST)[:, None]


def _columns(space: Space) -> np.ndarray:
    return np.flatnonzero(points.is_number(space))
