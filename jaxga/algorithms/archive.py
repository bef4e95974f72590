"""The best distinct points that an island has seen, and their principal axes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.eigen import principal_axes
from jaxga._kernels.xla import matmul, replace_matches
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
        place = jnp.cumsum(~known, dtype=np.int32) - 1
        ranks = size - jnp.sum(offers < held, axis=1, dtype=np.int32) + place
        enters = ~known & (ranks < size)
        # The k-th best newcomer takes the row of the k-th worst point.
        wanted = jnp.where(enters, size - 1 - place, -1)
        overtaken = jnp.sum(
            jnp.where(known[:, None], jnp.inf, offers) < held, axis=0, dtype=np.int32
        )
        own, new = (
            (self.fitness, self.prints, lax.optimization_barrier(self.ranks + overtaken)),
            (fitness, prints, ranks),
        )
        new_fitness, new_prints, new_ranks = replace_matches(own, self.ranks, wanted, new)
        new_genes = jax.vmap(replace_matches, (0, None, None, 1))(
            self.genes, self.ranks, wanted, genes
        )
        entries = jnp.sum(enters, dtype=np.int32)
        used = new_fitness < jnp.inf
        scatter = _scatter_matrix(space, genes[:1], new_genes, used)
        # Newcomers turn the axes only a little if the archive is full, and large.
        near = used.all() & (size > 3 * space.dim)
        return self.replace(
            genes=new_genes,
            fitness=new_fitness,
            prints=new_prints,
            ranks=new_ranks,
            admitted=saturating_add(self.admitted, entries),
            axes=_principal_axes(scatter, self.axes, entries > 0, near),
        )


def _scatter_matrix(space: Space, anchor: Array, genes: Array, used: Array) -> Array:
    """Sums the outer products of the used points' deviations from their mean, in box widths.

    `anchor` is a (1, dim) point among the others. Where genes wrap around, each point is taken at
    its image nearest to the anchor.
    """
    offsets = (space.nearest(genes.T, anchor) - anchor).T * reciprocal(space.width)[:, None]
    offsets, weights = jnp.where(used[None], offsets, 0), used[None].astype(space.dtype)
    total = matmul(offsets, weights.T)
    return matmul(offsets, offsets.T) - total * total.T / weights.sum()


def _principal_axes(scatter: Array, old: Array, changed: Array, near: Array) -> Array:
    """Returns the new axes, or `old` if the points are as before or have collapsed to one."""
    # Solvers differ on a tiny or zero matrix, so they get one of trace 1, or the identity.
    trace = jnp.diagonal(scatter).sum()
    usable = trace >= jnp.finfo(trace.dtype).tiny  # Not so for the NaN of an empty archive.
    matrix = jnp.where(usable, scatter / trace, jnp.eye(len(old), dtype=old.dtype))
    return principal_axes(matrix, old, changed & usable, near)
