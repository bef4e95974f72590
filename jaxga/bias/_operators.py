"""Applies an operator once to uniform parents, by the same code that the algorithms use."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _checks
from jaxga._kernels import random
from jaxga.algorithms.mating import breed, mutate
from jaxga.bias._report import Report
from jaxga.bias._seeds import seed_words
from jaxga.bias._tally import FEWEST_GROUPS, GROUPS, Tally, landings
from jaxga.crossover import Crossover
from jaxga.crossover._base import as_crossover
from jaxga.mutation import Mutation
from jaxga.mutation._base import as_mutations
from jaxga.spaces import Space

_GENES_AT_ONCE = 2**22


def of_crossover(
    crossover: Any, space: Space, *, samples: int = 100_000, bins: int = 20, seed: int = 0
) -> Report:
    """Measures the first child of independent matings of uniform parents, after its repair.

    Args:
        crossover: One of ours, or a plain function.
        space: Where the parents are drawn. It also brings a stray child back into range.
        samples: The number of matings.
        bins: The number of equal bins along each variable.
        seed: The same seed gives the same report.

    >>> import jaxga
    >>> box, bounds = jaxga.crossover.Box(), ([0, 0], [1, 1])
    >>> report = jaxga.bias.of_crossover(box, jaxga.spaces.Bounded(*bounds))
    >>> report.biased, round(report.edge_to_center, 1)
    (True, 0.2)
    >>> jaxga.bias.of_crossover(box, jaxga.spaces.Quotient(*bounds)).biased
    False
    """
    if isinstance(crossover, Mutation):
        raise TypeError(f"{type(crossover).__name__} is a mutation: use jaxga.bias.of_mutation")
    tally, crossover = Tally(space, bins), as_crossover(crossover)
    parents = crossover.parent_count(space.dim)
    return _measure(tally, space, partial(_cross, crossover, space), parents, samples, seed)


def of_mutation(
    mutation: Any,
    space: Space,
    *,
    generation: int = 0,
    samples: int = 100_000,
    bins: int = 20,
    seed: int = 0,
) -> Report:
    """Measures uniform genes after a mutation and its repair. Genes that it skips count too.

    Args:
        mutation: One of ours, a plain function, or a sequence to apply in order. Its `parent_gap`
            is the gap to another uniform point.
        generation: The generation number, for a mutation whose rate or size changes over a run.
        space, samples, bins, seed: As for `of_crossover`.

    >>> import jaxga
    >>> noise = jaxga.mutation.Gaussian(0.1, rate=1)
    >>> report = jaxga.bias.of_mutation(noise, jaxga.spaces.Bounded([0], [1], repair="clip"))
    >>> report.biased, round(report.on_boundary, 2)
    (True, 0.08)
    """
    if isinstance(mutation, Crossover):
        raise TypeError(f"{type(mutation).__name__} is a crossover: use jaxga.bias.of_crossover")
    tally = Tally(space, bins)
    now = np.int32(_checks.count("generation", generation, 0, 2**31 - 1))
    apply = partial(_mutate, as_mutations(mutation), space, now)
    return _measure(tally, space, apply, 2, samples, seed)


def _measure(
    tally: Tally,
    space: Space,
    apply: Callable[[Array, Array], Array],
    parents: int,
    samples: int,
    seed: int,
) -> Report:
    samples = _checks.count("samples", samples, FEWEST_GROUPS)
    pieces = min(math.ceil(samples * parents * space.dim / _GENES_AT_ONCE), samples)
    size = math.ceil(samples / pieces)
    starts = range(0, samples, size)
    for start, keys in zip(starts, seed_words(seed, len(starts), 2), strict=True):
        # Sampling and decoding are compiled apart from the operator, so all operators share them.
        genes = apply(keys[1], _uniform_parents(space, keys[0], parents, size))
        points, in_strip = map(np.asarray, landings(space, genes))
        used = min(size, samples - start)
        for rows in np.array_split(np.arange(used), min(math.ceil(GROUPS / pieces), used)):
            tally.add(points[rows], in_strip[rows])
    return tally.report()


@partial(jax.jit, static_argnums=(2, 3))
def _uniform_parents(space: Space, key: Array, parents: int, size: int) -> Array:
    return space.sample(key, parents * size).reshape(parents, size, -1)


@jax.jit
def _cross(crossover: Crossover, space: Space, key: Array, parents: Array) -> Array:
    key = jax.random.wrap_key_data(key, impl="threefry2x32")
    return breed(crossover, space, key, parents, 1)[0]


@jax.jit
def _mutate(
    mutations: tuple[Mutation, ...], space: Space, generation: Array, key: Array, parents: Array
) -> Array:
    keys, gap = random.split(key, len(mutations)), jnp.abs(parents[0] - parents[1])
    return mutate(mutations, space, keys, parents[0], gap, generation)
