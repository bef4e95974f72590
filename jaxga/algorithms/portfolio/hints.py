"""What `minimize` and a portfolio's descent can tell each other, beyond points and values.

These functions do nothing to an algorithm that has no descent.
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
from jaxga.algorithms.portfolio.schedule import DESCENT
from jaxga.spaces import Extended


def with_hints(algo: Algorithm, count_margins: Callable[[], int], compiled: bool) -> Algorithm:
    """Returns an algorithm whose descent follows constraints, or else takes exact gradients.

    *Margins* are the constraints' values, as numbers that are at most 0 at a feasible point. They
    come from `f.margins(x)` if f is `compiled`, and otherwise through `with_margins`.
    """
    if not _takes_hints(algo):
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
    if _takes_hints(algo):
        return Lineup.of(algo).rows_needed(search)
    return jnp.asarray(algo.batch_size, np.int32)


def descent_only(algo: Algorithm) -> Algorithm:
    """Returns an algorithm that compiles sooner, and is the same for as long as it `descends`."""
    if not isinstance(algo, Portfolio):
        return algo
    return algo.replace(hints=algo.hints._replace(descent_only=True))


def descends(search: Any) -> Array:
    """Says whether a portfolio has only descended, and does so next. Every search begins so."""
    schedule = search.control.schedule
    return (schedule.active == DESCENT) & jnp.all(schedule.spent[..., :DESCENT] == 0, axis=-1)


def _takes_hints(algo: Algorithm) -> bool:
    # On `Extended` a fitness may be a blend, which has no one gradient or margin.
    return isinstance(algo, Portfolio) and not isinstance(algo.space, Extended)
