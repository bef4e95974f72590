"""Searches for the whole trade-off between several objectives."""

from jaxga.algorithms.fronts.nsga2 import NSGA2

__all__ = ["NSGA2"]
