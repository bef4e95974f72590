"""A Gaussian process with a Matérn 5/2 kernel, and a length scale for each gene.

Several outputs share the kernel, and each is observed at some first rows of the points. As the
Cholesky factor of those rows is a corner of the whole factor, one decomposition serves them all.
The later rows then lower an output's variance and leave its mean alone, which is right for points
that are pending or have failed.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxga._kernels.xla import in_turn_on_cpu, materialize, matmul
from jaxga.algorithms.surrogate.points import squared_distances

# The prior of each setting is normal in its logarithm. Noise is a share of the variance.
_LENGTH, _LENGTH_SPREAD = 0.3, 1.0  # Times the root of the number of genes.
_NOISE, _NOISE_SPREAD = 1e-3, 2.0
_SHORTEST_STRIDE, _LONGEST_STRIDE = 0.03, 0.5


class Settings(NamedTuple):
    """The logarithms of the length scales and then of the noise, and how they are moving."""

    logarithms: Array
    strides: Array  # The last change of each.

    @classmethod
    def first(cls, dim: int, dtype: np.dtype) -> "Settings":
        return cls(jnp.asarray(_prior(dim)[0], dtype), jnp.zeros(dim + 1, dtype))


class Process(NamedTuple):
    """The posterior of outputs whose prior mean is 0."""

    scales: Array  # One over the length scale of each coordinate.
    rows: Array  # The points' coordinates times that.
    present: Array
    whitening: Array  # The inverse of the kernel matrix's Cholesky factor.
    whitened: Array  # The outputs times that, and 0 where they are not observed.
    variances: Array  # Of each output's prior.

    def predict(self, coordinates: Array) -> tuple[Array, Array]:
        """Returns means and deviations, with a row a candidate and a column an output."""
        kernel = _matern(coordinates * self.scales[None], self.rows)[0]
        covariance = jnp.where(self.present[None], kernel, 0)
        whitened = matmul(covariance, self.whitening.T)
        left = jnp.maximum(1 - jnp.sum(whitened**2, axis=1), jnp.finfo(whitened.dtype).eps)
        return matmul(whitened, self.whitened), jnp.sqrt(left[:, None] * self.variances[None])


def fit(
    settings: Settings,
    coordinates: Array,
    genes: np.ndarray,
    present: Array,
    outputs: Array,
    observed: Array,
    teachers: int,
) -> tuple[Process, Settings]:
    """Returns the posterior, and settings that are one step nearer to the most probable.

    `genes` names the gene behind each coordinate. `outputs` and `observed` have a column an output.
    The settings learn from the first `teachers` of those. Rows that are not `present` are padding.
    """
    dtype, noise = outputs.dtype, jnp.exp(settings.logarithms[-1])
    scales = jnp.exp(-settings.logarithms[genes])
    rows = coordinates * scales[None]
    identity, pairs = jnp.eye(len(present), dtype=dtype), present[:, None] & present[None]
    kernel, decay = _matern(rows, rows)
    whitening = in_turn_on_cpu(_whitening, jnp.where(pairs, kernel, identity) + noise * identity)
    whitened = jnp.where(observed, matmul(whitening, jnp.where(observed, outputs, 0)), 0)
    counted = observed.astype(dtype)
    variances = (jnp.sum(whitened**2, axis=0) + 1) / (counted.sum(axis=0) + 1)

    # Twice the derivative of the log likelihood by each entry of the kernel matrix.
    turned = materialize(whitening.T)  # A CPU multiplies by a transpose several times more slowly.
    solved = matmul(turned, (whitened * lax.rsqrt(variances)[None])[:, :teachers])
    uses = counted[:, :teachers].sum(axis=1)
    pull = matmul(solved, solved.T) - matmul(turned * uses[None], whitening)
    strain = pull * decay
    by_column = jnp.sum(rows * (strain.sum(axis=1)[:, None] * rows - matmul(strain, rows)), axis=0)
    slopes = jnp.zeros_like(settings.logarithms).at[genes].add(by_column)
    slopes = slopes.at[-1].set(noise * jnp.trace(pull) / 2)
    return Process(scales, rows, present, whitening, whitened, variances), _climbed(
        settings, slopes
    )


def _prior(dim: int) -> tuple[np.ndarray, np.ndarray]:
    centres = np.log([_LENGTH * math.sqrt(dim)] * dim + [_NOISE])
    return centres, np.array([_LENGTH_SPREAD] * dim + [_NOISE_SPREAD])


def _matern(rows: Array, others: Array) -> tuple[Array, Array]:
    """Returns the kernel, and −2 times its derivative by the squared distance."""
    distance = jnp.sqrt(5 * squared_distances(rows, others))
    fading = jnp.exp(-distance)
    return (1 + distance + distance**2 / 3) * fading, 5 / 3 * (1 + distance) * fading


def _whitening(matrix: Array) -> Array:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return solve_triangular(factor, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


def _climbed(settings: Settings, slopes: Array) -> Settings:
    """Takes a step of Rprop, whose strides grow for as long as their slopes keep their signs."""
    old, dtype = settings.logarithms, slopes.dtype
    centres, spreads = (each.astype(dtype) for each in _prior(len(old) - 1))
    slopes = slopes - (old - centres) / spreads**2
    length = jnp.abs(settings.strides) * jnp.where(slopes * settings.strides > 0, 1.4, 0.5)
    length = jnp.clip(length, _SHORTEST_STRIDE, _LONGEST_STRIDE)
    strides = jnp.where(slopes < 0, -length, length)  # NaN asks for more noise, which cures it.
    # With less noise than this, rounding would break the decomposition.
    least = np.append(centres[:-1] - 4, math.log(max(1e-7, 1e3 * np.finfo(dtype).eps)))
    most = np.append(centres[:-1] + 4, 0)
    return Settings(jnp.clip(old + strides, least.astype(dtype), most.astype(dtype)), strides)
