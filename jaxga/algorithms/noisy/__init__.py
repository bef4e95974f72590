"""The search that `minimize` runs on a noisy objective."""

from jaxga.algorithms.base import Algorithm
from jaxga.algorithms.noisy.algorithm import NoisyES
from jaxga.spaces import Space

__all__ = ["algorithm_for"]


def algorithm_for(space: Space, batch_size: int | None = None, shared: bool = False) -> Algorithm:
    """Returns the search for a noisy f. `shared` says that a batch's points get the same noise."""
    return NoisyES(space, batch_size=batch_size, shared=shared)
