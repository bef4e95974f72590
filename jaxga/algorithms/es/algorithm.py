"""`ES`: one adapting normal distribution, which starts again whenever it has converged."""

import math
from functools import partial
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _checks
from jaxga._pytree import Frozen
from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.convergence import ranks_of, value_resolution
from jaxga.algorithms.es import gaussian, walls
from jaxga.algorithms.es.gaussian import Draw, Gaussian
from jaxga.algorithms.es.opening import (
    REFINING_SIGMA,
    Opening,
    checked_sigma,
    refines,
    weight_scale,
)
from jaxga.algorithms.es.rates import MOST_DOUBLINGS
from jaxga.algorithms.es.stalling import Window
from jaxga.spaces import Space

# covariance="auto" is "full" up to this many variables.
_MOST_COUPLED = 200
# The default deviation, in box widths.
_EXPLORING_SIGMA = 0.2
# A run has converged once the better half of this many batches in a row had equal values.
_FLAT_BATCHES = 10
# A smaller generation cannot tell how long its steps should be, so it spans several batches.
_SMALLEST_GENERATION = 6

T = TypeVar("T")


class ESSearch(Frozen):
    """The distribution of the run in progress, and what is kept of earlier runs."""

    gaussian: Gaussian
    draw: Draw
    fitness: Array  # Of the last batch.
    opening: Opening | None  # None without x0.
    doublings: Array  # A generation has 2**doublings batches.
    window: Window
    pace: Array  # Scales how fast the shape is learnt. It halves each time this run stalls.
    flat: Array  # Batches in a row whose better half had equal values.
    level: Array  # The median value of the last batch.
    kept_mean: Array  # The last mean of the best finished run, and its level.
    kept_level: Array


