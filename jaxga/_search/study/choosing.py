"""Chooses the algorithm for a search whose results come in any order."""

from collections.abc import Callable

from jaxga._problem.problem import Problem
from jaxga.algorithms import noisy
from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.mixed import Mixed
from jaxga.algorithms.surrogate import Surrogate
from jaxga.spaces import Extended, Space

# Up to this budget a model proposes each point. Beyond it, a model would take longer than it saves.
SMALL_BUDGET = 300


def any_order_algorithm(
    method: str | Callable[[Space], Algorithm],
    space: Space,
    problem: Problem,
    budget: int,
    batch_size: int | None,
) -> Algorithm:
    """Returns the algorithm, or refuses one that needs each batch back whole."""
    if isinstance(space, Extended):
        raise ValueError(
            "boundary='extended' scores a point by a whole set of calls, so their results cannot "
            "come in any order: use another boundary"
        )
    if method != "auto":
        algo = method(space) if callable(method) else None
        if isinstance(algo, Algorithm) and algo._takes_any_points:
            return algo
        raise ValueError(
            f"method={method if algo is None else type(algo).__name__!r} needs all the values of "
            "a batch before it can go on, so it cannot take them in any order: leave method out, "
            "or search in step with it"
        )
    if problem.form.objectives:
        from jaxga.algorithms.fronts.default import FrontSearch

        return FrontSearch(space, problem.form.objectives, batch_size=batch_size)
    if problem.noisy:
        return noisy.algorithm_for(space, batch_size)
    if budget <= SMALL_BUDGET:
        return Surrogate(space)
    return Mixed(space, batch_size=batch_size or 6)
