"""Searches that move a normal distribution: its sampling, its learning and its start."""

from jaxga.algorithms.es.algorithm import ES

__all__ = ["ES"]
