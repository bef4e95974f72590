"""A search over mixed variables, and the rule by which `minimize` picks its algorithm."""

from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.mixed.algorithm import Mixed
from jaxga.algorithms.surrogate import Surrogate
from jaxga.spaces import Space

__all__ = ["Mixed", "algorithm_for"]


def algorithm_for(space: Space, budget: int, batch_size: int | None) -> Algorithm | None:
    """Returns the algorithm for `method="auto"`, or None where `Portfolio` does better."""
    unordered = space._option_counts is not None or bool(space._orders)
    if budget <= (300 if unordered else 100):
        return Surrogate(space, batch_size=batch_size or 1)
    return Mixed(space, batch_size=batch_size or 6) if unordered else None
