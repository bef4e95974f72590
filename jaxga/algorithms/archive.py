"""The best distinct points that an island has seen, and their principal axes."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.xla import in_turn_on_cpu, matmul, put_rows
from jaxga._pytree import Frozen
from jaxga.algorithms.base import saturating_add
from jaxga.spaces import Space
from jaxga.spaces._base import reciprocal


def fingerprints(genes: Array) -> Array:
    """Hashes each row. Two points count as one if both this and their fitness are equal."""
    words = lax.bitcast_convert_type(genes, np.uint32).reshape(len(genes), -1)
    odd = (2 * np.arange(words.shape[1], dtype=np.uint32) + 1) * np.uint32(0x9E3779B1)
    mixed = (words ^ (words >> 15)) * odd[None]
    return jnp.sum(mixed ^ (mixed >> 13), axis=1, dtype=np.uint32)


class Archive(Frozen):
    """Points in no order; a row whose fitness is +inf is empty. `admitted` counts all entries."""

    genes: Array  # (dim, size): a CPU vectorises only a long last axis.
    fitness: Array
    prints: Array
    ranks: Array  # Kept up to date, so that finding the worst takes no sort.
    admitted: Array
    axes: Array  # As columns, with each variable in units of its width.

    @classmethod
    def empty(cls, space: Space, size: int) -> "Archive":
        return cls(
            genes=jnp.broadcast_to(space.lower[:, None], (space.dim, size)),
            fitness=jnp.full(size, jnp.inf, space.dtype),
            prints=jnp.zeros(size, np.uint32),
            ranks=lax.iota(np.int32, size),
            admitted=jnp.zeros((), np.int32),
            axes=jnp.eye(space.dim, dtype=space.dtype),
        )

    def offered(self, space: Space, genes: Array, fitness: Array, prints: Array) -> "Archive":
        """Keeps the best of its own points and these distinct ones, which come best first."""
        size = len(self.fitness)
        offers, held = fitness[:, None], self.fitness[None]
        known = jnp.any((offers == held) & (prints[:, None] == self.prints[None]), axis=1)
        ahead = (offers < held) & ~known[:, None]
        place = jnp.cumsum(~known, dtype=np.int32) - 1
        ranks = size - jnp.sum(ahead, axis=1, dtype=np.int32) + place
        enters = ~known & (ranks < size)
        # The k-th best newcomer takes the row of the k-th worst point.
        vacated = self.ranks[None] == (size - 1 - place)[:, None]
        rows = jnp.sum(jnp.where(vacated, lax.iota(np.int32, size)[None], 0), 1, np.int32)
        rows = jnp.where(enters, rows, size)
        archive = self.replace(
            genes=self.genes.at[:, rows].set(genes.T, mode="drop", wrap_negative_indices=False),
            fitness=put_rows(self.fitness, rows, fitness),
            prints=put_rows(self.prints, rows, prints),
            ranks=put_rows(self.ranks + jnp.sum(ahead, axis=0, dtype=np.int32), rows, ranks),
            admitted=saturating_add(self.admitted, jnp.sum(enters, dtype=np.int32)),
        )
        parts = enters.any(), space, genes[:1], archive.genes, archive.fitness, self.axes
        return archive.replace(axes=in_turn_on_cpu(_refitted, *parts))


def _refitted(
    changed: Array, space: Space, anchor: Array, genes: Array, fitness: Array, old: Array
) -> Array:
    """Returns the principal axes, or `old` if the points are as before or have collapsed to one.

    `anchor` is a (1, dim) point among the others, which picks their images on a glued space.
    """

    def fit() -> Array:
        used = (fitness < jnp.inf)[None]
        offsets = (space.nearest(genes.T, anchor) - anchor).T * reciprocal(space.width)[:, None]
        offsets, weights = jnp.where(used, offsets, 0), used.astype(space.dtype)
        total = matmul(offsets, weights.T)
        scatter = matmul(offsets, offsets.T) - total * total.T / jnp.maximum(weights.sum(), 1)
        # Solvers differ on a tiny or zero matrix, so they get one of trace 1, or the identity.
        scale = reciprocal(jnp.trace(scatter))
        matrix = jnp.where(scale > 0, scatter * scale, jnp.eye(space.dim, dtype=space.dtype))
        new, _ = lax.linalg.eigh(matrix, symmetrize_input=False, sort_eigenvalues=False)
        return jnp.where(scale > 0, new, old)

    return lax.cond(changed, fit, lambda: old)
