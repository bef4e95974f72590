"""Chooses the algorithm for a search whose results come in any order."""

from collections.abc import Callable

from jaxga._problem.problem import Problem
from jaxga.algorithms import noisy
from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.fronts.default import FrontSearch
from jaxga.algorithms.mixed import Mixed
from jaxga.algorithms.surrogate import Surrogate
from jaxga.algorithms.wide import Wide, usual_width
from jaxga.spaces import Extended, Space

_LEAST_WIDTH = 6


def any_order_algorithm(
    method: str | Callable[[Space], Algorithm],
    space: Space,
    problem: Problem,
    by_model: bool,
    batch_size: int | None,
    workers: int = 1,
) -> Algorithm:
    """Returns the algorithm, or refuses one that needs each batch back whole.

    `by_model` asks for a model to propose each point, which pays for the first few hundred.
    """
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
        return FrontSearch(space, problem.form.objectives, batch_size=batch_size)
    if problem.noisy:
        return noisy.algorithm_for(space, batch_size)
    if by_model:
        return Surrogate(space)
    if space._option_counts is not None or space._orders:
        return Mixed(space, batch_size=batch_size or _LEAST_WIDTH)
    width = batch_size or max(workers, usual_width(space.dim))
    return Wide(space, batch_size=max(width, _LEAST_WIDTH))
