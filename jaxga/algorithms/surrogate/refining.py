"""Decides when the quadratic model proposes a point, and how far it is trusted."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels import random
from jaxga.algorithms.surrogate import points, quadratic
from jaxga.algorithms.surrogate.observations import Observations
from jaxga.spaces import Space

_FIRST_RADIUS, _WIDEST_RADIUS = 0.2, 0.5
# Below the first radius, steps leave the integers alone. Below the second, they only add digits.
_SMALL_RADIUS, _TINY_RADIUS = 0.03, 0.003
_MOST_MISSES = 8
# A step whose result has not come after so many proposals is given up.
_LONGEST_WAIT = 48
# The best point is calm once it has not moved by `_FAR` for this many proposals.
_CALM, _FAR = 12, 0.02


class Refining(NamedTuple):
    """A trust region around the best point, in shares of each range."""

    radius: Array
    misses: Array  # Grows with steps that gain nothing, and so does the wait for the next.
    waited: Array  # Proposals since the last step.
    unmoved: Array  # Proposals since the best point last moved far.
    turn: Array  # Counts steps, from 0 to 2 and round again.
    point: Array  # The last step, to know its result by.
    awaited: Array
    local: Array  # Which of the two models to use. They change places after each miss.

    @classmethod
    def first(cls, space: Space) -> "Refining":
        zero, radius = jnp.zeros((), np.int32), jnp.full((), _FIRST_RADIUS, space.dtype)
        no = jnp.zeros((), bool)
        return cls(radius, zero, zero, zero, zero, jnp.asarray(space.lower), no, no)

    @property
    def is_calm(self) -> Array:
        return self.unmoved >= _CALM

    def is_due(self, space: Space, seen: Observations) -> Array:
        """Says whether to step now. On a plateau, where the best value is tied, it never is."""
        best = seen.take(seen.leader)
        tied = (seen.fitness == best.fitness) & jnp.any(seen.points != best.points[None], axis=1)
        enough = jnp.sum(seen.fitness < jnp.inf) > min(2 * space.dim + 2, len(tied) - 8)
        # What a step gains is lost when an option or an integer changes, so it can wait longer.
        early = _has_discrete(space) & (self.radius < _TINY_RADIUS) & ~self.is_calm
        wait = jnp.maximum(self.misses - 4, 0) ** 2 + 4 * early.astype(np.int32)
        wait += jnp.where(_has_discrete(space), self.misses, 0)
        wait = jnp.where(self.awaited, _LONGEST_WAIT, wait)
        return enough & ~tied.any() & (self.waited >= wait)

    def step(self, space: Space, key: Array, seen: Observations) -> Array:
        """Returns the model's minimum. After misses it is shaken, to show the model more."""
        bold = _has_discrete(space) & (self.radius < _SMALL_RADIUS) & (self.turn == 2)
        genes = quadratic.minimum(space, seen, self.radius, self.local, bold)
        shake = random.normal(key, (space.dim,), space.dtype) * self.radius * 0.03 * space.width
        genes += jnp.where(points.is_real(space) & (self.misses > 2), shake, 0)
        point, best = points.canonical(space, space.repair(genes[None]))[0], seen.take(seen.leader)
        # A step of a few last bits may round to an x that f has had, so it is not made.
        length = jnp.abs(points.gaps(space, point, best.points)).max()
        return jnp.where(length > 2 * jnp.finfo(space.dtype).eps, point, best.points)

    def after_proposal(self, due: Array, taken: Array, point: Array) -> "Refining":
        """A step that was due but not taken, as it led to no new point, is a miss."""
        return self._replace(
            misses=jnp.minimum(self.misses + (due & ~taken).astype(np.int32), _MOST_MISSES),
            waited=jnp.where(due, 0, jnp.minimum(self.waited + 1, _LONGEST_WAIT)),
            unmoved=jnp.where(self.unmoved < 2**30, self.unmoved + 1, _CALM),
            turn=(self.turn + due.astype(np.int32)) % 3,
            point=jnp.where(taken, point, self.point),
            awaited=jnp.where(due, taken, self.awaited),
        )

    def after_result(self, space: Space, best: Observations, new: Observations) -> "Refining":
        """Learns from one point, which is compared with the best before it."""
        eps = float(jnp.finfo(space.dtype).eps)
        off = jnp.abs(points.gaps(space, new.points, self.point)).max()
        answered = new.told & self.awaited & (off <= 64 * eps)
        length = jnp.linalg.norm(points.gaps(space, new.points, best.points))
        own, better = answered & (length < 4 * self.radius), new.fitness < best.fitness
        grown = jnp.maximum(jnp.where(own, self.radius / 2, self.radius), 2 * length)
        shrunk = jnp.clip(length, 0.6 * self.radius, self.radius)
        shrunk = jnp.where(self.misses < 2, 0.7 * shrunk, 0.4 * shrunk)
        # Neither a failed call nor a tie says that a shorter step would do better.
        worse = own & (new.fitness > best.fitness) & (new.fitness < jnp.inf)
        radius = jnp.where(better, grown, jnp.where(worse, shrunk, self.radius))
        misses = self.misses + own.astype(np.int32)
        misses = jnp.where(better, jnp.where(own, 0, jnp.minimum(self.misses, 3)), misses)
        return self._replace(
            radius=jnp.clip(radius, 4 * eps, _WIDEST_RADIUS),
            misses=jnp.minimum(misses, _MOST_MISSES),
            unmoved=jnp.where(better & (length > _FAR), 0, self.unmoved),
            awaited=self.awaited & ~answered,
            local=self.local ^ worse,
        )


def _has_discrete(space: Space) -> Array:
    return jnp.any(points.is_free(space) & ~points.is_real(space))
