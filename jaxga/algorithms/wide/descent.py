"""L-BFGS in which one batch holds a line search, and the differences at its likeliest step.

It serves where there are too many variables for a batch to determine a quadratic model. If the
differences do not fit one batch they span several, and an exact gradient replaces them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._engine.ranking import is_infeasible
from jaxga._kernels.xla import lowest, take_rows, when_cheap
from jaxga.algorithms.es.walls import confine, gene_range
from jaxga.algorithms.wide.progress import Rows
from jaxga.spaces import Space
from jaxga.spaces._base import reciprocal

LADDER = (1, 0.3, 3, 0.06, 10, 0.005)  # The lengths tried, in units of the likeliest.
_MEMORY = 16
_MOST_FAILURES = 4


class Descent(NamedTuple):
    """Slopes and steps are in units of each gene's range."""

    point: Array
    fitness: Array  # +inf before the first gradient.
    slope: Array
    direction: Array
    trial: Array  # Where the next gradient is taken.
    partial_slope: Array
    gene: Array  # The first gene whose difference is still to come.
    steps: Array  # The last moves, newest first, and how each changed the slope.
    changes: Array
    exact: Array  # Whether f has given a gradient.
    failures: Array
    age: Array
    gain: Array

    @classmethod
    def begin(cls, space: Space, point: Array) -> "Descent":
        zeros, zero = jnp.zeros_like(point), jnp.zeros((), np.int32)
        memory = jnp.zeros((_MEMORY, space.dim), space.dtype)
        nothing = jnp.full((), jnp.inf, space.dtype)
        no = jnp.zeros((), bool)
        return cls(
            point,
            nothing,
            zeros,
            zeros,
            point,
            zeros,
            zero,
            memory,
            memory,
            no,
            zero,
            zero,
            zeros[0],
        )

    def taken(self, space: Space, size: int) -> Array:
        """Marks those of its `size` rows that it fills. The line search comes last."""
        place, count = np.arange(size, dtype=np.int32)[::-1], len(LADDER)
        searching = (place == 0) | ((place < count) & (self.gene == 0) & (self.age > 0))
        gene = self.gene + place - count
        varies = take_rows(_is_smooth(space), jnp.clip(gene, 0, space.dim - 1))
        return searching | ((place >= count) & (gene < space.dim) & varies & ~self.exact)

    def propose(self, space: Space, size: int) -> Array:
        lengths = np.array(LADDER[1:], space.dtype)[:, None]
        line = self.point[None] + lengths * (self.direction * gene_range(space))[None]
        genes = self.gene + lax.iota(np.int32, size - len(LADDER))
        varied = genes[:, None] == lax.iota(np.int32, space.dim)[None]
        differences = jnp.where(varied, _nudged(space, self.trial)[None], self.trial[None])
        return jnp.concatenate([self.trial[None], line, differences])[::-1]

    def learn(
        self, space: Space, rows: Rows, gradient: Callable[[Array], Array] | None, active: Array
    ) -> "Descent":
        """`rows` are told only where it took them."""
        count, dim, span = len(LADDER), space.dim, gene_range(space)
        genes, fitness, values = rows.genes[::-1], rows.fitness[::-1], rows.values[::-1]
        least, row = lowest(fitness[:count])
        # The differences are of use unless another length did much better than theirs.
        suits = (fitness[0] < self.fitness) & (
            (least == fitness[0]) | (self.fitness - fitness[0] > 0.3 * (self.fitness - least))
        )
        suits = (suits & ~self.exact & ~is_infeasible(fitness[0])) | (self.gene > 0)
        offsets = jnp.sum(genes[count:] - genes[0][None], axis=1)
        place = lax.iota(np.int32, dim) - self.gene
        here = (place >= 0) & (place < len(offsets))
        rises = (values[count:] - values[0]) / offsets
        slope = take_rows(rises, jnp.clip(place, 0, len(rises) - 1)) * span
        slope = jnp.where(here, jnp.where(jnp.isfinite(slope), slope, 0), self.partial_slope)
        gene = jnp.where(suits, self.gene + len(rises), 0)
        complete, exact, reached, value = gene >= dim, self.exact, genes[0], fitness[0]
        if gradient is not None:
            given = when_cheap(active, lambda _: gradient(take_rows(genes, row)) * span, slope)
            exact = jnp.isfinite(given).all() & jnp.any(given != 0)
            # A gradient that keeps failing, as that of a rounded variable does, is not trusted.
            exact &= (self.age == 0) | self.exact
            complete = jnp.where(exact, least < self.fitness, complete)
            slope, gene = jnp.where(exact, given, slope), jnp.where(exact, 0, gene)
            reached = jnp.where(exact, take_rows(genes, row), reached)
            value = jnp.where(exact, least, value)
        slope = jnp.where(_is_smooth(space), slope, 0)

        helped = (least < self.fitness) & ~is_infeasible(least)
        shorter = jnp.where(helped, take_rows(jnp.array(LADDER, span.dtype), row), 1e-3)
        waiting = self._replace(
            direction=self.direction * jnp.where(gene > 0, 1, shorter),
            partial_slope=slope,
            gene=gene,
            failures=self.failures + (~helped & (gene == 0)).astype(np.int32),
        )
        moved = self._moved(space, reached, value, slope)
        new = Descent(*(jnp.where(complete, *pair) for pair in zip(moved, waiting, strict=True)))
        trial = confine(space, new.point + new.direction * span)
        return new._replace(trial=jnp.where(new.gene > 0, self.trial, trial), exact=exact)

    def ended(self, best: Array) -> Array:
        """Says whether it can go no further, or is too slow to catch up with the `best`."""
        trails = (self.age > 6) & (self.fitness - best > 30 * self.gain)
        stuck = (self.failures >= _MOST_FAILURES) | ((self.age > 0) & ~jnp.any(self.direction != 0))
        return trails | stuck | ((self.age == 0) & (self.failures > 0))

    def _moved(self, space: Space, point: Array, fitness: Array, slope: Array) -> "Descent":
        lower, upper = space.gene_bounds
        held = ((point <= lower) & (slope > 0)) | ((point >= upper) & (slope < 0))
        free = ~held | space.glued
        step = (space.nearest(point, self.point) - self.point) * reciprocal(gene_range(space))
        change = jnp.where(self.age > 0, slope - self.slope, 0)
        steps = jnp.concatenate([step[None], self.steps[:-1]])
        changes = jnp.concatenate([change[None], self.changes[:-1]])
        # The unit of f is taken out, so that no square of a slope overflows.
        unit = reciprocal(jnp.max(jnp.abs(slope)))
        direction = _quasi_newton(
            *(
                jnp.where(free[None], each, 0)
                for each in (slope[None] * unit, steps, changes * unit)
            )
        )
        gain = jnp.where(self.age > 0, self.fitness - fitness, 0)
        return self._replace(
            point=point,
            fitness=fitness,
            slope=slope,
            direction=jnp.where(jnp.isfinite(direction), direction, 0),
            gene=jnp.zeros_like(self.gene),
            steps=steps,
            changes=changes,
            failures=jnp.maximum(self.failures - 1, 0),
            age=self.age + 1,
            gain=self.gain + 0.4 * (gain - self.gain),
        )


