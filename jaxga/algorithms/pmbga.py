"""One island of DPMBGA: a normal distribution fitted to the best members."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels import random
from jaxga._kernels.xla import lowest, matmul, put_rows, replace_rows, short_sum, take_rows
from jaxga._pytree import Frozen
from jaxga.algorithms.archive import Archive, fingerprints
from jaxga.algorithms.base import Algorithm, saturating_add
from jaxga.algorithms.convergence import ranks_of
from jaxga.algorithms.mating import confine
from jaxga.spaces._base import reciprocal

_MOST_COMPARED = 64  # Up to this size, comparing all pairs is faster than a sort.


class PMBGASearch(Frozen):
    """A population, the steps that it has taken, and its archive if it uses PCA."""

    population: Array
    fitness: Array
    generation: Array
    archive: Archive | None

    @property
    def fresh(self) -> Array:
        """Whether the next ask returns uniform samples."""
        return self.generation == 0


class PMBGA(Algorithm, static=("population_size", "sample_size", "elites", "archive_size")):
    """The model that `DPMBGA` describes, whose checked settings it takes.

    With no `archive_size` it does no PCA, and its program holds no eigendecomposition.
    """

    population_size: int
    sample_size: int
    elites: int
    archive_size: int | None
    amplification: Any
    mutation_rate: Any
    erase_interval: Any

    def __init__(self, **fields: Any) -> None:
        Frozen.__init__(self, **fields)

    @property
    def batch_size(self) -> int:
        return self.population_size

    def start(self, key: Array) -> PMBGASearch:
        space, size = self.space, self.population_size
        return PMBGASearch(
            population=jnp.broadcast_to(space.lower, (size, space.dim)),
            fitness=jnp.full(size, jnp.inf, space.dtype),
            generation=jnp.zeros((), np.int32),
            archive=None if self.archive_size is None else Archive.empty(space, self.archive_size),
        )

    def propose(self, key: Array, search: PMBGASearch) -> tuple[Array, PMBGASearch]:
        space, size, count = self.space, self.population_size, self.sample_size
        uniform_key, mask_key, normal_key = random.split(key, 3)
        uniform = space.sample(uniform_key, size + count)
        prints = fingerprints(search.population)
        fitness = jnp.where(_repeats(search.fitness, prints), jnp.inf, search.fitness)
        half, distinct = size // 2, jnp.sum(fitness < jnp.inf, dtype=np.int32)
        fitness, best = _best(fitness, count if search.archive is None else max(count, half))
        genes = take_rows(search.population, best)
        # As in the paper, random points make up a sample that has too few distinct members.
        sample = jnp.where(
            np.arange(count, dtype=np.int32)[:, None] < distinct, genes[:count], uniform[size:]
        )
        axes = None
        if search.archive is not None:
            offers = genes[:half], fitness[:half], take_rows(prints, best[:half])
            archive = self._erased(search.archive, search.generation).offered(space, *offers)
            search, axes = search.replace(archive=archive), archive.axes
        children = self._children(normal_key, sample, axes)
        rate = jnp.asarray(self.mutation_rate, np.float32)
        mutated = (random.uniform(mask_key, children.shape) < rate) | search.fresh
        return jnp.where(mutated, uniform[:size], children), search

    def update(self, key: Array, search: PMBGASearch, genes: Array, fitness: Array) -> PMBGASearch:
        if self.elites:
            values, elites = _best(search.fitness, self.elites)
            worst = _best(-fitness, self.elites, skip=search.fresh)[1]
            kept = take_rows(search.population, elites), values
            genes, fitness = replace_rows((genes, fitness), worst, kept)
        generation = saturating_add(search.generation, 1)
        return search.replace(population=genes, fitness=fitness, generation=generation)

    def _erased(self, archive: Archive, generation: Array) -> Archive:
        if self.erase_interval is None:
            return archive
        due = generation % jnp.asarray(self.erase_interval, np.int32) == 0
        return archive.replace(fitness=jnp.where(due, jnp.inf, archive.fitness))

    def _children(self, key: Array, sample: Array, axes: Array | None) -> Array:
        """Draws from a normal with the sample's mean, and its amplified variance on each axis."""
        space, anchor = self.space, sample[:1]
        width = space.width[None]
        offsets = space.nearest(sample, anchor) - anchor
        shift = short_sum(offsets)[None] / len(sample)
        mean, deviations = anchor + shift, (offsets - shift) * reciprocal(width)
        if axes is not None:
            deviations = matmul(deviations, axes)
        gain = jnp.asarray(self.amplification, space.dtype) / (len(sample) - 1)
        spread = jnp.sqrt(gain * short_sum(deviations**2))[None]

        def draw(key: Array) -> Array:
            noise = random.normal(key, (self.population_size, space.dim), space.dtype)
            if axes is None:
                return mean + noise * spread * width
            # Rotating the noise first does not change its distribution. It makes the children
            # independent of the axes' order and signs, which differ between eigenvalue solvers.
            return mean + matmul(matmul(noise, axes) * spread, axes.T) * width

        return space.snap(confine(space, key, draw, mean, genewise=axes is None))


def _best(fitness: Array, count: int, skip: Array | bool = False) -> tuple[Array, Array]:
    """The `count` lowest values, in order, and their rows. The earlier row wins a tie.

    If `skip` holds, the rows lie past the end.
    """
    if count == 1:
        least, position = lowest(fitness, skip)
        return least[None], position[None]
    if len(fitness) > _MOST_COMPARED:
        rows = jnp.argsort(fitness)[:count].astype(np.int32)
    else:
        row = np.arange(len(fitness), dtype=np.int32)
        matches = ranks_of(fitness)[None] == row[:count, None]
        rows = jnp.sum(jnp.where(matches, row[None], 0), 1, np.int32)
    return take_rows(fitness, rows), jnp.where(skip, len(fitness), rows)


def _repeats(fitness: Array, prints: Array) -> Array:
    """Marks each member that is the same as an earlier one."""
    row = np.arange(len(fitness), dtype=np.int32)
    if len(fitness) > _MOST_COMPARED:
        fitness, prints, rows = lax.sort((fitness, prints, jnp.asarray(row)), num_keys=3)
        same = (fitness[1:] == fitness[:-1]) & (prints[1:] == prints[:-1])
        return put_rows(jnp.zeros(len(row), bool), rows[1:], same)
    same = (fitness[:, None] == fitness[None]) & (prints[:, None] == prints[None])
    return jnp.any(same & (row[:, None] < row), axis=0)
