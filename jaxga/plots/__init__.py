"""Figures of runs, fronts and bias. Each draws on `ax`, or on a new figure, and returns it.

Calling one again with the same axes and a new `label` adds a series in the next colour.
"""

from jaxga.plots._front import front
from jaxga.plots._landscape import animation, population
from jaxga.plots._position import density, success
from jaxga.plots._progress import convergence, islands, probabilities

__all__ = [
    "animation",
    "convergence",
    "density",
    "front",
    "islands",
    "population",
    "probabilities",
    "success",
]
