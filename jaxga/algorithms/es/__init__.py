"""Searches that move a normal distribution: its sampling, its learning and its start."""

from jaxga.algorithms.es.algorithm import ES, ESSearch
from jaxga.algorithms.es.gaussian import Draw, Gaussian
from jaxga.algorithms.es.rates import MOST_DOUBLINGS

__all__ = ["ES", "MOST_DOUBLINGS", "Draw", "ESSearch", "Gaussian"]
