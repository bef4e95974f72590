"""A search over mixed variables, and the rule by which `minimize` picks its algorithm."""

import numpy as np

from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.mixed.algorithm import Mixed
from jaxga.algorithms.surrogate import Surrogate, points
from jaxga.spaces import Extended, Space

__all__ = ["Mixed", "algorithm_for"]

# The studies "reals" and "integers" in experiments/benchmarks/mixed test these limits.
_MOST_MODELLED_CALLS = 300
_MOST_MODELLED_CALLS_OF_REALS = 200
_MODELLED_CALLS_A_REAL = 20  # With more, descents do better on a smooth f.
_MIXED_CALLS_AN_INTEGER_PROBLEM = 5000
# A model of a hundred points learns too little of more genes, options or items than these.
_MOST_MODELLED_GENES, _MOST_MODELLED_OPTIONS, _MOST_MODELLED_ITEMS = 30, 1000, 8
_WIDEST_MODELLED_BATCH = 32
_MOST_MIXED_NUMBERS = 200  # `Mixed` decomposes their covariance.


def algorithm_for(
    space: Space,
    budget: int,
    batch_size: int | None,
    *,
    constrained: bool = False,
    compiled: bool = False,
    from_x0: bool = False,
    logarithmic: bool = False,
) -> Algorithm | None:
    """Returns the algorithm for `method="auto"`, or None where `Portfolio` suits better.

    Args:
        space, budget, batch_size: Where to search, the calls allowed, and any width demanded.
        constrained, compiled, from_x0: Each favours descents, which follow constraints exactly,
            use a compiled gradient, and keep to the basin of `x0`.
        logarithmic: Whether a variable spans decades. Such an f is mostly a tuning task, whose
            score has steps, and in which last digits matter little.
    """
    counts, numbers = points.option_counts(space), points.is_number(space)
    if isinstance(space, Extended) or numbers.sum() > _MOST_MIXED_NUMBERS:
        return None
    unordered, gridded = not numbers.all(), _has_grid(space)
    if unordered or gridded or batch_size == 1:
        most_calls = _MOST_MODELLED_CALLS
    elif constrained or compiled or (from_x0 and not logarithmic):
        most_calls = 0
    elif logarithmic:
        most_calls = _MOST_MODELLED_CALLS_OF_REALS
    else:
        most_calls = min(_MODELLED_CALLS_A_REAL * space.dim, _MOST_MODELLED_CALLS_OF_REALS)
    if (
        budget <= most_calls
        and (batch_size or 1) <= _WIDEST_MODELLED_BATCH
        and space.dim <= _MOST_MODELLED_GENES
        and counts.sum() <= _MOST_MODELLED_OPTIONS
        and all(stop - start <= _MOST_MODELLED_ITEMS for start, stop in space._orders)
    ):
        return Surrogate(space, batch_size=batch_size or 1)
    if unordered or (gridded and not constrained and budget <= _MIXED_CALLS_AN_INTEGER_PROBLEM):
        # A short search goes a point at a time, so that it can use its last call.
        return Mixed(space, batch_size=batch_size or (1 if budget <= _MOST_MODELLED_CALLS else 6))
    return None


def _has_grid(space: Space) -> bool:
    steps = [
        each.step for each in (space.grid, space._scale, space._grid_scale) if each is not None
    ]
    return any(np.any(step) for step in steps)
