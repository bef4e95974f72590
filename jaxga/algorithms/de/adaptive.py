"""Rivals whose step size and crossover rate follow those of recent successes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels import random
from jaxga._kernels.xla import take_rows
from jaxga.algorithms.de.blocks import another, below
from jaxga.spaces import Space
from jaxga.spaces._base import clip, reciprocal

# The scale F and the crossover rate CR that a run starts with, and how widely they are drawn.
_FIRST_SETTINGS = (0.5, 0.8)
_SPREAD = 0.1
# This share of the rivals draws both around a high value, so that long moves are never unlearnt.
_BOLD_SHARE, _BOLD_SETTING = 0.2, 0.9
# A guide is the best of this many random members, and so about one of the best sixth.
_TOURNAMENT = 6
# Successes fade over this many generations.
_REMEMBERED = 5


def first_memory(dtype: Any) -> np.ndarray:
    """Returns the weighted sums of F and CR over past successes, and under them of their squares.

    The ratio of the two rows is the Lehmer mean, which leans towards the larger values.
    """
    first = np.array(_FIRST_SETTINGS, dtype)
    return np.stack([first, first**2])


def rivals(space: Space, key: Array, search: Any, rows: Array, size: Array) -> tuple[Array, Array]:
    """Returns a rival for each of these rows, by DE/current-to-pbest/1/bin, and its F and CR."""
    count, dim, dtype = len(rows), space.dim, space.dtype
    shares = random.uniform(key, (7 + _TOURNAMENT + dim, count))
    bold, scale, rate, plus, minus, archived, forced = shares[:7]
    means = (search.memory[1] * reciprocal(search.memory[0])).astype(np.float32)
    mean_scale, mean_rate = (jnp.where(bold < _BOLD_SHARE, _BOLD_SETTING, mean) for mean in means)
    # F has a Cauchy distribution, cut off at 0.
    least = -jnp.arctan(mean_scale / _SPREAD)
    scale = jnp.clip(mean_scale + _SPREAD * jnp.tan(least + scale * (1.57 - least)), 0, 1)
    rate = jnp.clip(mean_rate + _SPREAD * random.normal_quantile(rate), 0, 1)

    entrants = below(shares[7 : 7 + _TOURNAMENT], size)
    guide, lowest = entrants[0], take_rows(search.fitness, entrants[0])
    for entrant in entrants[1:]:
        value = take_rows(search.fitness, entrant)
        guide, lowest = jnp.where(value < lowest, entrant, guide), jnp.minimum(value, lowest)
    plus = another(rows, plus, size)
    minus = another(plus, minus, size)
    own, guide, plus = (take_rows(search.population, each) for each in (rows, guide, plus))
    minus = jnp.where(
        (archived < 0.5)[:, None],
        take_rows(search.archive, minus),
        take_rows(search.population, minus),
    )
    move = (space.nearest(guide, own) - own) + (space.nearest(plus, minus) - minus)
    donor = _short_of_walls(space, own + scale.astype(dtype)[:, None] * move, own)
    crossed = rate[:, None] > shares[7 + _TOURNAMENT :].T
    crossed |= lax.iota(np.int32, dim)[None] == below(forced, dim)[:, None]
    return jnp.where(crossed, donor, own), jnp.stack([scale, rate]).astype(dtype)


def remembered(space: Space, search: Any, moves: Array, better: Array, generations: Array) -> Array:
    """Returns the memory after a batch that makes up so many `generations`.

    A success counts by how far it moved (Viktorin et al., 2019), so the units of f play no part.
    """
    distance = jnp.sqrt(jnp.sum((moves * reciprocal(space.width)[None]) ** 2, axis=1))
    weights = jnp.where(better, distance, 0)
    total, settings = weights.sum(), search.settings
    sums = jnp.sum(jnp.stack([settings, settings**2]) * weights[None, None], axis=2)
    fade = jnp.where(total > 0, generations / _REMEMBERED, 0)
    return (1 - fade) * search.memory + fade * sums * reciprocal(total)


def _short_of_walls(space: Space, donor: Array, own: Array) -> Array:
    """Stops a stray gene half way to its wall. Clipping would pile the population up there."""
    halfway = own + (clip(donor, *space.gene_bounds) - own) / 2
    return space.repair(jnp.where(space.strays(donor), halfway, donor))
