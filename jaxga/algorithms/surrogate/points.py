"""Compares points whose variables are of mixed kinds: numbers, choices and orders."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels.xla import greater, matmul
from jaxga.spaces import Space
from jaxga.spaces._base import along, reciprocal

# Any two options lie as far apart as two numbers that differ by this share of their range.
OPTION_GAP = 0.5


def option_counts(space: Space) -> np.ndarray:
    """Returns the number of options of each choice, and 0 for every other gene."""
    return np.array(space._option_counts or (0,) * space.dim, np.int32)


def is_number(space: Space) -> np.ndarray:
    """Marks the genes of reals and integers."""
    marks = option_counts(space) == 0
    for start, stop in space._orders:
        marks[start:stop] = False
    return marks


def grid_steps(space: Space, points: Array) -> Array:
    """Returns how far each gene's next value lies from these points; 0 if it is continuous."""
    steps = jnp.zeros_like(points)
    if space.grid is not None:
        steps += along(space.grid.step, points)
    scale = space._grid_scale if space._scale is None else space._scale
    if scale is None:
        return steps
    x = scale(points)
    uneven = scale.genes(x + along(scale.step, x).astype(x.dtype)) - scale.genes(x)
    return jnp.where(along(scale.marked & (scale.step > 0), x), uneven, steps)


def is_real(space: Space) -> Array:
    """Marks the genes of reals."""
    return is_number(space) & (grid_steps(space, jnp.asarray(space.lower + space.upper) / 2) == 0)


def is_free(space: Space) -> Array:
    """Marks the genes that can take more than one value."""
    first, last = (space.lower, space.upper) if space.grid is None else space.grid[1:]
    return jnp.asarray(last > first)


def canonical(space: Space, genes: Array) -> Array:
    """Returns rows of genes for the same points, which are equal wherever f's arguments are."""
    points = space._canonical(space.decode(genes))
    if space.periodic is not None:
        lower, upper = along(space.lower, points), along(space.upper, points)
        points = jnp.where(along(space.periodic, points) & (points >= upper), lower, points)
    for start, stop in space._orders:
        keys = points[:, start:stop]
        points = points.at[:, start:stop].set(keys_of(places_of(keys), points.dtype))
    return points


def places_of(keys: Array) -> Array:
    """Returns the place of each key among those of its row, from 0. The first wins a tie."""
    return jnp.argsort(jnp.argsort(keys, axis=-1), axis=-1).astype(np.int32)


def keys_of(places: Array, dtype: np.dtype) -> Array:
    """Returns evenly spaced keys that put each item in its place."""
    return (places.astype(dtype) + 0.5) * (1 / places.shape[-1])


def gaps(space: Space, points: Array, origins: Array) -> Array:
    """Returns points − origins in shares of each range, the short way round a period."""
    gap = points - origins
    gap *= along(reciprocal(jnp.asarray(space.width)), gap)
    if space.periodic is not None:
        gap = jnp.where(along(space.periodic, gap), gap - jnp.round(gap), gap)
    if space._option_counts is not None:
        differs = OPTION_GAP * (gap != 0).astype(gap.dtype)
        gap = jnp.where(along(option_counts(space) > 0, gap), differs, gap)
    return gap


def coordinates(space: Space, points: Array) -> Array:
    """Returns rows between which the Euclidean distance is about the length of their `gaps`.

    Each option has a column of its own, and a periodic variable lies on a circle.
    """
    plain = np.flatnonzero(option_counts(space) == 0)
    shares = ((points - space.lower[None]) * reciprocal(space.width)[None])[:, plain] - 0.5
    columns = [shares]
    if space.periodic is not None:
        wraps, angles = space.periodic[plain][None], 2 * np.pi * shares
        circle = jnp.cos(angles) / (2 * np.pi), jnp.sin(angles) / (2 * np.pi)
        columns = [jnp.where(wraps, circle[0], shares), jnp.where(wraps, circle[1], 0)]
    return jnp.concatenate([*columns, one_hot(space, points) * (OPTION_GAP * 0.5**0.5)], axis=1)


def genes_of_columns(space: Space) -> np.ndarray:
    """Returns the gene behind each column of `coordinates`."""
    counts = option_counts(space)
    plain = np.tile(np.flatnonzero(counts == 0), 1 if space.periodic is None else 2)
    return np.concatenate([plain, np.repeat(np.arange(space.dim), counts)])


def one_hot(space: Space, points: Array) -> Array:
    """Returns a column for each option of each choice, with 1 where a point has that option."""
    counts = option_counts(space)
    options = np.concatenate([np.arange(count, dtype=points.dtype) for count in counts])
    return (points[:, np.repeat(np.arange(space.dim), counts)] == options[None]).astype(
        points.dtype
    )


def squared_distances(rows: Array, others: Array) -> Array:
    """Returns a matrix of the squared distances between two sets of `coordinates`."""
    lengths = jnp.sum(rows**2, axis=1)[:, None] + jnp.sum(others**2, axis=1)[None]
    return greater(lengths - 2 * matmul(rows, others.T), jnp.zeros((), rows.dtype))
