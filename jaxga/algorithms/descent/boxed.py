"""BFGS inside a box, on differences or on exact gradients."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._engine.records import Score
from jaxga._kernels.packing import choose
from jaxga._kernels.xla import take_rows
from jaxga.algorithms.convergence import value_resolution
from jaxga.algorithms.descent.base import (
    DONE,
    LINE,
    LONGEST_TRIAL,
    RESUME,
    SLOPE,
    Descent,
    DescentState,
    Walk,
    parabola_ratio,
)
from jaxga.algorithms.descent.metric import bfgs_shear
from jaxga.spaces._base import reciprocal

# The first axes are far too long on purpose: BFGS shortens an axis in one step, but takes many to
# lengthen it.
_FIRST_AXES = 55.0
# After a failed line the slope is measured with care: on both sides, and over a longer distance.
# That also shows the curvature along each axis. If the next line fails too, the descent is done.
_MOST_FAILURES = 2
_WIDEST_CAREFUL = 0.01
_MOST_TRIALS = 10
# A trial is accepted at once if the parabola's lowest point is within this factor of it.
_CLOSE_ENOUGH = 1.5
# The next trial is within these factors of the last, unless two parabolas agree on the minimum.
_SHRINK, _EXTEND = 0.1, 4.0
# A wall within this share of a trial is just ahead. The trial aims a little past it, to be sure.
_JUST_AHEAD, _PAST_WALL = 0.01, 1.001


class Notes(NamedTuple):
    """What the descent has measured. Slopes and moves are in terms of the metric's axes."""

    slopes: Array  # At the origin.
    direction: Array  # The quasi-Newton step from there, in the units of x.
    spacings: Array  # How far along its axis each point of the batch lies.
    readings: Array  # Spacing and fitness of the n points on one side, then of the n on the other.


