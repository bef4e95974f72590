"""The queue of real points behind a batch of blended candidates.

A candidate with k genes inside the strip is a weighted sum of f over corners, where each of those
genes is at its lower or its upper bound. All the corners of a batch form one queue, which is worked
off in chunks of a fixed size: `corners`, call f, `absorb`, until `finished`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._engine.ranking import DEFAULT_RANKING, Ranked, nan_last
from jaxga._engine.records import Score
from jaxga._kernels.segments import add_by_owner, search_sorted
from jaxga._kernels.xla import take_rows
from jaxga._pytree import Frozen

_LONGEST = np.uint32(2**31 - 1)


class Corners(NamedTuple):
    """One chunk of the queue. Entries that are not `real` pad it, and repeat the last real one."""

    points: Array
    owners: Array
    weights: Array
    real: Array


class CornerQueue(Frozen, static=("simplex",)):
    """The corners of a batch, and the sums of those that have been evaluated."""

    simplex: bool
    points: Array  # The corner of each candidate with every strip gene at the upper bound.
    lower: Array
    share: Array  # The weight of the lower bound, for each gene.
    order: Array  # Numbers the strip genes of each candidate; −1 elsewhere.
    ends: Array  # Where each candidate's corners end in the queue.
    stop: Array
    done: Array
    blend: Array
    best_x: Array
    best_fitness: Array
    best: Score

    @classmethod
    def plan(
        cls, points: Array, lower: Array, share: Array, simplex: bool, budget: Array | None
    ) -> "CornerQueue":
        """Counts the corners: 2^k for a multilinear blend, k + 1 for a simplex."""
        in_strip = (share > 0) & (share < 1)
        k = jnp.sum(in_strip, axis=1, dtype=np.uint32)
        if simplex:
            by_share = jnp.argsort(jnp.where(in_strip, -share, 0), axis=1)
            order, counts = jnp.argsort(by_share, axis=1).astype(np.int32), k + 1
        else:
            order = jnp.cumsum(in_strip, axis=1, dtype=np.int32) - 1
            counts = jnp.minimum(np.uint32(1) << jnp.minimum(k, 31), _LONGEST)
        # These sums stop at the largest integer. A candidate that reaches it is never finished.
        ends = _saturating_cumsum(counts)
        stop = jnp.minimum(ends[-1], _LONGEST - 1)
        if budget is not None:
            stop = jnp.minimum(stop, jnp.clip(budget, 0, int(_LONGEST)).astype(np.uint32))
        return cls(
            simplex=simplex,
            points=points,
            lower=lower,
            share=share,
            order=jnp.where(in_strip, order, -1),
            ends=ends,
            stop=stop,
            done=jnp.zeros((), np.uint32),
            blend=jnp.zeros(len(points), points.dtype),
            best_x=points[0],
            best_fitness=jnp.full((), jnp.inf, points.dtype),
            best=Score(jnp.zeros((), points.dtype)),
        )

    @property
    def finished(self) -> Array:
        """Whether every corner that the budget allows has been evaluated."""
        return self.done >= self.stop

    def corners(self) -> Corners:
        """Returns the next chunk, which is as long as the batch."""
        wanted = self.done + lax.iota(np.uint32, len(self.points))
        position = jnp.minimum(wanted, self.stop - 1)
        owners = search_sorted(self.ends, position, side="right")
        start = jnp.where(owners > 0, take_rows(self.ends, jnp.maximum(owners - 1, 0)), 0)
        number = (position - start).astype(np.int32)[:, None]
        order, share = take_rows(self.order, owners), take_rows(self.share, owners)
        in_strip = order >= 0
        if self.simplex:
            low = in_strip & (order < number)
            least_low = jnp.min(jnp.where(low, share, 1), axis=1)
            weights = least_low - jnp.max(jnp.where(in_strip & ~low, share, 0), axis=1)
        else:
            low = in_strip & ((number >> jnp.clip(order, 0, 31)) & 1 == 1)
            weights = jnp.prod(jnp.where(low, share, jnp.where(in_strip, 1 - share, 1)), axis=1)
        points = jnp.where(low, self.lower[None], take_rows(self.points, owners))
        return Corners(points, owners, weights, wanted < self.stop)

    def absorb(self, chunk: Corners, score: Score) -> "CornerQueue":
        """Adds the scores of a chunk's points."""
        known = chunk.real if score.known is None else chunk.real & score.known
        seen = DEFAULT_RANKING.rank(chunk.points, score._replace(known=known))
        terms = jnp.where(chunk.real & (chunk.weights > 0), chunk.weights * seen.fitness, 0)
        better = (seen.best_fitness < self.best_fitness) | (self.done == 0)
        best_x, best_fitness, best = jax.tree.map(
            lambda new, old: jnp.where(better, new, old),
            (seen.best_x, seen.best_fitness, seen.best),
            (self.best_x, self.best_fitness, self.best),
        )
        return self.replace(
            done=jnp.minimum(self.done + len(terms), self.stop),
            blend=add_by_owner(self.blend, chunk.owners, terms),
            best_x=best_x,
            best_fitness=best_fitness,
            best=best,
        )

    def ranked(self) -> Ranked:
        """Returns the blends. A candidate that the budget cut short ranks last."""
        fitness = jnp.where(self.ends <= self.done, nan_last(self.blend), jnp.inf)
        calls = self.done.astype(np.int32)
        return Ranked(fitness, self.best_x, self.best_fitness, self.best, calls, Score(fitness))


def _saturating_cumsum(counts: Array) -> Array:
    """Sums exactly up to the longest queue, and stays there. A float sum spots the wrap-around."""
    exact, rough = jnp.cumsum(counts, dtype=np.uint32), jnp.cumsum(counts.astype(np.float32))
    return jnp.where(rough < 3e9, jnp.minimum(exact, _LONGEST), _LONGEST)
