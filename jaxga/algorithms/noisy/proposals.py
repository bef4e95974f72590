"""Recalls where recent samples lay before the walls folded them back into the box."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.xla import take_rows
from jaxga.algorithms.es import walls
from jaxga.spaces import Space

# So many rows are kept, and may come back in any order. A larger batch must keep its order.
_RECALLED = 128
_MOST_NUMBERS = 2**14


class Proposals(NamedTuple):
    """The latest samples, newest first. One that is not among them is taken not to have bounced."""

    unfolded: Array
    checksums: Array  # Of their genes.

    @classmethod
    def none(cls, space: Space, batch: int) -> "Proposals":
        rows = max(batch, min(_RECALLED, _MOST_NUMBERS // space.dim))
        nowhere = jnp.full((rows, space.dim), jnp.inf, space.dtype)
        return cls(jnp.zeros_like(nowhere), _checksums(nowhere))

    def after(self, unfolded: Array, genes: Array) -> "Proposals":
        new = unfolded, _checksums(genes)
        return Proposals(
            *(jnp.concatenate([a, b])[: len(b)] for a, b in zip(new, self, strict=True))
        )

    def is_last(self, genes: Array) -> Array:
        """Says whether these rows are the last batch, in its order."""
        return jnp.all(_checksums(genes) == self.checksums[: len(genes)])

    def behind(self, space: Space, genes: Array) -> Array:
        """Returns for each row the values that fold into it."""
        sums, unfolded = _checksums(genes), self.unfolded
        if len(genes) > _RECALLED:
            found = sums == self.checksums
        else:
            matches = sums[:, None] == self.checksums[None]
            found, unfolded = (
                matches.any(axis=1),
                take_rows(unfolded, lax.argmax(matches, 1, np.int32)),
            )
        return jnp.where(found[:, None], unfolded, walls.unfold(space, genes))


def _checksums(genes: Array) -> Array:
    """Adds up the bits of each row, each word with an odd factor of its own."""
    words = lax.bitcast_convert_type(genes, np.uint32).reshape(len(genes), -1)
    factors = 2 * lax.iota(np.uint32, words.shape[1]) + 1
    return jnp.sum(words * factors[None], axis=1, dtype=np.uint32)