def difference_step(space: Space, genes: Array) -> Array:
    """The change of each gene that a difference makes."""
    size = jnp.maximum(jnp.abs(genes), 1e-3 * gene_range(space))
    return jnp.minimum(math.sqrt(jnp.finfo(space.dtype).eps) * size, 0.01 * gene_range(space))


def _nudged(space: Space, genes: Array) -> Array:
    lower, upper = space.gene_bounds
    step = difference_step(space, genes)
    return jnp.where(genes - lower < upper - genes, genes + step, genes - step)


def _is_smooth(space: Space) -> Array:
    varies = jnp.asarray(gene_range(space)) > 0
    return varies if space.grid is None else varies & (space.grid.step == 0)


def _quasi_newton(slopes: Array, steps: Array, changes: Array) -> Array:
    """The two loops of L-BFGS, on the pairs that show a positive curvature."""
    products, squares = jnp.sum(steps * changes, axis=1), jnp.sum(changes**2, axis=1)
    sound = products > 1e-6 * jnp.sqrt(squares * jnp.sum(steps**2, axis=1))
    inverses = jnp.where(sound, reciprocal(products), 0)

    def back(rest: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
        step, change, inverse = pair
        share = inverse * jnp.sum(step * rest)
        return rest - share * change, share

    def forth(total: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        step, change, inverse, share = pair
        return total + (share - inverse * jnp.sum(change * total)) * step, None

    rest, shares = lax.scan(back, slopes[0], (steps, changes, inverses))
    newest = lax.argmax(sound, 0, np.int32)
    scale = jnp.where(sound.any(), take_rows(products * reciprocal(squares), newest), 0.1)
    return -lax.scan(forth, scale * rest, (steps, changes, inverses, shares), reverse=True)[0]
