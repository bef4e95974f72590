"""One run: a distribution that slows down as noise shows, and the average of its centres."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga._kernels import random
from jaxga._kernels.packing import choose
from jaxga.algorithms.convergence import value_resolution
from jaxga.algorithms.es import gaussian, walls
from jaxga.algorithms.es.gaussian import Gaussian
from jaxga.algorithms.mixed import choices as options
from jaxga.algorithms.noisy import choices, normal
from jaxga.algorithms.noisy.group import Group, Summary, is_value
from jaxga.algorithms.noisy.weights import Skew, Weights
from jaxga.spaces import Space
from jaxga.spaces._base import reciprocal

# `Run.noise` above which a run averages and slows down, and above which it widens again.
_NOISY = 0.35
_SWAMPED = 0.55
# The weight of the latest repeat in `Run.noise`.
_NOISE_RATE = 0.25
# A step that noise does not hold up takes this share off `Run.delay`, but at most so many steps.
# Without that limit, the chance lulls in the noise would keep the averages from growing.
_RECOVERY, _MOST_RECOVERED = 0.12, 3.0
# The averages span about this share of the delay.
_AVERAGED = 0.35
# The delays at which the size changes half as fast, generations begin to grow, and widening fades.
_SLOWING = 12.0
_GROWING = 16.0
_FADING = 200.0
# The growth of the deviations in a step that noise swamps.
_WIDENING = 0.08
# A centre this many deviations from a wall is what an optimum on the wall gives.
_AT_WALL = 0.5
# How fast the chances of options are learnt.
_CHOICE_RATE = 0.4


class Run(NamedTuple):
    """Time is counted in steps, each of one batch of the default size."""

    gaussian: Gaussian
    chances: Array
    average_mean: Array
    average_chances: Array
    centre: Array  # The genes that those averages stand for.
    first_deviation: Array
    generation: Array  # The points in a generation while noise does not show.
    rank_changes: Array  # Fading means: between two calls at one point, and between two points.
    delay: Array  # For how long noise has held the run up.
    skew: Skew
    lowest_median: Array
    collapsed: Array
    stalled: Array  # Generations since that fell, not counting those under noise.

    @classmethod
    def begin(
        cls, space: Space, centre: Array, deviation: Array, diagonal: bool, generation: Array | int
    ) -> "Run":
        first = normal.begin(space, centre, deviation, diagonal)
        chances, zero = options.uniform(space), jnp.zeros((), space.dtype)
        return cls(
            gaussian=first,
            chances=chances,
            average_mean=first.mean,
            average_chances=choices.taken(space, centre[None])[0],
            centre=centre,
            first_deviation=gaussian.deviations(first.factor),
            generation=zero + generation,
            rank_changes=jnp.array([0, 1 / 3], space.dtype),
            delay=zero,
            skew=Skew.none(space.dim + chances.size, space.dtype),
            lowest_median=zero + jnp.inf,
            collapsed=jnp.bool_(False),
            stalled=zero,
        )

    @property
    def noise(self) -> Array:
        """Is 0 if a second call at a point keeps its rank, and about 1 if ranks are all noise."""
        return self.rank_changes[0] * reciprocal(self.rank_changes[1])

    @property
    def noisy(self) -> Array:
        return self.noise > _NOISY

    def averaging_rate(self, steps: Array | float) -> Array:
        return steps / (steps + _AVERAGED * self.delay)

    @property
    def comparing_rate(self) -> Array:
        """How fast comparisons of the centre fade. Even without noise, a verdict takes several."""
        return jnp.minimum(self.averaging_rate(1.5), 0.2)

    def moved_to(self, space: Space, genes: Array) -> "Run":
        mean = walls.unfold(space, genes)
        return self._replace(
            gaussian=self.gaussian._replace(mean=mean),
            average_mean=mean,
            average_chances=choices.taken(space, genes[None])[0],
            centre=genes,
        )

    def sample(self, space: Space, key: Array, count: int) -> tuple[Array, Array]:
        """Returns new points, before and after the walls have folded them."""
        normal_key, choice_key = random.split(key)
        values = normal.sample(space, normal_key, self.gaussian, count)
        values = options.sample(space, choice_key, self.chances, values)
        return values, jnp.where(choices.is_choice(space)[None], values, walls.fold(space, values))

    def after_repeat(self, group: Group, summary: Summary, values: Array) -> "Run":
        """Takes in two values at one point, on the scale of this group's."""
        one, other = group.places(values)
        # Ties make all ranks closer, so the change is set against that between two points.
        squares = jnp.sum(jnp.where(group.used, summary.places - 0.5, 0) ** 2)
        between = jnp.sqrt(4 / 3 * squares / group.count.astype(squares.dtype))
        changes = jnp.stack([jnp.minimum(jnp.abs(one - other), 0.5), between])
        run = self._replace(
            rank_changes=self.rank_changes + _NOISE_RATE * (changes - self.rank_changes),
            skew=self.skew.after_repeat(values, self.averaging_rate(2.0)),
        )
        return choose(jnp.all(is_value(values)), run, self)

    def after_group(
        self, space: Space, group: Group, summary: Summary, steps: Array, shared: bool
    ) -> "Run":
        """Learns from a group that counts as so many steps."""
        recovered = jnp.minimum(_RECOVERY * self.delay, _MOST_RECOVERED)
        run = self._replace(delay=self.delay + steps * jnp.where(self.noisy, 1, -recovered))
        count, rate = group.count.astype(space.dtype), run.averaging_rate(steps)
        generation = run.generation * (1 + run.delay / _GROWING) ** 0.25
        slowed = 1 / (1 + run.delay / _SLOWING)
        pace = normal.Pace(jnp.minimum(count / generation, 1), slowed**0.25, slowed)

        z = normal.draws_behind(space, run.gaussian, group.genes)
        taken = choices.taken(space, group.genes)
        features = jnp.concatenate([z, (taken - run.chances[None]).reshape(len(z), -1)], axis=1)
        skew = run.skew.after(group, summary.places, features, rate, run.delay > _SLOWING)
        weights = Weights.of_ranks(group, summary.places, pace.share)
        weights = choose(skew.matters, skew.weights(group, weights.mass), weights)

        moved, collapsed = normal.adapt(space, run.gaussian, z, weights, pace)
        moved = run._widened(moved, steps)
        choice_rate = _CHOICE_RATE * pace.share * jnp.sqrt(slowed / max(len(run.chances), 1))
        chances = choices.adapt(space, run.chances, taken, weights.move, choice_rate)
        way = space.nearest(moved.mean, run.average_mean) - run.average_mean

        flat = ~(summary.median - summary.lowest > value_resolution(summary.lowest))
        # Under a shared key, one group's median says nothing about another's.
        gains = ~flat if shared else summary.median < run.lowest_median
        return run._replace(
            gaussian=moved,
            chances=chances,
            skew=skew,
            collapsed=collapsed,
            average_mean=normal.wrapped(space, run.average_mean + rate * way),
            average_chances=run.average_chances + rate * (chances - run.average_chances),
            lowest_median=jnp.minimum(run.lowest_median, summary.median),
            stalled=jnp.where(gains | (run.delay >= 1), 0, run.stalled + pace.share),
        )._centred(space)

    def _widened(self, state: Gaussian, steps: Array) -> Gaussian:
        """Lengthens steps that noise swamps, though never beyond those that the run began with.

        This fades, since a long run can see a weaker signal, and wide samples blur the optimum.
        """
        growth = jnp.exp(steps * _WIDENING / (1 + (self.delay / _FADING) ** 2))
        growth = jnp.clip(self.first_deviation / gaussian.deviations(state.factor), 1, growth)
        growth = jnp.where(self.noise > _SWAMPED, growth, 1)
        return state._replace(factor=normal.scaled(state.factor, growth))

    def _centred(self, space: Space) -> "Run":
        genes, (lower, upper) = walls.fold(space, self.average_mean), space.gene_bounds
        reach = _AT_WALL * gaussian.deviations(self.gaussian.factor) * walls.gene_range(space)
        reach = jnp.where(jnp.logical_or(space.glued, self.delay < _SLOWING), 0, reach)
        genes = jnp.where(genes - lower < reach, lower, genes)
        genes = jnp.where(upper - genes < reach, upper, genes)
        return self._replace(centre=choices.likeliest(space, self.average_chances, genes))
