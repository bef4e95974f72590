"""The Type I and Type II mutations of Yoon, Kim, Moraglio and Moon.

From "A theoretical and empirical study on unbiased boundary-extended crossover for real-valued
representation". A rate is the chance for each gene: a number, or a schedule.
"""

from typing import Any

from jax import Array

from jaxga._kernels import random
from jaxga.mutation._base import Context, Mutation
from jaxga.mutation._schedule import HarmonicDecay, Rate, as_rate, rate_at

_TYPE_I_RATE = HarmonicDecay(0.5)
_TYPE_II_RATE = HarmonicDecay(0.1)


def _sparse_noise(key: Array, genes: Array, rate: Any, context: Context) -> Array:
    return random.sparse_normal(key, genes.shape, rate_at(rate, context.generation), genes.dtype)


class TypeI(Mutation):
    """Adds normal noise whose standard deviation is the parents' gap, so it fades as they meet.

    >>> import jaxga, optax
    >>> fading = jaxga.mutation.TypeI(optax.linear_schedule(0.5, 0.0, 200))
    >>> algo = jaxga.CHC(jaxga.spaces.Quotient([0, 0], [1, 1]), mutation=fading)
    """

    rate: Any

    def __init__(self, rate: Rate = _TYPE_I_RATE) -> None:
        self.rate = as_rate(rate)

    def __call__(self, key: Array, genes: Array, context: Context) -> Array:
        return genes + context.parent_gap * _sparse_noise(key, genes, self.rate, context)


class TypeII(Mutation):
    """Adds normal noise whose standard deviation is half the box's width.

    >>> import jaxga
    >>> rare = jaxga.mutation.TypeII(0.05)
    >>> algo = jaxga.CHC(jaxga.spaces.Quotient([0, 0], [1, 1]), mutation=rare)
    """

    rate: Any

    def __init__(self, rate: Rate = _TYPE_II_RATE) -> None:
        self.rate = as_rate(rate)

    def __call__(self, key: Array, genes: Array, context: Context) -> Array:
        return genes + context.width / 2 * _sparse_noise(key, genes, self.rate, context)
