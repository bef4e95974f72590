"""Counts the independent runs that have ended at the best point."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._engine.ranking import is_infeasible
from jaxga.algorithms.convergence import value_resolution
from jaxga.algorithms.es.walls import gene_range
from jaxga.spaces import Space

_FEWEST = 5
_MOST = 16


class Votes(NamedTuple):
    """The runs that ended at one point, and those that ended elsewhere."""

    genes: Array
    fitness: Array
    agreed: Array
    missed: Array

    @classmethod
    def begin(cls, genes: Array) -> "Votes":
        zero = jnp.zeros((), np.int32)
        return cls(genes, jnp.full((), jnp.inf, genes.dtype), zero, zero)

    def about(self, space: Space, best_genes: Array, best: Array) -> "Votes":
        """If the best point is another one now, all earlier runs have missed it."""
        same = agree(space, self.genes, self.fitness, best_genes, best)
        return Votes(
            genes=jnp.where(same & (self.agreed > 0), self.genes, best_genes),
            fitness=jnp.where(same & (self.agreed > 0), self.fitness, best),
            agreed=jnp.where(same, self.agreed, 0),
            missed=jnp.where(same, self.missed, jnp.minimum(self.missed + self.agreed, _MOST)),
        )

    def after(self, ended: Array, agrees: Array) -> "Votes":
        agreed = self.agreed + jnp.sum(ended & agrees, dtype=np.int32)
        missed = self.missed + jnp.sum(ended & ~agrees, dtype=np.int32)
        return self._replace(agreed=jnp.minimum(agreed, _MOST), missed=jnp.minimum(missed, _MOST))

    @property
    def settled(self) -> Array:
        enough = self.agreed >= jnp.minimum(_FEWEST + self.missed, _MOST)
        return enough & (self.fitness < jnp.inf) & ~is_infeasible(self.fitness)


def agree(space: Space, genes: Array, fitness: Array, best_genes: Array, best: Array) -> Array:
    """Says whether a point is the best one, by its value or by its place."""
    span = gene_range(space)
    share = max(1e-4, 10 * math.sqrt(jnp.finfo(space.dtype).eps))
    tolerance = share * jnp.minimum(jnp.abs(best_genes) + 0.03 * span, span)
    close = jnp.all(jnp.abs(space.nearest(genes, best_genes) - best_genes) <= tolerance)
    alike = is_infeasible(fitness) == is_infeasible(best)
    return (close & alike) | (fitness - best <= 8 * value_resolution(best))
