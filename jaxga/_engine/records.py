"""What an algorithm asks for, and what it is told. It never learns who evaluates its points."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array
from jaxtyping import PyTree


class Request(NamedTuple):
    """A batch to evaluate."""

    genes: Array  # As the algorithm bred them, a row a candidate.
    points: Array  # What they stand for in the user's box.
    needed: Array | None  # The rows whose values matter, or None for all.
    key: Array  # For a noisy objective.


class Score(NamedTuple):
    """What evaluating gave, a row a point. A part that is None costs nothing."""

    values: Array  # One number a row, or one for each objective. NaN may be among them.
    margins: Array | None = None  # The constraints' values: at most 0 where they hold.
    known: Array | None = None  # False where a row was skipped, or its call failed.
    aux: PyTree[Array] = None
    gradient: Callable[[Array], Array] | None = None  # Of f at a row of genes, or else NaN.


class Offer(NamedTuple):
    """What the scores of a search will hold, so that an algorithm can prepare to use it."""

    margins: int = 0
    gradients: bool = False