class BoxedDescent(Descent):
    """A descent that knows no constraints but the bounds, along which it slides."""

    def _blank_notes(self) -> Notes:
        dim, dtype = self.space.dim, self.space.dtype
        zeros = jnp.zeros(dim, dtype)
        return Notes(zeros, zeros, jnp.zeros(self.batch, dtype), jnp.zeros((2 * dim, 2), dtype))

    def _differences(self, walk: Walk) -> Array:
        return jnp.where(walk.failures > 0, 2, 1).astype(np.int32) * self.space.dim

    @property
    def _multiples(self) -> np.ndarray:
        """The lengths of a batch of trials, as multiples of the first: most are shorter."""
        longer = (self.batch - 1) // 3
        down, up = (np.linspace(0, 1, count + 1)[1:] for count in (self.batch - 1 - longer, longer))
        powers = np.concatenate([[0], -down * (3 + 11 * down**2), up * (1 + 3 * up)])
        return (2**powers).astype(self.space.dtype)

    def propose(self, state: DescentState, samples: Array) -> tuple[Array, DescentState]:
        walk, dim = state.walk, self.space.dim
        number = walk.cursor + lax.iota(np.int32, self.batch)
        axes = state.metric.rows(lax.rem(number, np.int32(dim)))
        spacings = self._spacings(state, axes, second=number >= dim)
        probes = state.point[None] + spacings[:, None] * axes * self._widths[None]
        lengths = walk.length * self._multiples
        trials = state.origin[None] + lengths[:, None] * state.notes.direction[None]
        on_line = walk.phase == LINE
        own, used = jnp.where(on_line, trials, probes), on_line | (number < 2 * dim)
        genes = self._batch_of(state, own, used, samples)
        return genes, state.replace(notes=state.notes._replace(spacings=spacings))

    def _spacings(self, state: DescentState, axes: Array, second: Array) -> Array:
        """Returns how far to go along each axis for a difference, without leaving the box."""
        walk, eps = state.walk, float(jnp.finfo(self.space.dtype).eps)
        per_width, (lower, upper) = reciprocal(self._widths), self._walls
        above, below = (
            jnp.where(per_width > 0, gap * per_width, jnp.inf)[None]
            for gap in (upper - state.point, state.point - lower)
        )
        size = jnp.abs(axes)
        reach = jnp.max(size, axis=1)
        ahead, behind = (
            jnp.min(jnp.where(size > 0, jnp.where(axes > 0, one, other) / size, jnp.inf), axis=1)
            for one, other in ((above, below), (below, above))
        )
        # The curvature along an axis is about 1, so this balances rounding in f against bias.
        balanced = 3 * jnp.sqrt(eps * jnp.abs(walk.value) * reciprocal(walk.unit))
        known, careful = walk.unit > 0, walk.failures > 0
        plain = jnp.where(known, jnp.minimum(balanced, eps**0.375 / reach), eps**0.5)
        wide = jnp.where(known, 100 * balanced + walk.length * jnp.sqrt(walk.rate) / 100, jnp.inf)
        spacing = jnp.where(careful, jnp.minimum(wide, _WIDEST_CAREFUL / reach), plain)
        # The difference must also stand well clear of the rounding in x.
        grain = jnp.max(size * (jnp.abs(state.point) * per_width)[None], axis=1) / reach
        spacing = jnp.maximum(spacing, (eps**0.75 * grain + eps**1.5) / reach)
        spacing = jnp.minimum(spacing, jnp.maximum(ahead, behind))
        opposite = jnp.where(jnp.minimum(ahead, behind) >= spacing, -spacing, spacing / 2)
        return jnp.where(ahead >= behind, 1, -1) * jnp.where(second, opposite, spacing)

    def learn(
        self, state: DescentState, genes: Array, fitness: Array, score: Score
    ) -> DescentState:
        walk, notes, gradient = state.walk, state.notes, None
        if score.gradient is not None:
            gradient = score.gradient(take_rows(genes, self.leading_row(state, fitness)))
        has_gradient = np.False_ if gradient is None else jnp.isfinite(gradient).all()
        state, arrived = self._moved(state, genes, fitness, has_gradient)
        batch = jnp.stack([notes.spacings, fitness], axis=1)
        readings = self._filed(notes.readings, walk.cursor, batch)
        slopes, curvatures = _differentiate(readings, walk.value)
        measured = (walk.phase == SLOPE) & (walk.cursor + self.batch >= self._differences(walk))
        if gradient is not None:
            exact = state.metric.slopes(gradient * self._widths)
            usable = arrived & has_gradient
            slopes, measured = jnp.where(usable, exact, slopes), measured | usable
        state = state.replace(notes=notes._replace(readings=readings))
        slopes = jnp.where(measured & jnp.isfinite(slopes) & (self._widths > 0), slopes, 0)
        return self._aimed(state, measured, slopes, curvatures)

    def _moved(
        self, state: DescentState, genes: Array, fitness: Array, has_gradient: Any
    ) -> tuple[DescentState, Array]:
        """Moves to a better point. Also says whether that point's slope is to be measured next."""
        walk, row = state.walk, self.leading_row(state, fitness)
        lowest, starting, on_line = (
            take_rows(fitness, row),
            walk.phase <= RESUME,
            walk.phase == LINE,
        )
        better = (starting | on_line) & (lowest < walk.value)
        point = jnp.where(better, take_rows(genes, row), state.point)
        value = jnp.where(better, lowest, walk.value)
        multiple = take_rows(jnp.asarray(self._multiples), row)
        taken = jnp.where(better, walk.length * multiple, walk.taken)

        # A whole batch of trials is a line search in itself. Single ones follow a parabola.
        whole, ratio = jnp.any(fitness[1:] < jnp.inf), parabola_ratio(walk, fitness[0])
        close = (ratio < _CLOSE_ENOUGH) & (ratio > 1 / _CLOSE_ENOUGH)
        close |= (walk.cursor > 0) & (ratio < 2)
        found = (taken > 0) & (whole | ~better | close | has_gradient)
        aim = walk.length * ratio
        confirmed = (aim < 2 * walk.aim) & (walk.aim < 2 * aim)
        factor = jnp.where(confirmed, ratio, jnp.clip(ratio, _SHRINK, _EXTEND))
        factor = jnp.where(whole, self._multiples.min() / 4, factor)
        trials = walk.cursor + jnp.where(whole, _MOST_TRIALS // 2, 1)
        futile = walk.rate * walk.length * walk.unit <= value_resolution(value)
        line_ends = on_line & (found | futile | (trials >= _MOST_TRIALS))
        failed = line_ends & ~self._gained(state, point, value)
        begins = starting & (walk.cursor <= self.batch)

        lower, upper = self._walls
        walled = (point <= lower) | (point >= upper)
        hit = line_ends & walled & (point != state.origin)
        metric, blank = state.metric.arrived(begins, line_ends & walled, hit)
        failures = jnp.where(failed, walk.failures + 1, jnp.where(line_ends, 0, walk.failures))
        stops = (failures >= _MOST_FAILURES) | (value == jnp.inf)
        cursor = walk.cursor + jnp.where(starting, -self.batch, self.batch)
        walk = walk._replace(
            phase=jnp.where(begins | line_ends, jnp.where(stops, DONE, SLOPE), walk.phase),
            cursor=jnp.where(begins | line_ends, 0, jnp.where(on_line, trials, cursor)),
            failures=failures,
            value=value,
            gain=jnp.where(line_ends & ~failed, walk.origin_value - value, walk.gain),
            unit=jnp.where(blank, 0, walk.unit),
            length=jnp.where(on_line & ~line_ends, walk.length * factor, walk.length),
            aim=jnp.where(on_line, aim, 0),
            taken=jnp.where(failed | blank | hit.any(), 0, taken),
        )
        arrived = (begins | line_ends) & better & ~failed
        return state.with_walk(walk, point=point, metric=metric), arrived

    def _aimed(
        self, state: DescentState, measured: Array, slopes: Array, curvatures: Array
    ) -> DescentState:
        """If the slopes are `measured`, learns from them and begins a line."""
        walk, notes, point, (lower, upper) = state.walk, state.notes, state.point, self._walls
        known = walk.unit > 0
        unit = jnp.where(known, walk.unit, jnp.max(jnp.abs(slopes)))
        slopes, curvatures = slopes * reciprocal(unit), jnp.abs(curvatures) * reciprocal(unit)

        walled = (point <= lower) | (point >= upper)
        move = jnp.where(walled, 0, -walk.taken * notes.slopes)
        change = jnp.where(walled, 0, slopes - notes.slopes)
        length, curvature = jnp.sum(move * move), jnp.sum(move * change)
        learns = measured & (reciprocal(curvature) > 0) & (reciprocal(length) > 0)
        # Where f curves less than the axes say, all of them grow (Oren and Luenberger, 1974).
        growth = jnp.sqrt(
            jnp.clip(length / curvature, state.metric.least_growth(length / curvature), 1e6)
        )
        growth = jnp.where(learns, growth, jnp.where(measured & (length > 0), 2, 1))
        scales = jnp.where(measured & ~known, _FIRST_AXES, growth)
        fitted = measured & (walk.failures > 0) & (curvatures > 0)
        scales = jnp.where(fitted, jnp.clip(lax.rsqrt(curvatures), 1e-4, 100), scales)
        move, change, slopes = move / growth, change * growth, slopes * scales
        shear = jnp.where(learns, bfgs_shear(move, change, length / growth**2, curvature), 0)
        metric = state.metric.changed(scales, move, shear)
        slopes += shear * jnp.sum(move * slopes)

        held = ((point <= lower) & (slopes > 0)) | ((point >= upper) & (slopes < 0))
        slopes = jnp.where(held, 0, slopes)
        step, rate = metric.step(-slopes), jnp.sum(slopes * slopes)
        usable = (rate > 0) & (rate < jnp.inf)
        failures = walk.failures + (~usable).astype(np.int32)
        aimed = walk._replace(
            phase=jnp.where(usable, LINE, jnp.where(failures < _MOST_FAILURES, SLOPE, DONE)),
            cursor=np.int32(0),
            failures=failures,
            origin_value=walk.value,
            unit=unit,
            rate=jnp.where(usable, rate, 0),
            length=jnp.where(usable, self._first_length(point, step), 0),
            taken=jnp.zeros_like(rate),
        )
        aims = measured & usable
        return state.with_walk(
            choose(measured, aimed, walk),
            origin=jnp.where(measured, point, state.origin),
            metric=metric,
            notes=notes._replace(
                slopes=jnp.where(aims, slopes, notes.slopes),
                direction=jnp.where(aims, step * self._widths, notes.direction),
            ),
        )

    def _first_length(self, point: Array, step: Array) -> Array:
        """Returns the length of a line's first trial, which lands on any wall just ahead.

        Otherwise each line would stop a little short of that wall, and never learn to slide.
        """
        (lower, upper), move = self._walls, step * self._widths
        length = jnp.minimum(1, LONGEST_TRIAL / jnp.max(jnp.abs(step)))
        to_walls = (jnp.where(move > 0, upper, lower) - point) / move
        to_wall = jnp.min(jnp.where(to_walls > 0, to_walls, jnp.inf))
        return jnp.where(to_wall < _JUST_AHEAD * length, _PAST_WALL * to_wall, length)


def _differentiate(readings: Array, value: Array) -> tuple[Array, Array]:
    """Returns the slope along each axis, and the curvature where both sides show one, or 0."""
    (near, first), (far, second) = (half.T for half in jnp.split(readings, 2))
    one, other = (first - value) / near, (second - value) / far
    curvature = 2 * (one - other) / (near - far)
    both = jnp.isfinite(curvature)
    slope = jnp.where(both, one - curvature * near / 2, jnp.where(jnp.isfinite(one), one, other))
    clear = both & (jnp.abs(curvature * near * far) > 10 * value_resolution(value))
    return slope, jnp.where(clear, curvature, 0)