class ES(Algorithm, static=("batch", "diagonal")):
    """An evolution strategy that learns a normal distribution's size and shape, like CMA-ES.

    It samples x = mean + A z for standard normal z, and moves the mean and A towards the better
    half of each batch. This is Beyer and Sendhoff's matrix adaptation ("Simplify your covariance
    matrix adaptation evolution strategy", 2017), which decomposes no matrix. Samples fold smoothly
    back at a wall, whatever the space's repair rule, and wrap around where the space is glued.

    The search starts at `x0`, at the best of its rows, or else at a random point. Once it has
    converged it starts again at a random point, with generations twice as large. `state.mean` is
    the centre of the best run so far: read that, and not the best point, when f is noisy.

    Noise stalls a run without letting it converge. Each time that happens, the run doubles its
    generations and its steps, and learns the shape more slowly, so that `state.mean` improves
    further. A generation grows by spanning more batches, up to 64: `batch_size` never changes.

    Args:
        space: Where to search.
        batch_size: The points in every ask, at least 2. The default is 8 + 2⌊3 ln n⌋ for n
            variables, and at least 12.
        sigma: The first standard deviation, in the units of x. The default is a fifth of each
            variable's width. From an `x0` of more than 50 variables, such as a network's weights,
            it is 0.25 / ∛n, times the mean size of x0's entries if that exceeds 1.
        covariance: "full" learns how the variables interact, at O(n²) time a point and O(n²)
            memory. "diagonal" learns a scale for each, at O(n), from pairs of samples z and −z.
            "auto" is "full" up to 200 variables.

    >>> import jax, jaxga
    >>> algo = jaxga.ES(jaxga.spaces.Bounded([-5] * 8, [5] * 8))
    >>> result = jaxga.run(algo, jaxga.problems.rosenbrock, jax.random.key(0), max_evals=20_000)
    >>> bool(result.fun < 1e-6)
    True
    """

    batch: int
    diagonal: bool
    sigma: Any

    def __init__(
        self,
        space: Space,
        *,
        batch_size: int | None = None,
        sigma: float | Array | None = None,
        covariance: Literal["auto", "full", "diagonal"] = "auto",
    ) -> None:
        super().__init__(space)
        if batch_size is None:
            batch_size = max(12, 8 + 2 * int(3 * math.log(space.dim)))
        self.batch = _checks.count("batch_size", batch_size, 2)
        form = _checks.choice("covariance", covariance, ("auto", "full", "diagonal"))
        self.diagonal = space.dim > _MOST_COUPLED if form == "auto" else form == "diagonal"
        self.sigma = None if sigma is None else checked_sigma(sigma)

    @property
    def batch_size(self) -> int:
        return self.batch

    def start(self, key: Array) -> ESSearch:
        return self._first_search(self._anywhere(key), None)

    def start_at(self, key: Array, points: Array) -> ESSearch:
        space, x0 = self.space, points[0]
        deviation = self._deviation
        if self.sigma is None and refines(space):
            deviation = REFINING_SIGMA * weight_scale(space, x0)
        first = gaussian.begin(space, x0, deviation, self.diagonal)
        return self._first_search(first, Opening.of(len(points), space.dtype))

    def mean_genes(self, search: ESSearch) -> Array:
        earlier = search.kept_level < search.level
        return walls.fold(self.space, jnp.where(earlier, search.kept_mean, search.gaussian.mean))

    def propose(self, key: Array, search: ESSearch) -> tuple[Array, ESSearch]:
        genes, draw = gaussian.sample(self.space, key, search.gaussian, self.batch)
        return genes, search.replace(draw=draw)

    def update(self, key: Array, search: ESSearch, genes: Array, fitness: Array) -> ESSearch:
        ranks = ranks_of(fitness)
        opening, old, window = search.opening, search.gaussian, search.window
        level = jnp.max(jnp.where(ranks <= self.batch // 2, fitness, -jnp.inf))
        lowest = fitness.min()
        flat = (level == lowest) | (level - lowest <= value_resolution(lowest))
        if opening is not None:
            ranks = jnp.where(opening.given(self.batch), self.batch, ranks)
        new = gaussian.adapt(
            self.space, old, search.draw, ranks, search.doublings, window.step, search.pace
        )
        if opening is not None:
            choosing, (opening, better, winner) = opening.choosing, opening.after(genes, fitness)
            centre = jnp.where(better, walls.unfold(self.space, winner), old.mean)
            new, flat = _choose(choosing, old._replace(mean=centre), new), flat & ~choosing
        flats = jnp.where(flat, search.flat + 1, 0)
        window, stalled = window.after(level, self._window_generations << search.doublings)
        new = new._replace(factor=jnp.where(stalled, gaussian.widened(old), new.factor))

        ended = (flats >= _FLAT_BATCHES) | gaussian.collapsed(self.space, old)
        keep = ended & (level <= search.kept_level)
        slower = jnp.maximum(search.pace / 2, 2.0**-MOST_DOUBLINGS)
        doublings = search.doublings + (ended | stalled).astype(np.int32)
        return search.replace(
            gaussian=_choose(ended, self._anywhere(key), new),
            fitness=fitness,
            opening=opening,
            doublings=jnp.minimum(doublings, MOST_DOUBLINGS),
            window=_choose(ended, Window.first(level.dtype), window),
            pace=jnp.where(ended, 1, jnp.where(stalled, slower, search.pace)),
            flat=jnp.where(ended, 0, flats),
            level=jnp.where(ended, jnp.inf, level),
            kept_mean=jnp.where(keep, new.mean, search.kept_mean),
            kept_level=jnp.where(keep, level, search.kept_level),
        )

    @property
    def _window_generations(self) -> int:
        """The generations in which a run should show progress. More variables need longer."""
        return 20 + 10 * self.space.dim // self.batch

    @property
    def _deviation(self) -> Array:
        if self.sigma is None:
            return _EXPLORING_SIGMA * self.space.width
        return jnp.asarray(self.sigma, self.space.dtype)

    def _anywhere(self, key: Array) -> Gaussian:
        centre = self.space.sample(key, 1)[0]
        return gaussian.begin(self.space, centre, self._deviation, self.diagonal)

    def _first_search(self, first: Gaussian, opening: Opening | None) -> ESSearch:
        zero, nothing = jnp.zeros((), np.int32), jnp.full((), jnp.inf, self.space.dtype)
        return ESSearch(
            gaussian=first,
            draw=gaussian.blank_draw(self.space, self.batch, self.diagonal),
            fitness=jnp.full(self.batch, nothing),
            opening=opening,
            doublings=zero + max(0, math.ceil(math.log2(_SMALLEST_GENERATION / self.batch))),
            window=Window.first(self.space.dtype),
            pace=jnp.ones((), self.space.dtype),
            flat=zero,
            level=nothing,
            kept_mean=first.mean,
            kept_level=nothing,
        )


def _choose(condition: Array, one: T, other: T) -> T:
    return jax.tree.map(partial(jnp.where, condition), one, other)
