"""Mutation rates: a number, or a function of the generation such as an optax schedule."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _checks
from jaxga._pytree import Frozen

Rate = float | Callable[[Array], Any]


class HarmonicDecay(Frozen):
    """The schedule rate / (1 + ⌊generation / every⌋).

    >>> import jaxga
    >>> float(jaxga.mutation.HarmonicDecay(0.5)(150))
    0.25
    """

    rate: Any
    every: Any

    def __init__(self, rate: float, every: float = 100) -> None:
        self.rate = _checks.number("rate", rate, 0, 1)
        self.every = _checks.number("every", every, 1)

    def __call__(self, generation: Array | int) -> Array:
        # The extra half keeps the quotient away from whole numbers, where rounding could tip it.
        periods = (jnp.asarray(generation, np.float32) + 0.5) / jnp.asarray(self.every, np.float32)
        return jnp.asarray(self.rate, np.float32) / (1 + jnp.floor(periods))


def as_rate(rate: Rate) -> Any:
    """Checks a probability, or makes a schedule into a pytree."""
    return _checks.function("rate", rate) if callable(rate) else _checks.number("rate", rate, 0, 1)


def rate_at(rate: Any, generation: Array) -> Array:
    """Returns the probability for a generation."""
    return jnp.asarray(rate(generation) if callable(rate) else rate, np.float32)
