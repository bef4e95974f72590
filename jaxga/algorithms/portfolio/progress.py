"""When one run should end, and when enough runs agree for the whole search to end.

Every test compares values of f, or differences between them, so none depends on its units.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.convergence import value_resolution

# The search has settled once so many runs, of so many kinds, have converged to the best value.
_AGREEING_RUNS = 5
_AGREEING_KINDS = 2
# A converged run's value is trusted to within this many times its last change.
_DOUBT = 10
# A run is closing in while its spread is below this share of a fading mean of its earlier ones.
_CLOSING_IN, _FADING = 0.8, 0.25
# A run is overtaken once its spread has shrunk to this share since it last held the best point.
_OVERTAKEN = 0.01


class Lows(NamedTuple):
    """The lowest value of some batches, and the lowest of their lower quartiles."""

    best: Any
    level: Any

    @classmethod
    def empty(cls, dtype: np.dtype) -> "Lows":
        return cls(dtype.type(np.inf), dtype.type(np.inf))

    def merge(self, other: "Lows") -> "Lows":
        return Lows(jnp.minimum(self.best, other.best), jnp.minimum(self.level, other.level))


class Outcome(NamedTuple):
    """Whether a run has converged, its best value, and how much that value was still changing."""

    converged: Array
    value: Array
    change: Array


class Run(NamedTuple):
    """What the windows of one run have shown."""

    seen: Lows
    last: Lows
    stalls: Any  # Windows in a row without progress.
    leading_spread: Any  # The spread when this run last found the best point of all; else 0.
    usual_spread: Any  # +inf before the first window.

    @classmethod
    def begin(cls, dtype: np.dtype) -> "Run":
        empty = Lows.empty(dtype)
        return cls(empty, empty, np.int32(0), dtype.type(0), empty.best)

    def spread(self, window: Lows) -> Array:
        """How far values have ranged, from the previous window to this one."""
        return jnp.maximum(self.last.level, window.level) - window.best

    def after(self, window: Lows, leads: Array) -> "Run":
        progress = (window.best < self.seen.best) | (window.level < self.seen.level)
        stalls = jnp.where(progress, 0, self.stalls + 1)
        own, usual = window.level - window.best, self.usual_spread
        usual = jnp.where(usual < jnp.inf, usual + _FADING * (own - usual), 2 * own)
        leading = jnp.where(leads, own, self.leading_spread)
        return Run(self.seen.merge(window), window, stalls, leading, usual)

    @property
    def closing_in(self) -> Array:
        """Whether the values draw together so steadily that the run will soon end by itself."""
        return self.last.level - self.last.best < _CLOSING_IN * self.usual_spread

    @property
    def overtaken(self) -> Array:
        """Whether the run found the best point's basin, but another kind has reached its bottom."""
        return self.last.level - self.last.best < _OVERTAKEN * self.leading_spread


class Agreement(NamedTuple):
    """The lowest value that a run has converged to, and how many runs of each kind did."""

    value: Any
    tolerance: Any
    votes: Any

    @classmethod
    def empty(cls, kinds: int, dtype: Any) -> "Agreement":
        return cls(np.full((), np.inf, dtype), np.zeros((), dtype), np.zeros(kinds, np.int32))

    def after(self, outcome: Outcome, vote: Array) -> "Agreement":
        """Hears from a run. `vote` marks its kind, or nothing if the run was not independent."""
        converged, value, change = outcome
        own = _DOUBT * (change + value_resolution(value))
        tolerance = jnp.maximum(own, self.tolerance)
        heard = converged & jnp.isfinite(own)
        better = heard & (value < self.value - tolerance)
        agrees = heard & (value <= self.value + tolerance)
        return Agreement(
            value=jnp.where(agrees, jnp.minimum(value, self.value), self.value),
            tolerance=jnp.where(better, own, self.tolerance),
            votes=jnp.where(better, 0, self.votes) + (agrees & vote).astype(np.int32),
        )

    def confirms(self, best: Array) -> Array:
        """Says whether enough runs, of different kinds, have converged to `best`."""
        runs, kinds = self.votes.sum(axis=-1), (self.votes > 0).sum(axis=-1)
        enough = (runs >= _AGREEING_RUNS) & (kinds >= _AGREEING_KINDS)
        return enough & self.holds(best)

    def holds(self, best: Array) -> Array:
        """Says whether the agreed value is still the best."""
        return best >= self.value - self.tolerance
