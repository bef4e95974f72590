"""What both descents have in common: their phases, their state, and how a run starts.

A descent takes turns to measure the slope at its point, and to try steps along a line. It stays in
the user's box on every space, and moves only the continuous variables.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._engine.records import Score
from jaxga._kernels.packing import choose, pack, unpack
from jaxga._kernels.xla import take_rows
from jaxga._pytree import Frozen
from jaxga.algorithms.convergence import gene_resolution, value_resolution
from jaxga.algorithms.descent.metric import Dense, Sparse, blank_metric
from jaxga.spaces import Space
from jaxga.spaces._base import along, clip, reciprocal

# START takes the best of some points, and RESUME evaluates the descent's own point.
START, RESUME, SLOPE, LINE, DONE = (np.int32(phase) for phase in range(5))
# The longest first trial along a line, in box widths.
LONGEST_TRIAL = 0.3


class Walk(NamedTuple):
    """The single numbers of a descent."""

    phase: Any
    cursor: Any  # The differences taken or the steps tried so far; in START, x0's rows to come.
    failures: Any  # Lines in a row that gave no real gain.
    value: Any  # At the point.
    origin_value: Any  # Where the line began.
    gain: Any  # Of the last line that gave a real one.
    unit: Any  # Of f: its steepest slope at the start. 0 until that is known.
    rate: Any  # How fast f falls along the line, in that unit.
    length: Any  # Of the next trial, as a multiple of the quasi-Newton step.
    aim: Any  # The length at which the last trial's parabola was lowest; 0 before any trial.
    taken: Any  # The length of the best trial; 0 if there is no step to learn from.

    @classmethod
    def blank(cls, dtype: Any) -> "Walk":
        count, zero, nothing = np.int32(0), dtype.type(0), dtype.type(np.inf)
        return cls(START, count, count, nothing, nothing, *[zero] * 6)


class DescentState(Frozen):
    """A descent in progress."""

    packed: Array  # A `Walk`.
    point: Array  # The best of this run.
    origin: Array  # Where the line began.
    metric: Dense | Sparse
    notes: Any  # What this kind of descent has measured.

    @property
    def walk(self) -> Walk:
        return unpack(self.packed, Walk.blank(self.packed.dtype))

    def with_walk(self, walk: Walk, **changes: Any) -> "DescentState":
        return self.replace(packed=pack(walk, self.packed.dtype), **changes)


class Descent(Frozen, static=("batch",)):
    """Goes downhill from one point, a batch at a time, until it is `DONE`.

    Only the first `rows_needed` points of a batch have to be evaluated. The others help if they
    are, and otherwise get a fitness of +inf.
    """

    space: Space
    batch: int

    def start(self, given: int = 0) -> DescentState:
        """Starts from the best of the first `given` points, or else of the whole first batch."""
        space = self.space
        walk, point = Walk.blank(space.dtype)._replace(cursor=given), space.decode(space.lower)
        return DescentState(
            packed=jnp.asarray(walk, space.dtype),
            point=point,
            origin=point,
            metric=self._blank_metric(),
            notes=self._blank_notes(),
        )

    def restart(self, state: DescentState, due: Array, resume: Array, genes: Array) -> DescentState:
        """If `due`, starts again: from `genes` if `resume`, and else from the best of a batch."""
        fresh = Walk.blank(self.space.dtype)._replace(
            phase=jnp.where(resume, RESUME, START), cursor=jnp.asarray(resume, np.int32)
        )
        point = jnp.where(due, self.space.decode(genes), state.point)
        return state.with_walk(choose(due, fresh, state.walk), point=point)

    def rows_needed(self, state: DescentState) -> Array:
        """Returns how many of the batch's first rows have to be evaluated."""
        walk = state.walk
        differences = jnp.minimum(self._differences(walk) - walk.cursor, self.batch)
        single = (walk.phase == LINE) | (walk.phase == RESUME)
        return jnp.where(walk.phase == SLOPE, differences, jnp.where(single, 1, self.batch))

    def propose(self, state: DescentState, samples: Array) -> tuple[Array, DescentState]:
        """Returns the next batch. Rows that the descent has no use for keep their `samples`."""
        raise NotImplementedError

    def learn(
        self, state: DescentState, genes: Array, fitness: Array, score: Score
    ) -> DescentState:
        """Takes a batch's fitness, and the gradient or the margins in its score."""
        raise NotImplementedError

    def leading_row(self, state: DescentState, fitness: Array) -> Array:
        """Returns the row that the descent moves to, if it moves."""
        walk = state.walk
        given = (walk.phase <= RESUME) & (walk.cursor > 0)
        ignored = given & (lax.iota(np.int32, self.batch) >= walk.cursor)
        ignored |= (walk.phase == LINE) & (lax.iota(np.int32, self.batch) >= self._trials)
        return lax.argmin(jnp.where(ignored, jnp.inf, fitness), 0, np.int32)

    @property
    def _trials(self) -> int:
        """The rows of a batch that lie on the line."""
        return self.batch

    def _blank_metric(self) -> Dense | Sparse:
        return blank_metric(self.space.dim, self.space.dtype)

    def _blank_notes(self) -> Any:
        raise NotImplementedError

    def _differences(self, walk: Walk) -> Array | int:
        """The evaluations that the next slope needs."""
        return self.space.dim

    @property
    def _widths(self) -> Array:
        """The box's widths, and 0 for the variables that cannot move smoothly."""
        space = self.space
        widths = space.upper - space.lower
        return widths if space.grid is None else jnp.where(space.grid.step > 0, 0, widths)

    @property
    def _walls(self) -> tuple[Array, Array]:
        """The bounds, which are infinite for a periodic variable."""
        space = self.space
        if space.periodic is None:
            return jnp.asarray(space.lower), jnp.asarray(space.upper)
        beyond = jnp.where(space.periodic, jnp.inf, 0).astype(space.dtype)
        return space.lower - beyond, space.upper + beyond

    def _inside(self, points: Array) -> Array:
        space = self.space
        if space.periodic is not None:
            lower, period = (along(each, points) for each in (space.lower, self._widths))
            turns = jnp.floor((points - lower) * reciprocal(period))
            points -= jnp.where(along(space.periodic, points), turns * period, 0)
        return clip(points, space.lower, space.upper)

    def _batch_of(self, state: DescentState, own: Array, used: Array, samples: Array) -> Array:
        """Joins the `used` rows of the descent's `own` points with the samples."""
        phase = state.walk.phase
        resumed = (phase == RESUME) & (lax.iota(np.int32, self.batch) == 0)
        others = jnp.where(resumed[:, None], state.point[None], self.space.decode(samples))
        used &= (phase == SLOPE) | (phase == LINE)
        return jnp.where(used[:, None], self._inside(own), others)

    def _filed(self, record: Array, cursor: Array, batch: Array) -> Array:
        """Writes a batch of readings into a record, from row `cursor` on. Row 0 clears it."""
        row = lax.iota(np.int32, len(record)) - cursor
        new = take_rows(batch, jnp.clip(row, 0, self.batch - 1))
        row = lax.expand_dims(row, range(1, record.ndim))
        return jnp.where(row < 0, record, jnp.where(row < self.batch, new, jnp.inf))

    def _gained(self, state: DescentState, point: Array, value: Array) -> Array:
        """Says whether a point is better than the line's origin by more than rounding."""
        apart = jnp.abs(point - state.origin) > gene_resolution(self.space, point)
        return (value + value_resolution(value) < state.walk.origin_value) & apart.any()


def parabola_ratio(walk: Walk, value: Array) -> Array:
    """Fits a parabola to the line, and returns its lowest point as a multiple of the last trial."""
    expected = walk.rate * walk.length
    bend = (value - walk.origin_value) * reciprocal(walk.unit) + expected
    return jnp.where(bend > 0, expected / (2 * bend), jnp.inf)
