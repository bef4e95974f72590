"""What `minimize` and a portfolio's descent can tell each other, beyond points and values.

Every function takes any algorithm, and does nothing for one that has no descent.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.descent import can_follow
from jaxga.algorithms.portfolio.algorithm import Portfolio
from jaxga.algorithms.portfolio.lineup import Hints, Lineup
from jaxga.spaces import Extended


def with_hints(algo: Algorithm, count_margins: Callable[[], int], compiled: bool) -> Algorithm:
    """Returns an algorithm whose descent follows constraints, or else takes exact gradients.

    *Margins* are the constraints' values, as numbers that are at most 0 at a feasible point. They
    come from `f.margins(x)` if f is `compiled`, and otherwise through `with_margins`.
    """
    if not _descends(algo):
        return algo
    count = count_margins()
    margins = count if can_follow(algo.space.dim, count) else 0
    return algo.replace(hints=Hints(margins, gradients=compiled and not count))


def margins_wanted(algo: Algorithm) -> int:
    """Returns how many margins must come with each point."""
    return algo.hints.margins if isinstance(algo, Portfolio) else 0


def with_margins(algo: Algorithm, search: Any, margins: Array) -> Any:
    """Gives the search the margins of the batch that awaits `update`, a row a point."""
    return search.replace(extra=margins) if margins_wanted(algo) else search


def rows_needed(algo: Algorithm, search: Any) -> Array:
    """Returns how many first rows of the proposed batch matter. The others may be told +inf."""
    if _descends(algo):
        return Lineup.of(algo).rows_needed(search)
    return jnp.asarray(algo.batch_size, np.int32)


def _descends(algo: Algorithm) -> bool:
    # On `Extended` a fitness may be a blend, which has no one gradient or margin.
    return isinstance(algo, Portfolio) and not isinstance(algo.space, Extended)
