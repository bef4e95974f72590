"""Takes the units out of the objectives."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.xla import take_rows
from jaxga.algorithms.fronts.crowding import bounded

# An end of the front gives up at most 100 units of the other objectives for one of its own.
_TRADE = 0.01
_FARTHEST = 1e9


class Scale(NamedTuple):
    """Maps a front's best values to 0, and those at its far ends to 1."""

    ideal: Array
    span: Array

    def __call__(self, values: Array) -> Array:
        scaled = (bounded(values) - self.ideal[None]) / self.span[None]
        return jnp.clip(scaled, -_FARTHEST, _FARTHEST)


def scale_of(values: Array, members: Array) -> tuple[Scale, Array]:
    """Returns the scale of the marked rows, and for each objective the row at that end.

    A point that is a hair better in one objective and far worse in another is not dominated, but
    would squash the rest of the front if it set the scale. So such points do not count as ends.
    """
    marked = (members & jnp.isfinite(values).all(axis=1))[:, None]
    values = bounded(values)
    ideal = jnp.where(marked.any(), jnp.where(marked, values, jnp.inf).min(axis=0), 0)
    excess = jnp.where(marked, values - ideal[None], 0)
    typical = (excess / jnp.maximum(marked.sum(), 1).astype(values.dtype)).sum(axis=0)
    typical = jnp.where(typical > 0, typical, jnp.where(ideal == 0, 1, jnp.abs(ideal)))
    rough = excess / typical[None]
    total = jnp.where(marked, rough.sum(axis=1, keepdims=True), jnp.inf)
    best_in_one = lax.argmin(rough + _TRADE * total, 0, np.int32)
    best_in_others = lax.argmin(total - (1 - _TRADE) * rough, 0, np.int32)
    span = take_rows(excess, jnp.concatenate([best_in_one, best_in_others])).max(axis=0)
    return Scale(ideal, jnp.where(span > 0, span, typical)), best_in_one
