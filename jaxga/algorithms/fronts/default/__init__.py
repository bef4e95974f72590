"""The search that `pareto` makes unless it is given another."""

from jaxga.algorithms.fronts.default.algorithm import FrontSearch

__all__ = ["FrontSearch"]
