"""Measures where an operator or an optimiser puts its samples when f favours no place.

An operator is unbiased if uniform parents give uniform children (Yoon, Kim, Moraglio and Moon,
2011, "A theoretical and empirical study on unbiased boundary-extended crossover for real-valued
representation"). `jaxga.plots.density` draws a `Report`.
"""

from jaxga.bias._operators import of_crossover, of_mutation
from jaxga.bias._optimizers import of_optimizer
from jaxga.bias._report import Report
from jaxga.bias._tally import of_samples

__all__ = ["Report", "of_crossover", "of_mutation", "of_optimizer", "of_samples"]
