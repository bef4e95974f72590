"""Sequential quadratic programming on a path that stays feasible.

A constraint is known by its *margins*: numbers that are at most 0 at a feasible point. They are
known everywhere, but f only at feasible points. So the descent keeps a thin cushion between itself
and each constraint, which leaves room for differences, and bends each trial back onto the
constraints until it is feasible. From an infeasible point it takes Newton steps towards them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._engine.ranking import nan_last
from jaxga._engine.records import Score
from jaxga._kernels.packing import choose
from jaxga._kernels.xla import matmul, take_rows, when
from jaxga.algorithms.convergence import value_resolution
from jaxga.algorithms.descent.base import (
    DONE,
    LINE,
    LONGEST_TRIAL,
    RESUME,
    SLOPE,
    Descent,
    DescentState,
    parabola_ratio,
)
from jaxga.algorithms.descent.metric import Dense, bfgs_shear
from jaxga.algorithms.descent.quadratic import nearest_allowed
from jaxga.spaces._base import reciprocal

# A trial takes O(n³ + m n²) time for m margins, and the state holds their n × m slopes.
_MOST_VARIABLES, _MOST_SLOPES = 500, 2**20
_MOST_PAIRED = 300  # Up to so many margins, each is compared with every other.
MOST_FAILURES = 3
_MOST_TRIALS = 30
# A trial is bent again only while each bend removes at least half of its excess.
CONTRACTION = 0.5
_SHRINK, _EXTEND = 0.25, 3.0
# Powell's (1978) damping: the curvature along a step counts as at least this share of the model's.
_DAMPING = 0.2


def can_follow(dim: int, margins: int) -> bool:
    """Says whether there are constraints, and few enough to follow."""
    return 0 < margins * dim <= _MOST_SLOPES and dim <= _MOST_VARIABLES


class Notes(NamedTuple):
    """What the descent has measured. Derivatives are per box width, and those of f per `unit`."""

    margins: Array  # At the point.
    gradient: Array  # Of f at the origin; 0 where f is not known there.
    jacobian: Array  # Of the margins at the origin, a row a variable.
    multipliers: Array  # Of the margins, then of the lower and the upper bounds.
    move: Array  # The next trial, in terms of the metric's axes.
    excess: Array  # How far the last trial was beyond the constraints.
    readings: Array  # For each variable: how far it was moved, and the fitness and margins there.


class ConstrainedDescent(Descent, static=("margins",)):
    """A descent that slides along constraints, on differences of their margins and of f."""

    margins: int

    def _blank_notes(self) -> Notes:
        dim, count = self.space.dim, self.margins
        shapes = (count, dim, (dim, count), count + 2 * dim, dim, (), (dim, 2 + count))
        return Notes(*(jnp.zeros(shape, self.space.dtype) for shape in shapes))

    def _blank_metric(self) -> Dense:
        return Dense(jnp.eye(self.space.dim, dtype=self.space.dtype))

    @property
    def _trials(self) -> int:
        return 1

    @property
    def _spacing(self) -> float:
        """The distance of a difference, and the thickness of a cushion, in box widths."""
        return float(jnp.finfo(self.space.dtype).eps) ** 0.5

    def propose(self, state: DescentState, samples: Array) -> tuple[Array, DescentState]:
        walk, notes, point, (lower, upper) = state.walk, state.notes, state.point, self._walls
        inside = jnp.all(notes.margins < 0)
        room = jnp.min(-notes.margins[None] / jnp.abs(notes.jacobian), axis=1)
        spacing = jnp.clip(jnp.where(inside, room / 2, 1), self._spacing**1.5, self._spacing)
        spacing = jnp.maximum(spacing * self._widths, 16 * self._spacing**2 * jnp.abs(point))
        spacing = jnp.where(self._widths > 0, spacing, 0)
        shift = jnp.where(upper - point >= point - lower, spacing, -spacing)
        number = walk.cursor + lax.iota(np.int32, self.batch)
        moved = number[:, None] == lax.iota(np.int32, self.space.dim)[None]
        probes = point[None] + jnp.where(moved, shift[None], 0)
        trial = state.origin + state.metric.step(notes.move) * self._widths
        on_line = walk.phase == LINE
        used = jnp.where(on_line, number == walk.cursor, number < self.space.dim)
        return self._batch_of(state, jnp.where(on_line, trial[None], probes), used, samples), state

    def learn(
        self, state: DescentState, genes: Array, fitness: Array, score: Score
    ) -> DescentState:
        assert score.margins is not None
        margins = nan_last(score.margins)
        walk, row = state.walk, self.leading_row(state, fitness)
        leader = tuple(take_rows(each, row) for each in (genes, fitness, margins))
        tried, bend = self._tried(state, *leader)
        state = choose(
            walk.phase <= RESUME,
            self._started(state, *leader),
            choose(walk.phase == SLOPE, self._probed(state, genes, fitness, margins), tried),
        )
        bend = jnp.where(walk.phase == LINE, bend, 0)
        return when(state.walk.phase == LINE, lambda state: self._aimed(state, bend), state)

    def _started(
        self, state: DescentState, point: Array, value: Array, margins: Array
    ) -> DescentState:
        walk, better = state.walk, value < state.walk.value
        begins, value = walk.cursor <= self.batch, jnp.minimum(value, walk.value)
        walk = walk._replace(
            phase=jnp.where(begins, jnp.where(value < jnp.inf, SLOPE, DONE), walk.phase),
            cursor=jnp.maximum(walk.cursor - self.batch, 0),
            value=value,
        )
        notes = self._blank_notes()._replace(
            margins=jnp.where(better, margins, state.notes.margins)
        )
        point = jnp.where(better, point, state.point)
        return state.with_walk(walk, point=point, metric=self._blank_metric(), notes=notes)

    def _probed(
        self, state: DescentState, genes: Array, fitness: Array, margins: Array
    ) -> DescentState:
        """Files a batch of differences. After the last, learns from them and begins a line."""
        walk, notes, metric = state.walk, state.notes, state.metric
        shifts = jnp.sum(self._offsets(genes, state.point[None]), axis=1)
        batch = jnp.concatenate([shifts[:, None], fitness[:, None], margins], axis=1)
        notes = notes._replace(readings=self._filed(notes.readings, walk.cursor, batch))
        waiting = state.with_walk(walk._replace(cursor=walk.cursor + self.batch), notes=notes)

        shifts, values, probed = notes.readings[:, 0], notes.readings[:, 1], notes.readings[:, 2:]
        jacobian = finite((probed - notes.margins[None]) / shifts[:, None])
        knows_f = jnp.all(notes.margins <= 0) & jnp.all((probed <= 0) | (shifts == 0)[:, None])
        gradient = jnp.where(knows_f, finite((values - walk.value) / shifts), 0)
        unit = jnp.where(walk.unit > 0, walk.unit, jnp.max(jnp.abs(gradient)))
        gradient *= reciprocal(unit)

        # BFGS on the Lagrangian, whose curvature includes that of the active constraints.
        pull = matmul(jacobian - notes.jacobian, notes.multipliers[: self.margins])
        move, change = notes.move, metric.slopes(gradient - notes.gradient + pull)
        length, curvature = jnp.sum(move * move), jnp.sum(move * change)
        least = _DAMPING * length
        trust = jnp.where(curvature < least, (length - least) / (length - curvature), 1)
        change = trust * change + (1 - trust) * move
        shear = bfgs_shear(move, change, length, jnp.maximum(curvature, least))
        learns = knows_f & (walk.taken > 0) & jnp.isfinite(shear).all()
        metric = metric.changed(jnp.ones_like(move), move, jnp.where(learns, shear, 0))

        walk = walk._replace(
            phase=LINE,
            cursor=np.int32(0),
            origin_value=walk.value,
            unit=unit,
            length=jnp.where(learns, jnp.minimum(_EXTEND * walk.taken, 1), 1),
        )
        notes = notes._replace(
            gradient=gradient, jacobian=jacobian, excess=jnp.full_like(unit, jnp.inf)
        )
        aimed = state.with_walk(walk, origin=state.point, metric=metric, notes=notes)
        return choose(state.walk.cursor + self.batch >= self.space.dim, aimed, waiting)

    def _tried(
        self, state: DescentState, point: Array, value: Array, margins: Array
    ) -> tuple[DescentState, Array]:
        """Judges a trial. Also returns the margins' departure from straight lines to allow for."""
        walk, notes = state.walk, state.notes
        was_feasible, seeks_f = jnp.all(notes.margins <= 0), jnp.any(notes.gradient != 0)
        cushions = self._cushions(notes)
        # A trial must keep part of the cushion, or of what the origin had of it.
        beyond = margins - jnp.maximum(-cushions, notes.margins) / 4
        sizes = jnp.max(jnp.abs(notes.jacobian), axis=0)
        excess = jnp.max(beyond * reciprocal(sizes))
        clear = jnp.all(beyond <= 0) & (value < jnp.inf)
        # A point that lay on a constraint, with no room for differences, may give up a little of f.
        better = value < walk.value
        accepted = jnp.where(was_feasible, clear & (better | ~seeks_f), better)
        bends = was_feasible & (excess > 0) & (excess < CONTRACTION * notes.excess)
        ratio = jnp.where(clear & seeks_f, parabola_ratio(walk, value), _SHRINK)
        futile = seeks_f & (walk.rate * walk.length * walk.unit <= value_resolution(walk.value))
        futile |= jnp.max(jnp.abs(self._offsets(point, state.origin))) < self._spacing**1.5
        ends = accepted | futile | (walk.cursor >= _MOST_TRIALS)

        # A run that only creeps towards the constraints has met a local minimum of the violation.
        before, after = (jnp.sum(jnp.maximum(each, 0)) for each in (notes.margins, margins))
        gained = jnp.where(
            was_feasible, seeks_f & self._gained(state, point, value), after < 0.99 * before
        )
        failures = jnp.where(accepted & gained, 0, walk.failures + ends.astype(np.int32))
        failures += (ends & ~accepted).astype(np.int32)
        walk = walk._replace(
            phase=jnp.where(ends, jnp.where(failures < MOST_FAILURES, SLOPE, DONE), walk.phase),
            cursor=jnp.where(ends, 0, walk.cursor + 1),
            failures=failures,
            value=jnp.where(accepted, value, walk.value),
            gain=jnp.where(accepted & gained & was_feasible, walk.value - value, walk.gain),
            length=jnp.where(bends, walk.length, walk.length * jnp.clip(ratio, 0.1, 0.5)),
            taken=jnp.where(accepted & seeks_f, walk.length, 0),
        )
        straight = notes.margins + matmul(self._offsets(point, state.origin), notes.jacobian)
        notes = notes._replace(
            margins=jnp.where(accepted, margins, notes.margins),
            excess=jnp.where(bends, excess, jnp.inf),
        )
        # After a line that found nothing, what was learnt of the curvature is suspect.
        state = state.with_walk(
            walk,
            point=jnp.where(accepted, point, state.point),
            metric=choose(ends & ~accepted, self._blank_metric(), state.metric),
            notes=notes,
        )
        return state, jnp.where(bends, finite(margins - straight), 0)

    def _aimed(self, state: DescentState, bend: Array) -> DescentState:
        """Finds the next trial, given how far the margins `bend` away from straight lines."""
        walk, notes, (lower, upper) = state.walk, state.notes, self._walls
        assert isinstance(state.metric, Dense)
        axes, free = state.metric.axes, self._widths > 0
        rows = jnp.concatenate([matmul(axes, notes.jacobian), -axes, axes], axis=1).T
        gaps = (
            jnp.where(free, gap * reciprocal(self._widths), jnp.inf)
            for gap in (state.origin - lower, upper - state.origin)
        )
        limits = jnp.concatenate([-notes.margins - self._cushions(notes), *gaps]) * walk.length
        limits = limits.at[: self.margins].add(-bend)
        slopes = state.metric.slopes(notes.gradient)
        guess = jnp.where((walk.cursor > 0) | (walk.taken > 0), notes.multipliers * walk.length, 0)
        move, multipliers = nearest_allowed(-walk.length * slopes, rows, limits, guess)
        # The solution is proportional to the length, so a first trial is shortened by scaling.
        reach = jnp.max(jnp.abs(state.metric.step(move)))
        scale = jnp.where(walk.cursor == 0, jnp.minimum(1, LONGEST_TRIAL / reach), 1)
        rate = jnp.where(walk.cursor == 0, -jnp.sum(slopes * move) / walk.length, walk.rate)
        notes = notes._replace(
            move=finite(scale * move), multipliers=finite(multipliers / walk.length)
        )
        return state.with_walk(walk._replace(length=scale * walk.length, rate=rate), notes=notes)

    def _cushions(self, notes: Notes) -> Array:
        """Returns how far below 0 to keep each margin. An equality is kept in its middle."""
        sizes = jnp.max(jnp.abs(notes.jacobian), axis=0)
        normals = notes.jacobian * reciprocal(jnp.sqrt(jnp.sum(notes.jacobian**2, axis=0)))[None]
        if self.margins <= _MOST_PAIRED:
            cosines, others = matmul(normals.T, normals), np.s_[None]
        else:
            partners = _likely_opposites(normals)
            cosines, others = jnp.sum(normals * normals[:, partners], 0)[:, None], partners[:, None]
        opposite = cosines < self._spacing - 1
        depths = -notes.margins * reciprocal(sizes)
        # The two sides of one value have the same size but for rounding, which must not count.
        twins = jnp.abs(sizes[:, None] - sizes[others]) <= 1e-3 * sizes[others]
        slabs = jnp.where(
            twins,
            -(notes.margins[:, None] + notes.margins[others]) * reciprocal(sizes)[others],
            depths[:, None] + depths[others],
        )
        halves = jnp.min(jnp.where(opposite & (slabs >= 0), slabs / 2, jnp.inf), axis=1)
        return sizes * jnp.minimum(self._spacing, 0.9 * halves)

    def _offsets(self, points: Array, origin: Array) -> Array:
        """Returns the way from `origin` to `points` in box widths, through a seam if shorter."""
        offsets = (points - origin) * reciprocal(self._widths).reshape(origin.shape)
        if self.space.periodic is None:
            return offsets
        return offsets - jnp.where(self.space.periodic.reshape(origin.shape), jnp.round(offsets), 0)


def _likely_opposites(normals: Array) -> Array:
    """For each column, finds the one most nearly opposite along one arbitrary direction."""
    direction = np.random.default_rng(0).standard_normal(len(normals)).astype(normals.dtype)
    heights = matmul(jnp.asarray(direction), normals)
    order = jnp.argsort(heights)
    places = jnp.searchsorted(heights[order], -heights)
    below, above = (order[jnp.clip(each, 0, len(order) - 1)] for each in (places - 1, places))
    nearer = jnp.abs(heights[below] + heights) < jnp.abs(heights[above] + heights)
    return jnp.where(nearer, below, above)


def finite(values: Array) -> Array:
    """Replaces what is not finite by 0."""
    return jnp.where(jnp.isfinite(values), values, 0)
