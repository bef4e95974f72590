"""The search behind `minimize(method="auto")`: its searchers, and the schedule that runs them."""

from jaxga.algorithms.portfolio.algorithm import Portfolio

__all__ = ["Portfolio"]
