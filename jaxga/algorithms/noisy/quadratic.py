"""The least point of a quadratic fitted to the latest calls.

Where f is nearly quadratic, this finds its optimum far more closely than a run's centre does: it
uses wide samples without their blur, and a wall does not bias it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from jaxga._kernels.packing import choose
from jaxga._kernels.xla import in_turn_on_cpu, matmul, put_rows, when
from jaxga.algorithms.es import gaussian, walls
from jaxga.algorithms.noisy import choices, normal
from jaxga.algorithms.noisy.group import Summary, is_value, next_rows
from jaxga.algorithms.noisy.probes import RIVAL, Comparison, Probes
from jaxga.algorithms.noisy.run import Run
from jaxga.spaces import Space
from jaxga.spaces._base import reciprocal

# A fit costs the fourth power of the number of variables.
MOST_VARIABLES = 16
CAPACITY = 4096
# A call at this many times a usual sample's distance has half the weight.
_REACH = 4.0
# So has one whose residual is this many times the usual one, unless rare values matter.
_WILD = 2.5
# The longest step along an axis of the quadratic, in deviations of the samples.
_LONGEST_STEP = 8.0
# The delay of a run, in steps, from which there is a fit.
_LEAST_DELAY = 4.0
# It is renewed whenever the calls have grown by this share.
_REFITTING = 0.15
# Near the centre, its point is trusted unless it trails by so many standard errors. Farther away
# it can do more harm, so this falls with the squared distance, until the point has to lead.
_REFUTING, _DOUBT, _PROVING = 1.5, 10.0, -0.5
# The comparisons of the two span about the last fifth of all the calls.
_COMPARING = 5.0
# An offer comes nearer to the centre each time it is infeasible, and otherwise goes farther.
_RETREAT, _ADVANCE = 0.75, 1.15
_REWEIGHTINGS = 3
_WALL_PASSES = 3


class Calls(NamedTuple):
    """A ring of the latest points that had a value. An unused row has the value +inf."""

    genes: Array
    values: Array
    next_row: Array

    @classmethod
    def none(cls, space: Space, batch: int) -> "Calls":
        size = max(CAPACITY, batch)
        genes = jnp.zeros((size, space.dim), space.dtype)
        return cls(genes, jnp.full(size, jnp.inf, space.dtype), jnp.zeros((), np.int32))

    def joined(self, genes: Array, values: Array, chosen: Array) -> "Calls":
        size = len(self.values)
        rows = jnp.where(chosen, next_rows(self.next_row, chosen) % size, size)
        next_row = (self.next_row + chosen.sum(dtype=np.int32)) % size
        return Calls(
            put_rows(self.genes, rows, genes), put_rows(self.values, rows, values), next_row
        )


class Model(NamedTuple):
    """The calls, and the least point of the quadratics fitted to them around the leading run."""

    calls: Calls
    point: Array  # NaN while there is none.
    distance: Array  # Its mean square from the centre, in deviations.
    share: Array  # How much of the way there seems to be feasible.
    comparison: Comparison  # Of the run's centre with the point that far along.
    total: Array  # Calls so far, and those that will have been made at the next fit.
    next_fit: Array

    @classmethod
    def begin(cls, space: Space, batch: int) -> "Model":
        zero, nowhere = jnp.zeros((), space.dtype), jnp.full(space.dim, jnp.nan, space.dtype)
        return cls(
            Calls.none(space, batch),
            nowhere,
            zero,
            zero + 1,
            Comparison.none(space.dtype),
            zero,
            zero,
        )

    @property
    def exists(self) -> Array:
        return ~jnp.isnan(self.point[0])

    def trusted(self, skewed: Array) -> Array:
        """Whether there is a point, and calls there have not shown it worse than the centre."""
        allowed = jnp.maximum(_REFUTING - _DOUBT * self.share**2 * self.distance, _PROVING)
        return self.exists & (self.comparison.lead(skewed) < jnp.where(skewed, _REFUTING, allowed))

    def offer(self, space: Space, centre: Array) -> Array:
        """Returns its point, or if that is infeasible, about the last feasible one on the way."""
        way = jnp.where(choices.is_choice(space), 0, space.nearest(centre, self.point) - self.point)
        return walls.confine(space, self.point + (1 - self.share) * way)

    def joined(self, space: Space, genes: Array, fitness: Array, told: Array) -> "Model":
        calls = self.calls.joined(space.snap(genes), fitness, told & is_value(fitness))
        return self._replace(calls=calls, total=self.total + told.sum().astype(space.dtype))

    def after_probes(self, probes: Probes, count: Array) -> "Model":
        """Takes in a round in which its point met the centre, in a group of `count` points."""
        rate = jnp.minimum(_COMPARING * count.astype(self.total.dtype) / self.total, 0.2)
        fitness = probes.fitness[RIVAL]
        nearer = self._replace(share=jnp.maximum(_RETREAT * self.share, 0.01))
        farther = self._replace(
            share=jnp.minimum(_ADVANCE * self.share, 1),
            comparison=self.comparison.after(probes, rate),
        )
        return choose(jnp.isnan(fitness), self, choose(is_value(fitness), farther, nearer))

    def dropped_if(self, condition: Array) -> "Model":
        return self._replace(
            point=jnp.where(condition, jnp.nan, self.point),
            comparison=choose(condition, Comparison.none(self.point.dtype), self.comparison),
        )

    def after_group(
        self, space: Space, leads: Array, run: Run, usual: Summary, delayed_calls: Array
    ) -> "Model":
        """Fits again from time to time, if this run `leads` and noise holds it up."""
        # Without noise the centre soon passes any fit.
        useful = run.delay >= jnp.where(self.exists, 1, _LEAST_DELAY)
        due = leads & (self.total >= self.next_fit)
        interval = jnp.minimum(_REFITTING * self.total, len(self.calls.values) / 2)

        def refitted(last: tuple[Array, Array]) -> tuple[Array, Array]:
            old, factor = last[0], run.gaussian.factor
            new = least_point(space, self.calls, run, usual)
            # Calls that have left the ring still count, through the mean of earlier points.
            rate = interval / (interval + jnp.maximum(delayed_calls - CAPACITY, 0) / 2)
            mean = walls.confine(space, old + rate * (space.nearest(new, old) - old))
            usable = (rate < 1) & ~jnp.isnan(old + new) & ~choices.is_choice(space)
            point = jnp.where(usable, mean, new)
            # A centre never quite reaches a wall, so a point on that wall is not far from it.
            centres = jnp.stack([run.centre, run.centre_on_walls(space)])
            z = normal.times(normal.inverse(factor), normal.offsets(space, centres, point))
            return point, jnp.mean(z * z, axis=1).min()

        point, distance = when(useful & due, refitted, (self.point, self.distance))
        return self._replace(
            point=jnp.where(leads & ~useful, jnp.nan, point),
            distance=distance,
            # Once the interval is constant, the count stays put and so stays exact.
            total=jnp.where(due, interval / _REFITTING, self.total),
            next_fit=jnp.where(due, interval / _REFITTING + interval, self.next_fit),
        )


def least_point(space: Space, calls: Calls, run: Run, usual: Summary) -> Array:
    """Returns the least point in the box that has the run's choices, or NaN if there is no fit.

    `usual` describes the values of the run's samples.
    """
    centre, factor = run.centre, run.gaussian.factor
    z = normal.times(normal.inverse(factor), normal.offsets(space, calls.genes, centre))
    distance = jnp.mean(z * z, axis=1)
    other = choices.is_choice(space)[None] & (calls.genes != centre[None])
    near = (calls.values < jnp.inf) & (distance < (2 * _REACH) ** 2) & ~jnp.any(other, axis=1)
    values = jnp.clip((calls.values - usual.level) / usual.spread, -1e6, 1e6)
    weights = jnp.where(near, 1 / (1 + (distance / _REACH**2) ** 3), 0)
    z, values = jnp.where(near[:, None], z, 0), jnp.where(near, values, 0)
    wild = jnp.where(run.skew.matters, jnp.inf, _WILD).astype(z.dtype)
    slope, curvature = in_turn_on_cpu(_fit, z, values, weights, wild)

    unit = jnp.where(normal.moving(space), gaussian.deviations(factor) * walls.gene_range(space), 0)
    room = [
        jnp.where(jnp.logical_or(space.glued, unit == 0), side * jnp.inf, (wall - centre) / unit)
        for side, wall in zip((-1, 1), space.gene_bounds, strict=True)
    ]
    step = in_turn_on_cpu(_boxed_step, slope, curvature, normal.directions(factor), *room)
    # On a wall, the sum of the centre and the step might miss it by a rounding error.
    point = jnp.where(step <= room[0], space.gene_bounds[0], centre + step * unit)
    point = jnp.where(step >= room[1], space.gene_bounds[1], point)
    return jnp.where(jnp.all(jnp.isfinite(step)), walls.confine(space, point), jnp.nan)


def _fit(z: Array, values: Array, weights: Array, wild: Array) -> tuple[Array, Array]:
    """Returns the slope and the curvature at 0, by least squares that play down wild values."""
    dim = z.shape[1]
    rows, columns = np.triu_indices(dim)
    terms = jnp.concatenate([jnp.ones_like(z[:, :1]), z, z[:, rows] * z[:, columns]], axis=1)
    close = 1 / (1 + (jnp.mean(z * z, axis=1) / 2) ** 3)

    def refit(turn: int, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, residuals, scale = last
        trust = weights / (1 + (residuals / (wild * scale)) ** 2)
        weighted = terms * trust[:, None]
        gram = matmul(weighted.T, terms)
        gram += jnp.diag(1e-6 * jnp.diag(gram) + 1e-4)
        fitted = cho_solve(cho_factor(gram), matmul(values, weighted))
        residuals = values - matmul(terms, fitted)
        scale = 1.45 * jnp.sum(trust * close * jnp.abs(residuals)) / jnp.sum(trust * close)
        return fitted, residuals, jnp.maximum(scale, 1e-3)

    first = jnp.zeros_like(terms[0]), values, jnp.ones_like(values[0])
    fitted = lax.fori_loop(0, _REWEIGHTINGS, refit, first)[0]
    fitted = jnp.where(weights.sum() >= 3 * terms.shape[1], fitted, jnp.nan)
    half = jnp.zeros((dim, dim), z.dtype).at[rows, columns].set(fitted[dim + 1 :])
    return fitted[1 : dim + 1], half + half.T


def _boxed_step(
    slope: Array, curvature: Array, directions: Array, lower: Array, upper: Array
) -> Array:
    """Returns Newton's step as `directions @ z`, holding each gene that leaves at its limit."""
    bends, axes = jnp.linalg.eigh(jnp.nan_to_num(curvature))
    slopes, axes = matmul(slope, axes), matmul(directions, axes)
    least = jnp.maximum(jnp.abs(slopes) / _LONGEST_STEP, 0.05 * jnp.abs(bends).mean())
    flexible = axes * reciprocal(jnp.maximum(bends, least))[None]
    free, coupling = -matmul(flexible, slopes), matmul(flexible, axes.T)

    def hold(_: int, step: Array) -> Array:
        held, limits = (step <= lower) | (step >= upper), jnp.clip(step, lower, upper)
        system = jnp.where(
            held[:, None] & held[None], coupling, jnp.eye(len(step), dtype=step.dtype)
        )
        forces = cho_solve(cho_factor(system), jnp.where(held, limits - free, 0))
        return jnp.where(held, limits, free + matmul(coupling, forces))

    return lax.fori_loop(0, _WALL_PASSES, hold, free)
