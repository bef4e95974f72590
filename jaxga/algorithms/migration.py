"""Who leaves an island, where they go, and whom they replace."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxga._kernels import random
from jaxga._kernels.ranking import NO_ROW
from jaxga._kernels.shuffle import shuffled
from jaxga._kernels.xla import replace_rows, take_rows


class Migrants(NamedTuple):
    """Copies of members. One whose fitness is +inf settles nowhere."""

    genes: Array
    fitness: Array
    extras: tuple[Array, ...] = ()


class Island(NamedTuple):
    """The part of a search state that migration sees. Only the first `size` rows take part.

    A search state may name, in `_migrates_by`, a field that orders its members in the place of
    `fitness`, and in `_migrates_with`, further fields that have a row a member.
    """

    population: Array
    fitness: Array
    size: Array
    extras: tuple[Array, ...] = ()

    @classmethod
    def of(cls, search: Any) -> "Island":
        """A search state may say how many rows are `filled`, and that it is still `filling`."""
        fitness, *extras = (getattr(search, name) for name in _fields_of(search))
        *islands, rows = fitness.shape
        size = getattr(search, "filled", jnp.full(islands, rows, np.int32))
        size = jnp.where(getattr(search, "filling", False), 0, size)
        return cls(search.population, fitness, size, tuple(extras))

    def into(self, search: Any) -> Any:
        """Returns the search state, a `Frozen` or a named tuple, with these members."""
        replace = search._replace if hasattr(search, "_replace") else search.replace
        fields = zip(_fields_of(search), (self.fitness, *self.extras), strict=True)
        return replace(population=self.population, **dict(fields))


def emigrants(key: Array, island: Island, count: int) -> Migrants:
    """Copies `count` distinct members at random."""
    # No fitness is NaN. Reading it lets a GPU draw in the kernel that finds the worst members.
    tickets = jnp.where(jnp.isnan(island.fitness), 0, random.uniform(key, island.fitness.shape))
    rows = _highest(tickets, island.size, count)
    fitness = jnp.where(rows < island.size, take_rows(island.fitness, rows), jnp.inf)
    extras = tuple(take_rows(leaf, rows) for leaf in island.extras)
    return Migrants(take_rows(island.population, rows), fitness, extras)


def around_ring(key: Array | None, migrants: Migrants) -> Migrants:
    """Moves every island's migrants to the next: in order, or on a ring drawn from `key`."""
    if key is None:
        return jax.tree.map(lambda leaf: jnp.roll(leaf, 1, axis=0), migrants)
    count = len(migrants.fitness)
    ring = shuffled(key, count, np.arange(count))
    senders = replace_rows(ring, ring, jnp.roll(ring, 1))
    return jax.tree.map(lambda leaf: take_rows(leaf, senders), migrants)


def to_neighbours(groups: Sequence[Migrants], mesh: Mesh) -> list[Migrants]:
    """Moves migrants around the fixed ring, for groups of islands that each divide over a mesh.

    A device sends only the migrants of its last island in each group, and only to the next device.
    """
    (axis,), size = mesh.axis_names, mesh.size

    def shifted(*parts: Array) -> list[Array]:
        leaving = jnp.stack([part[-1:] for part in parts])
        arriving = lax.ppermute(leaving, axis, [(n, (n + 1) % size) for n in range(size)])
        # What comes round to the first device ends one group, and so enters the next group.
        arriving = jnp.where(lax.axis_index(axis) == 0, jnp.roll(arriving, 1, axis=0), arriving)
        return [
            jnp.concatenate([new, part[:-1]]) for new, part in zip(arriving, parts, strict=True)
        ]

    split = PartitionSpec(axis)
    shift = jax.shard_map(shifted, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    fields = (shift(*leaves) for leaves in zip(*map(jax.tree.leaves, groups), strict=True))
    structure = jax.tree.structure(groups[0])
    return [jax.tree.unflatten(structure, own) for own in zip(*fields, strict=True)]


def settle(island: Island, migrants: Migrants) -> Island:
    """Puts migrants in the place of the worst members."""
    worst = _highest(island.fitness, island.size, len(migrants.fitness))
    rows = jnp.where((migrants.fitness < jnp.inf) & (worst < island.size), worst, NO_ROW)
    members = Migrants(island.population, island.fitness, island.extras)
    genes, fitness, extras = replace_rows(members, rows, migrants)
    return Island(genes, fitness, island.size, extras)


def _fields_of(search: Any) -> tuple[str, ...]:
    return getattr(search, "_migrates_by", "fitness"), *getattr(search, "_migrates_with", ())


def _highest(values: Array, size: Array, count: int) -> Array:
    """The rows of the `count` highest among the first `size` values, then any later rows."""
    values = jnp.where(lax.iota(np.int32, len(values)) < size, values, -jnp.inf)
    return lax.argmax(values, 0, np.int32)[None] if count == 1 else lax.top_k(values, count)[1]
