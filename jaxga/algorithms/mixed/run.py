"""One run of `Mixed`, from a wide distribution to a point that no single change improves."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._engine.ranking import is_capped
from jaxga._kernels.xla import when
from jaxga.algorithms.convergence import ranks_of
from jaxga.algorithms.mixed import choices, gaussian
from jaxga.algorithms.mixed.gaussian import Gaussian
from jaxga.algorithms.surrogate import points
from jaxga.algorithms.surrogate.observations import Observations, choose
from jaxga.algorithms.surrogate.refining import Refining
from jaxga.spaces import Space

_RECENT = 64  # The points that a run keeps, besides one batch.
_GROWTH = 1.3  # Of a generation from one run to the next, up to `_RECENT` points.
# Lengths in shares of a range: a first deviation, one that is narrow, and a jump to another basin.
_WIDE, _NARROW, _FAR = 0.22, 0.02, 0.02
# While a run is wide, an integer's deviation is at least this many steps, and each choice keeps
# this chance for the options other than its favourite.
_INTEGER_FLOOR, _OPTION_MARGIN = 0.25, 0.08
_OPTION_RATE = 0.25
# The shares of jumps among the proposals, while jumps are being tried and at other times.
_MANY_JUMPS, _FEW_JUMPS = 0.7, 0.08
_MOST_REWARDED_JUMPS = 4


class Run(NamedTuple):
    """A run is *wide* while it learns a distribution, and then *narrow* around its best point."""

    gaussian: Gaussian
    chances: Array  # Of the options.
    best: Observations  # One point. Samples take their orders from it.
    recent: Observations  # Newest first, without the jumps that failed.
    fresh: Array  # How many of those the distribution has yet to learn from.
    generation: Array  # How many it waits for.
    refining: Refining
    narrow: Array
    jumps_won: Array  # Since it became narrow.
    jumping: Array  # The calls for which jumps are still to be tried.
    level: Array  # The best fitness when it last improved by enough to matter, and the calls since.
    idle: Array

    @classmethod
    def begin(
        cls, space: Space, key: Array, blank: Observations, centre: Array, near: Array, runs: Array
    ) -> "Run":
        """Starts at random or else `near` a centre, after so many runs. `blank` is one batch."""
        zero, batch = jnp.zeros((), np.int32), len(blank.told)
        drawn = points.canonical(space, space.sample(key, 1))[0]
        middle = (space.lower + space.upper) / 2
        drawn = jnp.where(points.is_number(space), middle + 0.4 * (drawn - middle), drawn)
        centre = jnp.where(near, centre, drawn)
        lean = near.astype(space.dtype) / 2
        first = 4 + int(3 * math.log(space.dim))
        generation = jnp.minimum(max(first, 8) * _GROWTH ** runs.astype(np.float32), _RECENT)
        return cls(
            gaussian=Gaussian.around(space, centre, _WIDE * (1 - lean)),
            chances=(1 - lean) * choices.uniform(space) + lean * _certain(space, centre),
            best=blank.take(0)._replace(points=centre),
            recent=blank.take(np.zeros(_RECENT + batch, np.int32)),
            fresh=zero,
            generation=jnp.maximum(generation.astype(np.int32), batch // 2),
            refining=Refining.first(space),
            narrow=jnp.zeros((), bool),
            jumps_won=zero,
            jumping=zero,
            level=blank.fitness[0],
            idle=zero,
        )

    @property
    def known(self) -> Observations:
        """The best point and the recent ones."""
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), self.best, self.recent)

    def jump_share(self, space: Space) -> Array:
        """Returns the share of proposals that should be jumps. Only jumps change an order."""
        share = jnp.where(self.jumping > 0, _MANY_JUMPS, _FEW_JUMPS).astype(space.dtype)
        share = jnp.maximum(share, sum(stop - start for start, stop in space._orders) / space.dim)
        return jnp.where(self.best.fitness < jnp.inf, share, 0)

    def has_ended(self, space: Space) -> Array:
        stalled = self.idle > self.generation * (6 + 2 * space.dim // 5)
        return stalled & (self.jumping <= 0) & (self.narrow | (self.best.fitness == jnp.inf))

    def after(self, space: Space, batch: Observations, jumps: Array, record: Array) -> "Run":
        """Learns from a batch, whose `jumps` are marked. `record` is the best of earlier runs."""
        old, winner, calls = self.best, batch.take(batch.leader), batch.told.sum(dtype=np.int32)
        better = winner.fitness < old.fitness
        # Taking a tie lets the best point cross a plateau.
        best = choose(winner.told & (winner.fitness <= old.fitness), winner, old)
        step = jnp.argmin(jnp.abs(batch.points - self.refining.point[None]).max(axis=1))
        step = step.astype(np.int32)
        refining = self.refining.after_result(space, old, batch.take(step))
        stepped = (step == batch.leader) & self.refining.awaited & ~refining.awaited
        refining = choose(step == batch.leader, refining, refining.after_result(space, old, winner))

        # A gain matters if ten such would catch up with the record.
        least = jnp.maximum(1e-11 * jnp.abs(best.fitness), (best.fitness - record) / 10)
        gained = jnp.where(is_capped(best.fitness), better, self.level - best.fitness > least)
        run = self._replace(
            best=best,
            refining=refining,
            level=jnp.where(gained, best.fitness, self.level),
            idle=jnp.where(gained, 0, self.idle + calls),
            jumping=jnp.maximum(self.jumping - calls, 0),
        )._with_recent(batch, batch.told & (~jumps | (batch.fitness < old.fitness)))
        run = when(run.fresh >= run.generation, lambda run: run._adapted(space), run)

        gaps = jnp.abs(points.gaps(space, best.points, old.points))
        switched = jnp.any((gaps > 0) & ~points.is_real(space))
        moved = jumps[batch.leader] | jnp.any((gaps > 0) & ~points.is_number(space))
        jumped, narrows = self.narrow & better & moved, ~self.narrow & run._has_narrowed(space)
        # After another option or integer, the reals have a new optimum to find.
        widening = jnp.where(jumped, gaps / 20 + switched.astype(gaps.dtype) * _NARROW / 2, 0)
        recentres = narrows | jumped | (self.narrow & better & stepped)
        run = when(recentres, lambda run: run._centred(space, widening), run)

        won = jumped & gained & (switched | (gaps.max() > _FAR))
        jumps_won = jnp.minimum(self.jumps_won + won.astype(np.int32), _MOST_REWARDED_JUMPS)
        patience = jnp.maximum(_calls_for_jumps(space, jumps_won), 2 * len(jumps))
        return run._replace(
            fresh=jnp.where(narrows | jumped, 0, run.fresh),
            narrow=self.narrow | narrows,
            jumps_won=jumps_won,
            jumping=jnp.where(narrows | won, patience, run.jumping),
        )

    def _with_recent(self, batch: Observations, kept: Array) -> "Run":
        size = len(self.recent.told)
        rows = jnp.argsort(jnp.concatenate([~kept, jnp.zeros(size, bool)]))[:size]
        recent = jax.tree.map(lambda *parts: jnp.concatenate(parts)[rows], batch, self.recent)
        fresh = jnp.minimum(self.fresh + kept.sum(dtype=np.int32), size)
        return self._replace(recent=recent, fresh=fresh)

    def _adapted(self, space: Space) -> "Run":
        """Moves the distribution towards the better half of the fresh points."""
        samples = self.recent.points
        fresh = self.fresh > np.arange(len(samples), dtype=np.int32)
        ranks = ranks_of(jnp.where(fresh, self.recent.fitness, jnp.inf)).astype(space.dtype)
        weights = jnp.log((self.fresh.astype(space.dtype) + 1) / (2 * ranks + 2))
        halves = jnp.maximum(weights, 0), jnp.where(fresh, jnp.minimum(weights, 0), 0)
        raised, lowered = (half / half.sum() for half in halves)
        floor = jnp.where(self.narrow, gaussian.STILL, _INTEGER_FLOOR).astype(space.dtype)
        wanted = choices.frequencies(space, samples, raised)
        chances = choices.moved_towards(space, self.chances, wanted, _OPTION_RATE, _OPTION_MARGIN)
        return self._replace(
            gaussian=gaussian.adapted(space, self.gaussian, samples, raised, lowered, floor),
            chances=jnp.where(self.narrow, self.chances, chances),
            fresh=jnp.zeros_like(self.fresh),
        )

    def _has_narrowed(self, space: Space) -> Array:
        """Says whether the distribution has made up its mind, or has stopped finding better."""
        spacings = gaussian.spacings(space, self.gaussian.mean)
        limits = jnp.maximum(_NARROW, 1.4 * _INTEGER_FLOOR * spacings)
        small = jnp.log(jnp.maximum(self.gaussian.deviations / limits, 0.3)).sum() <= 0
        sure = jnp.sum(self.chances.max(axis=1) - 0.75) >= 0
        stalled = self.idle > self.generation * (4 + 2 * space.dim // 5)
        return ((small & sure) | stalled) & (self.best.fitness < jnp.inf)

    def _centred(self, space: Space, widening: Array) -> "Run":
        return self._replace(
            gaussian=gaussian.centred(space, self.gaussian, self.best.points, widening),
            chances=_certain(space, self.best.points),
        )


def _certain(space: Space, point: Array) -> Array:
    """Returns the chances under which every sample has this point's options."""
    return choices.frequencies(space, point[None], jnp.ones(1, space.dtype))


def _calls_for_jumps(space: Space, won: Array) -> Array:
    """Enough to try most single changes. Where jumps have paid before, numbers get more tries."""
    orders = sum(2 * (stop - start) ** 2 for start, stop in space._orders)
    fixed = min(orders + 4 * int(points.option_counts(space).sum()), 2**30)
    return fixed + 21 * int(points.is_number(space).sum()) * (1 + won)
