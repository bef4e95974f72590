"""Notices that a run of `ES` has stopped improving though it has not converged.

That is what noise in f does. Left alone, the steps then shrink until the ranks are all noise, and
no further budget helps.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Window(NamedTuple):
    """A stretch of batches, whose lowest median value should beat that of the stretch before."""

    step: Array  # Its batches so far.
    lowest: Array
    to_beat: Array

    @classmethod
    def first(cls, dtype: np.dtype) -> "Window":
        nothing = jnp.full((), jnp.inf, dtype)
        return cls(jnp.zeros((), np.int32), nothing, nothing)

    def after(self, median: Array, length: Array) -> tuple["Window", Array]:
        """Takes in a batch. Returns the next state, and whether a window ended with no progress."""
        lowest, closes = jnp.minimum(self.lowest, median), self.step + 1 >= length
        stalled = closes & (lowest > self.to_beat)
        # The cure for a stall raises the values at first, so the next window has nothing to beat.
        to_beat = jnp.where(stalled, jnp.inf, lowest)
        window = Window(
            step=jnp.where(closes, 0, self.step + 1),
            lowest=jnp.where(closes, jnp.inf, lowest),
            to_beat=jnp.where(closes, to_beat, self.to_beat),
        )
        return window, stalled
