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
# With many variables, wide steps make the mean wander, so the second mark holds.
_SWAMPED = 0.6, 0.9
# The weight of the latest repeat in `Run.noise`.
_NOISE_RATE = 0.25
# What is left of one change of rank after some 45 repeats without any.
_TRACE_OF_NOISE = 1e-7
# A step that noise does not hold up takes this share off `Run.delay`, but at most so many steps.
# Without that limit, the chance lulls in the noise would keep the averages from growing.
_RECOVERY, _MOST_RECOVERED = 0.12, 2.0
# The averages span about this share of the delay.
_AVERAGED = 0.25
# The delays at which the size changes half as fast, generations begin to grow, and widening fades.
_SLOWING = 16.0
_GROWING = 40.0
_FADING = 200.0
# The shape slows down less than the size, as a power of it. With many variables its samples tell
# less, so the power is the second.
_SHAPE_POWERS = 0.33, 0.75
_MANY_VARIABLES = 16
# A change of rank among the samples counts so much, beside one at the centre's own place.
_IN_THE_MIDST = 0.5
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
            generation=jnp.asarray(generation).astype(space.dtype),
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
        return (self.noise > _NOISY) | self.skew.matters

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
        between = jnp.sqrt(4 / 3 * squares / group.size.astype(squares.dtype))
        change = jnp.minimum(jnp.abs(one - other), 0.5)
        if len(self.centre) > _MANY_VARIABLES:
            # The centre then beats every sample, however noisy. So it is also put in their midst.
            one, other = group.places(values - values.mean() + summary.level)
            change = jnp.maximum(change, _IN_THE_MIDST * jnp.abs(one - other))
        changes = jnp.stack([change, between])
        run = self._replace(
            rank_changes=self.rank_changes + _NOISE_RATE * (changes - self.rank_changes),
            skew=self.skew.after_repeat(values),
        )
        return choose(jnp.all(is_value(values)), run, self)

    def after_group(
        self, space: Space, group: Group, summary: Summary, steps: Array, shared: bool
    ) -> "Run":
        """Learns from a group that counts as so many steps."""
        flat = ~(summary.median - summary.lowest > value_resolution(summary.lowest))
        # If most calls tie, as when a policy seldom fails, two calls at a point rarely differ.
        rarely_differs = flat & (self.rank_changes[0] > _TRACE_OF_NOISE)
        recovered = jnp.minimum(_RECOVERY * self.delay, _MOST_RECOVERED)
        run = self._replace(
            delay=self.delay + steps * jnp.where(self.noisy | rarely_differs, 1, -recovered)
        )
        count, rate = group.size.astype(space.dtype), run.averaging_rate(steps)
        generation = run.generation * (1 + run.delay / _GROWING) ** 0.25
        slowed = 1 / (1 + run.delay / _SLOWING)
        power = _SHAPE_POWERS[space.dim > _MANY_VARIABLES]
        pace = normal.Pace(jnp.minimum(count / generation, 1), slowed**power, slowed)

        z = normal.draws_behind(space, run.gaussian, group.genes)
        taken = choices.taken(space, group.genes)
        # The axes behind z turn as the shape is learnt, so sums over a long time use the genes'.
        along = normal.times(normal.directions(run.gaussian.factor), z)
        features = jnp.concatenate([along, (taken - run.chances[None]).reshape(len(z), -1)], axis=1)
        skew = run.skew.after(group, summary.places, features, run.delay > _SLOWING / 2)
        weights = Weights.of_ranks(group, summary.places, pace.share)
        weights = weights._replace(move=jnp.where(skew.matters, skew.move(group), weights.move))

        moved, collapsed = normal.adapt(space, run.gaussian, z, weights, pace)
        moved = run._widened(moved, steps, rarely_differs)
        choice_rate = _CHOICE_RATE * pace.share * jnp.sqrt(slowed / max(len(run.chances), 1))
        chances = choices.adapt(space, run.chances, taken, weights.move, choice_rate)
        way = space.nearest(moved.mean, run.average_mean) - run.average_mean
        average_mean = normal.wrapped(space, run.average_mean + rate * way)
        average_chances = run.average_chances + rate * (chances - run.average_chances)

        # Under a shared key, one group's median says nothing about another's.
        gains = ~flat if shared else summary.median < run.lowest_median
        return run._replace(
            gaussian=moved,
            chances=chances,
            skew=skew,
            collapsed=collapsed,
            average_mean=average_mean,
            average_chances=average_chances,
            centre=choices.likeliest(space, average_chances, walls.fold(space, average_mean)),
            lowest_median=jnp.minimum(run.lowest_median, summary.median),
            stalled=jnp.where(gains | (run.delay >= 1), 0, run.stalled + pace.share),
        )

    def _widened(self, state: Gaussian, steps: Array, ties: Array) -> Gaussian:
        """Lengthens steps that noise swamps, though never beyond those that the run began with.

        This fades, since a long run can see a weaker signal, and wide samples blur the optimum.
        """
        growth = jnp.exp(steps * _WIDENING / (1 + (self.delay / _FADING) ** 2))
        growth = jnp.clip(self.first_deviation / gaussian.deviations(state.factor), 1, growth)
        growth = jnp.where(
            ties | (self.noise > _SWAMPED[len(self.centre) > _MANY_VARIABLES]), growth, 1
        )
        return state._replace(factor=normal.scaled(state.factor, growth))

    def centre_on_walls(self, space: Space) -> Array:
        """Returns the centre, moved onto each wall that the mean keeps bouncing off."""
        genes, (lower, upper) = self.centre, space.gene_bounds
        reach = _AT_WALL * gaussian.deviations(self.gaussian.factor) * walls.gene_range(space)
        reach = jnp.where(
            jnp.logical_or(space.glued, (self.delay < _SLOWING) | ~normal.moving(space)), 0, reach
        )
        genes = jnp.where(genes - lower < reach, lower, genes)
        return jnp.where(upper - genes < reach, upper, genes)
