"""A small search often ends within its first descents, so the other searchers need no compile."""

import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.portfolio.algorithm import Portfolio
from jaxga.algorithms.portfolio.schedule import DESCENT
from jaxga.algorithms.portfolio.state import PortfolioState


def begins_with_descents(algo: Algorithm) -> bool:
    """Says whether this is a portfolio that runs its searchers in turn."""
    return isinstance(algo, Portfolio) and not algo._is_wide


def descent_only(algo: Algorithm) -> Algorithm:
    """Returns an algorithm that compiles sooner, and is the same for as long as it `descends`."""
    return algo.replace(_descent_only=True) if begins_with_descents(algo) else algo


def descends(search: PortfolioState) -> Array:
    """Says whether a portfolio has only descended, and does so next. Every search begins so."""
    schedule = search.control.schedule
    return (schedule.active == DESCENT) & jnp.all(schedule.spent[..., :DESCENT] == 0, axis=-1)
