"""A search for costly objectives, in which a model of the points so far proposes the next."""

from jaxga.algorithms.surrogate.algorithm import Surrogate

__all__ = ["Surrogate"]
