"""Mutations. Any function `(key, genes, context) -> genes` can stand in for one: see `Mutation`."""

from jaxga.mutation._base import Context, Mutation
from jaxga.mutation._schedule import HarmonicDecay
from jaxga.mutation._textbook import (
    Boundary,
    Gaussian,
    LocalUniform,
    NonUniform,
    Polynomial,
    Random,
)
from jaxga.mutation._typed import TypeI, TypeII

__all__ = [
    "Boundary",
    "Context",
    "Gaussian",
    "HarmonicDecay",
    "LocalUniform",
    "Mutation",
    "NonUniform",
    "Polynomial",
    "Random",
    "TypeI",
    "TypeII",
]
