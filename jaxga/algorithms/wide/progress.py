"""What every run keeps of its progress, and the verdicts on it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxga._engine.ranking import is_infeasible, violation_in
from jaxga._kernels.xla import lowest, take_rows
from jaxga.algorithms.convergence import ranks_of, value_resolution
from jaxga.spaces._base import reciprocal

_LEVEL = 0.4  # The share of a batch that lies below its level.
_YOUNG = 8.0  # No run is given up in its first steps.
# A run is given up if it trails the best by more than so many steps' gains and batches' spreads.
_GAINS = 10.0
_SPREADS = 2.0
_MOST_IDLE = 12.0


class Rows(NamedTuple):
    """One searcher's part of a scored batch."""

    genes: Array
    fitness: Array
    values: Array  # Of f, at infeasible points too. NaN where there is none.
    told: Array  # False for padding, and for rows that another searcher took.
    margins: Array | None


def gap(worse: Array, better: Array) -> Array:
    """Subtracts fitness: in units of the violation if `worse` is infeasible, and else of f."""
    violation = violation_in(worse) - violation_in(better)
    return jnp.where(is_infeasible(worse), violation, worse - better)


class Ranked(NamedTuple):
    """What the order of a run's rows says."""

    ranks: Array
    told: Array  # How many rows count.
    pace: Array  # 1, or less for a batch that is partly padding.
    least: Array
    row: Array  # The row with the least fitness.
    typical: Array  # Marks the rows at or below the level.
    level: Array
    spread: Array  # From the least to the level. Infinite if too few rows tell.

    @classmethod
    def of(cls, rows: Rows) -> "Ranked":
        fitness, dtype = rows.fitness, rows.fitness.dtype
        ranks, (least, row) = ranks_of(fitness).astype(dtype), lowest(fitness)
        told = jnp.sum(rows.told, dtype=dtype)
        peers = (fitness < jnp.inf) & (is_infeasible(fitness) == is_infeasible(least))
        typical = peers & (ranks <= jnp.maximum(_LEVEL * told, 2))
        level = jnp.max(jnp.where(typical, fitness, least))
        enough = jnp.sum(typical, dtype=dtype) >= max(3, len(fitness) // 8)
        spread = jnp.where(enough, gap(level, least), jnp.inf)
        pace = jnp.minimum(told / (0.75 * len(fitness)), 1)
        return cls(ranks, told, pace, least, row, typical, level, spread)

    def weights(self, fitness: Array, chosen: Array) -> Array:
        """Returns weights that fall with the logarithm of the rank, for the `chosen` best rows."""
        weights = jnp.maximum(jnp.log((chosen + 0.5) / (self.ranks + 1)), 0)
        weights = jnp.where(fitness < jnp.inf, weights, 0)
        return weights * reciprocal(weights.sum())


class Progress(NamedTuple):
    """How a run is doing."""

    best_genes: Array
    best: Array
    level: Array  # Of the last batch, as is the spread.
    spread: Array
    lowest_level: Array
    gain: Array  # A fading mean of what a step takes off `best`.
    age: Array
    idle: Array  # The steps since the best or the level last fell by much.

    @classmethod
    def begin(cls, genes: Array, best: Array | float, dtype: DTypeLike) -> "Progress":
        zero, nothing = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
        return cls(genes, jnp.asarray(best, dtype), nothing, nothing, nothing, zero, zero, zero)

    def after(self, genes: Array, ranked: Ranked) -> "Progress":
        best, pace = jnp.minimum(ranked.least, self.best), ranked.pace
        # The first value, and the first feasible one, begin a new scale.
        anew = (self.best == jnp.inf) | (is_infeasible(self.best) != is_infeasible(best))
        gain = jnp.where(anew, 0, gap(self.best, best))
        much = jnp.where(ranked.spread < jnp.inf, 0.01 * ranked.spread, 0)
        moved = (gain > much) | (gap(self.lowest_level, ranked.level) > much)
        telling = ranked.spread < jnp.inf
        return Progress(
            best_genes=jnp.where(best < self.best, take_rows(genes, ranked.row), self.best_genes),
            best=best,
            level=jnp.where(telling, ranked.level, self.level),
            spread=ranked.spread,
            lowest_level=jnp.where(
                telling & moved, jnp.minimum(ranked.level, self.lowest_level), self.lowest_level
            ),
            gain=jnp.where(anew, 0, self.gain + 0.25 * pace * (gain - self.gain)),
            age=jnp.where(anew, jnp.minimum(self.age + pace, 1), self.age + pace),
            idle=jnp.where(moved & (telling | (gain > 0)), 0, self.idle + pace),
        )

    @property
    def flat(self) -> Array:
        """Whether the better part of the last batch had one value, as far as precision tells."""
        size = jnp.where(is_infeasible(self.level), violation_in(self.level), self.level)
        return (self.spread < jnp.inf) & (self.spread <= value_resolution(size))

    def hopeless(self, best: Array, patience: float) -> Array:
        """Says whether the run has stalled, found no value, or is too slow to catch up."""
        reach = patience * _GAINS * self.gain + _SPREADS * self.spread
        trails = (self.age > patience * _YOUNG) & (gap(self.best, best) > reach)
        blank = (self.age >= 1) & (self.best == jnp.inf)
        return trails | blank | (self.idle > patience * _MOST_IDLE)
