"""Rules that pick parents. None of them sorts, since sorting is slow in XLA."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Int

from jaxga import _checks, _operator
from jaxga._kernels import random
from jaxga._kernels.segments import search_sorted
from jaxga._kernels.xla import take_rows
from jaxga._pytree import Frozen
from jaxga.selection._arrays import as_fitness, as_indices, check_indices, values_or_violations


class Selection(Frozen):
    """Picks parents, with replacement. Lower fitness is better.

    `selection(key, fitness, count)` maps (members,) values to (count,) indices of members. `GA`
    mates them in the order given. Wherever a selection is expected you may pass a plain function of
    that shape; `count` is a Python int, and `fitness` may be infinite but is never NaN. A subclass
    defines `select` or `__call__`, with the same arguments.

    >>> import jax, jax.numpy as jnp, jaxga
    >>> def best_ten(key, fitness, count):
    ...     return jax.random.choice(key, jnp.argsort(fitness)[:10], (count,))
    >>> algo = jaxga.GA(jaxga.spaces.Bounded([-5, -5], [5, 5]), selection=best_ten)
    >>> bool(jaxga.run(algo, lambda x: x @ x, jax.random.key(0), max_evals=6000).fun < 1e-3)
    True
    """

    def select(self, key: Array, fitness: Array, count: int) -> Array:
        """Returns (count,) int32 indices, for fitness that is never NaN."""
        raise _operator.missing_method(self, Selection, "select")

    def __call__(
        self, key: Array, fitness: Float[ArrayLike, "members"], count: int
    ) -> Int[Array, "count"]:
        values, count = as_fitness("fitness", fitness), _checks.count("count", count)
        return check_indices("selection", self.select(key, values, count), count)


class Tournament(Selection, static=("size",)):
    """Picks the best of `size` members, which are drawn with replacement.

    >>> import jax, jaxga
    >>> jaxga.selection.Tournament(50)(jax.random.key(0), [3.0, -1.0, 2.0], 4).tolist()
    [1, 1, 1, 1]
    """

    size: int

    def __init__(self, size: int = 2) -> None:
        self.size = _checks.count("size", size)

    def select(self, key: Array, fitness: Array, count: int) -> Array:
        entrants = random.integers(key, (self.size, count), len(fitness))
        scores = take_rows(fitness, entrants)
        if self.size == 2:  # The usual size needs no reduction.
            return jnp.where(scores[1] < scores[0], entrants[1], entrants[0])
        return jnp.take_along_axis(entrants, jnp.argmin(scores, 0, keepdims=True), 0)[0]


class Ranking(Selection):
    """Linear ranking: a member's odds fall evenly with its rank. Ties share their ranks' odds.

    Args:
        pressure: From 1 to 2. In N picks from N members, the best expects this many and the worst
            2 − pressure.

    >>> import jax, jaxga
    >>> picks = jaxga.selection.Ranking(2)(jax.random.key(0), [3.0, -1.0, 2.0], 10_000)
    >>> [round(float((picks == member).mean()), 1) for member in range(3)]
    [0.0, 0.7, 0.3]
    """

    pressure: Any

    def __init__(self, pressure: float = 1.5) -> None:
        self.pressure = _checks.number("pressure", pressure, 1, 2)

    def select(self, key: Array, fitness: Array, count: int) -> Array:
        # A duel gives linear ranking's odds with no sort: draw two distinct members, and let the
        # better one win with probability pressure / 2.
        size = len(fitness)
        first, stride, luck = random.bits(key, (3, count))
        one = (first % np.uint32(size)).astype(np.int32)
        two = (one + 1 + (stride % np.uint32(max(size - 1, 1))).astype(np.int32)) % size
        fair = (luck >> 8).astype(np.float32) < jnp.asarray(self.pressure, np.float32) * 2.0**23
        return jnp.where((take_rows(fitness, one) < take_rows(fitness, two)) == fair, one, two)


class Proportionate(Selection):
    """Roulette: a member's odds are in proportion to its lead over the worst finite fitness.

    So f's sign, offset and units do not matter. Members at +inf are picked only if all are, and
    members at −inf share all the picks. Where no member leads, the best have equal odds.

    With constraints, only the feasible members take part. While there is none, the lead is in total
    violation.

    >>> import jax, jaxga
    >>> picks = jaxga.selection.Proportionate()(jax.random.key(0), [-1.0, -9.0, -3.0], 10_000)
    >>> [round(float((picks == member).mean()), 1) for member in range(3)]
    [0.0, 0.8, 0.2]
    """

    def __init__(self) -> None:
        """It has no settings."""

    def select(self, key: Array, fitness: Array, count: int) -> Array:
        if fitness.dtype.itemsize >= 4:
            fitness = values_or_violations(fitness)
        finite, best = jnp.isfinite(fitness), fitness.min()
        worst = jnp.max(jnp.where(finite, fitness, -jnp.inf))
        # Halves keep the differences from overflowing.
        lead, span = worst / 2 - fitness / 2, worst / 2 - best / 2
        shares = jnp.where(finite, lead / span, 0)
        graded = jnp.isfinite(best) & (span > 0)
        wheel = jnp.cumsum(jnp.where(graded, shares, (fitness == best).astype(fitness.dtype)))
        spins = random.uniform(key, (count,), wheel.dtype) * wheel[-1]
        return search_sorted(wheel, spins)


class _Function(Selection):
    function: Callable[[Array, Array, int], Array]

    def select(self, key: Array, fitness: Array, count: int) -> Array:
        return as_indices("selection", self.function(key, fitness, count), count, len(fitness))


def as_selection(selection: Any) -> Selection:
    """Accepts one of ours, or a user's function."""
    if _operator.implements(selection, Selection, "select"):
        return selection
    return _Function(function=_operator.as_function("selection", selection, Selection))
