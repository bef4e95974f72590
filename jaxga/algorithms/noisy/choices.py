"""What a noisy search needs of the chances of options, beside `mixed.choices`."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels.xla import matmul
from jaxga.algorithms.mixed.choices import uniform
from jaxga.spaces import Space

# The share of samples that try another option somewhere, however sure the search is.
_TRYING = 0.2


def is_choice(space: Space) -> np.ndarray:
    return np.array(space._option_counts or [0] * space.dim) > 0


def likeliest(space: Space, chances: Array, genes: Array) -> Array:
    """Gives one point the likeliest options."""
    if not len(chances):
        return genes
    options = jnp.argmax(chances, axis=1).astype(genes.dtype)
    return genes.at[np.flatnonzero(is_choice(space))].set(options)


def taken(space: Space, genes: Array) -> Array:
    """Returns for each row a table like the chances, with 1 for the options that it has."""
    options = space.decode(genes)[:, np.flatnonzero(is_choice(space)), None]
    numbers = jnp.arange(uniform(space).shape[1], dtype=space.dtype)
    return (options == numbers[None, None]).astype(space.dtype)


def adapt(space: Space, chances: Array, taken: Array, weights: Array, rate: Array) -> Array:
    """Moves the chances towards the options of the better rows."""
    if not len(chances):
        return chances
    change = matmul(weights, taken.reshape(len(taken), -1)).reshape(chances.shape)
    least = uniform(space) * (_TRYING / len(chances))
    above = jnp.maximum(chances + rate * change - least, 0)
    return least + above * (1 - _TRYING / len(chances)) / above.sum(axis=1, keepdims=True)
