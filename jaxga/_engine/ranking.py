"""Orders scores, and finds the best of a batch.

Algorithms sort by one float a row, the *fitness*, and compare it with those of earlier batches. At
a feasible point it is the value of f. Every infeasible point gets a higher one, in order of its
violation. Such a fitness is only a place in that order: nothing may do arithmetic on it.
"""

from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._engine.records import Score
from jaxga._kernels.xla import lowest, take_rows

if TYPE_CHECKING:
    from jaxga._engine.result import Result
    from jaxga.algorithms.base import Algorithm

Numbers = TypeVar("Numbers", Array, np.ndarray)

# An infeasible fitness lies in the 16 binades above a floor. Its bits there are those of its
# violation, less the last few, so the order is kept at every scale and nothing overflows.
_FLOORS: dict[int, np.floating] = {4: np.float32(2.0**100), 8: np.float64(2.0**997)}
_DROPPED_BITS = {4: 4, 8: 7}


class Ranked(NamedTuple):
    """A batch of candidates in order."""

    fitness: Array  # One a candidate. On `Extended` it may be a blend. It is never NaN.
    best_x: Array  # The best real point that f saw, its fitness and its score.
    best_fitness: Array
    best: Score
    calls: Array | int
    score: Score  # A row a candidate. For blends it holds only their fitness.


class Ranking:
    """Feasible points first, by their values; then the others, by their total violation."""

    def fitness(self, score: Score) -> Array:
        """Returns a number a row, lower for a better one. NaN and the unknown rank last."""
        values = score.values
        if values.ndim == 2:  # Several objectives: the first one stands for them.
            values = jnp.where(jnp.isnan(values).any(axis=1), jnp.inf, values[:, 0])
        if score.margins is None:
            fitness = nan_last(values)
        else:
            fitness = feasible_first(values, violations(score.margins).sum(axis=1))
        return fitness if score.known is None else jnp.where(score.known, fitness, jnp.inf)

    def rank(self, points: Array, score: Score) -> Ranked:
        """Ranks candidates that are real points, at one call each."""
        fitness = self.fitness(score)
        least, row = lowest(fitness)
        rows = Score(score.values, score.margins, aux=score.aux)
        best = jax.tree.map(lambda leaf: take_rows(leaf, row), rows)
        return Ranked(fitness, take_rows(points, row), least, best, len(points), score)

    def finished(self, result: "Result", algo: "Algorithm") -> "Result":
        """Returns the result of a run, or of a stack of them, in the form that suits this order."""
        return result


DEFAULT_RANKING = Ranking()


def nan_last(values: Array) -> Array:
    """Replaces NaN by +inf, so that every comparison ranks it last."""
    return jnp.where(values < jnp.inf, values, jnp.inf)


def violations(margins: Numbers) -> Numbers:
    """How far each margin lies above 0. NaN is infinitely far."""
    xp = margins.__array_namespace__()
    return xp.where(margins <= 0, 0, xp.where(margins > 0, margins, xp.inf))


def feasible_first(values: Numbers, violation: Numbers) -> Numbers:
    """Returns the fitness for values of f, and one violation for each."""
    xp, size = values.__array_namespace__(), values.dtype.itemsize
    floor, integer = _FLOORS[size], np.dtype(f"int{8 * size}")
    if xp is not np:
        violation = jax.lax.stop_gradient(violation)
    bits = xp.abs(violation).view(integer) >> _DROPPED_BITS[size]
    infeasible = (bits + floor.view(integer)).view(values.dtype)
    feasible = xp.where(values < xp.inf, xp.minimum(values, floor / 2), xp.inf)
    return xp.where(violation > 0, infeasible, feasible)


def is_infeasible(fitness: Numbers) -> Numbers:
    """Marks each fitness that stands for a violation."""
    return (fitness >= _FLOORS[fitness.dtype.itemsize]) & (fitness < np.inf)


def is_capped(fitness: Numbers) -> Numbers:
    """Marks each fitness of a problem with constraints that does not tell f."""
    return (fitness >= _FLOORS[fitness.dtype.itemsize] / 2) & (fitness < np.inf)


def violation_in(fitness: Numbers) -> Numbers:
    """Returns the violation behind a fitness, but for its last few bits; 0 if it is feasible."""
    xp, size = fitness.__array_namespace__(), fitness.dtype.itemsize
    floor, integer = _FLOORS[size], np.dtype(f"int{8 * size}")
    above = xp.where(is_infeasible(fitness), fitness, floor).view(integer) - floor.view(integer)
    return xp.asarray(above << _DROPPED_BITS[size]).view(fitness.dtype)
