"""How `ES` and `OpenES` start: where their mean is, and how far their first steps reach."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _checks
from jaxga._kernels.xla import lowest, take_rows
from jaxga.spaces import Space

# From `x0`, a search of more variables than this is taken to refine it, as in training a network.
_MOST_EXPLORED = 50
# The first deviation of a normal distribution that refines x0, in units of `weight_scale`.
REFINING_SIGMA = 0.25


def checked_sigma(sigma: Any) -> Any:
    """Returns a standard deviation that is one positive number."""
    sigma = _checks.number("sigma", sigma)
    if not _checks.is_traced(sigma) and sigma <= 0:
        raise ValueError(f"sigma must be positive, got {sigma}: it is a standard deviation")
    return sigma


def refines(space: Space) -> bool:
    """Says whether a search from `x0` should by default stay near it, however wide the box is."""
    return space.dim > _MOST_EXPLORED


def weight_scale(space: Space, x0: Array) -> Array:
    """The unit of a refining search's steps, for each variable.

    It is 1 / ∛n, which followed the best steps for networks of 100 to 50,000 weights. It grows
    with x0's entries if they are larger than weights are, and shrinks with a box narrower than 1.
    """
    size = jnp.maximum(jnp.mean(jnp.abs(x0)), 1)
    scale = jnp.minimum(size, space.width) / space.dim ** (1 / 3)
    # On a grid, much smaller steps would all round back to x0.
    return scale if space.grid is None else jnp.maximum(scale, space.grid.step)


class Opening(NamedTuple):
    """Follows the rows of `x0`, which replace the first candidates. The best becomes the mean."""

    waiting: Array  # The rows that are not scored yet.
    best: Array  # The lowest value of those that are; -inf if there is only one to choose.

    @classmethod
    def of(cls, rows: int, dtype: np.dtype) -> "Opening":
        best = jnp.inf if rows > 1 else -jnp.inf
        return cls(jnp.asarray(rows, np.int32), jnp.full((), best, dtype))

    @property
    def choosing(self) -> Array:
        """Whether the mean is still to be chosen among several rows, so that nothing is learnt."""
        return (self.waiting > 0) & (self.best > -jnp.inf)

    def given(self, size: int) -> Array:
        """Marks the candidates of this batch that are rows of `x0`, and so were not sampled."""
        return lax.iota(np.int32, size) < self.waiting

    def after(self, genes: Array, fitness: Array) -> tuple["Opening", Array, Array]:
        """Returns the next state, whether this batch had the best row so far, and that row."""
        least, row = lowest(jnp.where(self.given(len(fitness)), fitness, jnp.inf))
        waiting = jnp.maximum(self.waiting - len(fitness), 0)
        return (
            Opening(waiting, jnp.minimum(least, self.best)),
            least < self.best,
            take_rows(genes, row),
        )
