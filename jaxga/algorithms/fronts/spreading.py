"""Picks points so that they lie evenly along a front."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.xla import lesser, put_row, short_sum

_PICKED = -np.inf


def spread_rows(scaled: Array, tiers: Array, ends: Array, count: int, worse: float = 1) -> Array:
    """Picks `count` rows in turn: each is in the lowest tier left, and farthest from those before.

    So the first k picks are well spread, for every k (Gonzalez, 1985).

    Args:
        scaled: The values, a row a point, on a scale of about 1.
        tiers: Numbers that are equal, or at least 1 apart.
        ends: Rows that go first, if their tier is 0.
        count: At most the number of rows.
        worse: The weight of a squared difference in which the row is the worse of two. Below 1,
            it favours the rows that have come nearest to the true front.
    """
    columns, index = scaled.T, lax.iota(np.int32, len(scaled))
    is_end = (index[None] == ends[:, None]).any(axis=0) & (tiers == 0)
    merits = jnp.where(is_end, 1, -jnp.minimum(tiers, np.finfo(tiers.dtype).max / 2))

    def pick(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        merits, gaps = carry
        row = lax.argmax(merits + gaps / (2 + 2 * gaps), 0, np.int32)
        lead = lax.dynamic_slice_in_dim(columns, row, 1, axis=1) - columns
        gaps = lesser(short_sum(lead * jnp.where(lead > 0, lead, worse * lead)), gaps)
        return (put_row(merits, row, jnp.asarray(_PICKED, merits.dtype)), gaps), row

    return lax.scan(pick, (merits, jnp.full_like(tiers, 100)), length=count)[1]
