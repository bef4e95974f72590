"""Turns a group's values into the weights by which its points move the search.

Ranks are not led by a wild value, but they seek the least median, and the aim is the least mean.
So a test watches whether the values point another way than their ranks. Once they clearly do,
they move the mean. One wild value cannot pass the test, as it also sets the test's scale.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels.xla import matmul
from jaxga.algorithms.noisy.group import Group, is_value
from jaxga.spaces._base import reciprocal

# Differences of values are clipped here, so that sums of their squares fit in float32.
LARGEST_DIFFERENCE = 1e15
# The share of the worse half in the mean's move, as generations grow. It tells as much under noise.
_WORSE_HALF = 0.3
# Values take over from ranks only if noise at the centre has this share of their variance.
_NOISE_SHARE = 0.2
_WILD_SHARE = 0.3
# One feature's squared slope exceeds so many squared standard errors once in 1,000 by chance.
_SIGNIFICANT = 11.0


class Weights(NamedTuple):
    """A weight a row, positive for a good point. Each set sums to zero.

    So points move nothing on average unless their values differ, wherever they came from.
    """

    move: Array
    shape: Array
    mass: Array  # The number of points that the better half counts as; 0 if all are equal.

    @classmethod
    def of_ranks(cls, group: Group, places: Array, share: Array) -> "Weights":
        count = group.size.astype(places.dtype)
        merit = jnp.where(group.used, jnp.log((count + 1) / (2 * count * places + 1)), 0)
        merit = jnp.where(places == 0.5, 0, merit)
        better, worse = (
            half * reciprocal(half.sum())
            for half in (jnp.maximum(merit, 0), jnp.maximum(-merit, 0))
        )
        even = jnp.where(group.used, better.sum() / count, 0)
        part = _WORSE_HALF * (1 - share)
        move = better - part * worse - (1 - part) * even
        return cls(move, better - worse, reciprocal(jnp.sum(better**2)))


class Skew(NamedTuple):
    """Fading sums over points, of their values v, their ranks u and each of their features."""

    slopes: Array  # Of v and of u, times the feature.
    squares: Array  # Of v², uv and u², times its square.
    variance: Array  # The mean of v², and the variance of the calls at the centre.
    noise: Array
    groups: Array  # Since noise began to hold the run up. Earlier ones are forgotten.
    matters: Array  # Whether ranks would lead away from the least expected value.

    @classmethod
    def none(cls, features: int, dtype: np.dtype) -> "Skew":
        shapes = (2, features), (3, features), (), (), ()
        return cls(*(jnp.zeros(shape, dtype) for shape in shapes), matters=jnp.bool_(False))  # type: ignore[misc]

    def after_repeat(self, values: Array) -> "Skew":
        rate = 2 / (2 + self.groups)
        gap = jnp.minimum(jnp.abs(values[0] - values[1]), LARGEST_DIFFERENCE)
        return self._replace(noise=self.noise + rate * (gap**2 / 2 - self.noise))

    def after(self, group: Group, places: Array, features: Array, under_noise: Array) -> "Skew":
        groups = jnp.where(under_noise, self.groups + 1, 0)
        rate = 1 / (1 + groups)
        valid = group.used & is_value(group.fitness)
        v, u, kept = _centred(group.fitness, valid), _centred(places, valid), 1 - rate
        squares = matmul(jnp.stack([v * v, u * v, u * u]), features**2)
        skew = self._replace(
            groups=groups,
            slopes=kept * self.slopes + matmul(jnp.stack([v, u]), features),
            squares=kept**2 * self.squares + squares,
            variance=kept * self.variance + rate * _mean(v * v, valid),
        )
        # A cliff in f also sets values against ranks, but there the ranks are right.
        begins = (skew.noise > _NOISE_SHARE * skew.variance) & skew._significant
        # If one group holds nearly all the variance, the values may have no mean to seek.
        is_wild = kept * self.variance < _WILD_SHARE * skew.variance
        return skew._replace(matters=under_noise & ~is_wild & (self.matters | begins))

    @property
    def _significant(self) -> Array:
        """Whether the part of the values that ranks do not explain has a clear slope."""
        vv, uv, uu = self.squares
        ratio = uv.sum() * reciprocal(uu.sum())
        slopes = self.slopes[0] - ratio * self.slopes[1]
        variances = jnp.maximum(vv - 2 * ratio * uv + ratio**2 * uu, 0.01 * vv)
        # Along a steep slope, even a slight disagreement would be clear.
        clear = (slopes**2 - (ratio * self.slopes[1]) ** 2 / 4) * reciprocal(variances)
        return clear.max() > _SIGNIFICANT + 2 * math.log(len(clear))

    def move(self, group: Group) -> Array:
        """Returns weights for the mean's move that are in proportion to the values."""
        valid = group.used & is_value(group.fitness)
        # A scale of this group's own would play down the groups that hold a rare loss.
        values = _centred(group.fitness, valid) * reciprocal(jnp.sqrt(self.variance))
        values = _centred(jnp.where(valid, values, 2), group.used)
        return -values / group.size.astype(values.dtype)


def _mean(values: Array, rows: Array) -> Array:
    return jnp.sum(jnp.where(rows, values, 0)) * reciprocal(rows.sum().astype(values.dtype))


def _centred(values: Array, rows: Array) -> Array:
    centred = jnp.clip(values - _mean(values, rows), -LARGEST_DIFFERENCE, LARGEST_DIFFERENCE)
    return jnp.where(rows, centred, 0)
