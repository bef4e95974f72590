"""Differential evolution: the algorithm, and its two ways of making a rival for a member."""

from jaxga.algorithms.de.algorithm import DE, DESearch

__all__ = ["DE", "DESearch"]
