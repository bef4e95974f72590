"""The chance of each option of each choice: a row a choice, padded with zeros."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels import random
from jaxga._kernels.xla import matmul
from jaxga.spaces import Space

# The share of samples that try another option somewhere, however sure the search is.
_TRYING = 0.2


def is_choice(space: Space) -> np.ndarray:
    return np.array(space._option_counts or [0] * space.dim) > 0


def even(space: Space) -> Array:
    """Returns equal chances."""
    counts = np.array([count for count in space._option_counts or () if count], int)[:, None]
    return jnp.asarray((np.arange(counts.max(initial=1))[None] < counts) / counts, space.dtype)


def sampled(space: Space, key: Array, chances: Array, genes: Array) -> Array:
    """Draws the choices of each row anew."""
    dice = random.uniform(key, (len(genes), len(chances), 1), space.dtype)
    options = jnp.sum(dice > jnp.cumsum(chances, axis=1)[None], axis=2)
    last = jnp.sum(even(space) > 0, axis=1) - 1
    return _with_options(space, genes, jnp.minimum(options, last[None]))


def likeliest(space: Space, chances: Array, genes: Array) -> Array:
    """Gives one point the likeliest options."""
    return _with_options(space, genes, jnp.argmax(chances, axis=1))


def taken(space: Space, genes: Array) -> Array:
    """Returns for each row a table like the chances, with 1 for the options that it has."""
    options = space.decode(genes)[:, np.flatnonzero(is_choice(space)), None]
    numbers = jnp.arange(even(space).shape[1], dtype=space.dtype)
    return (options == numbers[None, None]).astype(space.dtype)


def adapt(space: Space, chances: Array, taken: Array, weights: Array, rate: Array) -> Array:
    """Moves the chances towards the options of the better rows."""
    if not len(chances):
        return chances
    change = matmul(weights, taken.reshape(len(taken), -1)).reshape(chances.shape)
    least = even(space) * (_TRYING / len(chances))
    above = jnp.maximum(chances + rate * change - least, 0)
    return least + above * (1 - _TRYING / len(chances)) / above.sum(axis=1, keepdims=True)


def _with_options(space: Space, genes: Array, options: Array) -> Array:
    if not options.size:
        return genes
    return genes.at[..., np.flatnonzero(is_choice(space))].set(options.astype(genes.dtype))
