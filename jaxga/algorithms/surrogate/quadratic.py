"""Fits quadratics to f and the constraints around the best point, and steps to their minimum.

This gives a smooth problem its last digits, from points that were evaluated anyway.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxga._kernels.xla import in_turn_on_cpu, matmul
from jaxga.algorithms.surrogate import points
from jaxga.algorithms.surrogate.observations import Observations, quantile_of_positive
from jaxga.spaces import Space
from jaxga.spaces._base import reciprocal

_MOST_NUMBERS = 40  # With more, an archive holds too few points even for a term a square.
_MOST_COUPLED = 12  # With more numbers, the model has no products of two.
_MOST_OPTIONS = 48  # With more, the options get no terms.
# Limits may hold a step within the radius, so less damping than a free step needs is tried too.
_EASINGS = (1.0, 0.15, 1e-2, 1e-5)
_PASSES = 6


class Quadratics(NamedTuple):
    """f and then each margin at a step s in the numbers: level + slope·s + s·curvature·s / 2."""

    levels: Array
    slopes: Array
    curvatures: Array

    def at(self, step: Array) -> tuple[Array, Array]:
        """Returns the values and the gradients there."""
        bend = jnp.sum(self.curvatures * step[None, None], axis=2)
        values = self.levels + jnp.sum((self.slopes + bend / 2) * step[None], axis=1)
        return values, self.slopes + bend


def suits(space: Space) -> bool:
    """Says whether the space has numbers, and few enough for this model."""
    return 0 < points.is_number(space).sum() <= _MOST_NUMBERS


def minimum(space: Space, seen: Observations, radius: Array, local: Array, bold: Array) -> Array:
    """Returns genes within about `radius` of the best point or, if `bold`, with any options too.

    A `local` model heeds far points less, which suits a curved valley better than a straight one.
    """
    numbers, centre = np.flatnonzero(points.is_number(space)), seen.points[seen.leader]
    (model, effects), width = _fit(space, seen, radius, local), space.width[numbers]
    if len(effects):
        centre = jnp.where(bold, _with_best_options(space, centre, effects), centre)
    first, last = (space.lower, space.upper) if space.grid is None else space.grid[1:]
    low, high = ((end - centre)[numbers] * reciprocal(width) for end in (first, last))
    if space.periodic is not None:
        wraps = space.periodic[numbers]
        low, high = jnp.where(wraps, -0.5, low), jnp.where(wraps, 0.5, high)
    spacing = points.grid_steps(space, centre)[numbers] * reciprocal(width)
    step = in_turn_on_cpu(_best_step, model, low, high, spacing, jnp.where(bold, 1, radius))
    return centre.at[numbers].add(jnp.where(jnp.isfinite(step), step, 0) * width)


def _with_best_options(space: Space, point: Array, effects: Array) -> Array:
    """Takes the option of each choice that lowers f the most, if any does."""
    counts = points.option_counts(space)
    options = np.minimum(np.arange(counts.max())[None], counts[:, None] - 1)
    effects = effects[np.maximum((np.cumsum(counts) - counts)[:, None] + options, 0)]
    lowers = (counts > 0) & (effects.min(axis=1) < 0)
    return jnp.where(lowers, jnp.argmin(effects, axis=1).astype(point.dtype), point)


def _fit(space: Space, seen: Observations, radius: Array, local: Array) -> tuple[Quadratics, Array]:
    """Least squares through the best point, in which a point counts less the farther or worse.

    It also returns what each option adds to f, in the place of the best point's.
    """
    dtype, best, counts = space.dtype, seen.take(seen.leader), points.option_counts(space)
    gaps = points.gaps(space, seen.points, best.points[None])
    steps, distances = gaps[:, np.flatnonzero(points.is_number(space))], jnp.sum(gaps**2, axis=1)
    size = steps.shape[1]
    pairs = [(each, each) for each in range(size)]
    pairs += itertools.combinations(range(size if size <= _MOST_COUPLED else 0), 2)
    one, other = np.array(pairs).T
    terms = [steps, steps[:, one] * steps[:, other]]
    if 0 < counts.sum() <= _MOST_OPTIONS:
        options = points.one_hot(space, seen.points)
        terms.append(options * (1 - options[seen.leader][None]))
    design = jnp.concatenate(terms, axis=1)

    # Where the points leave a doubt, the numbers are taken not to interact.
    eps = float(jnp.finfo(dtype).eps)
    ridge = np.full(design.shape[1], eps**0.8, dtype)
    ridge[2 * size : size + len(pairs)] = eps**0.76

    def regression(rises: Array, errors: Array) -> Array:
        usable = jnp.isfinite(rises).all(axis=1) & (seen.fitness < jnp.inf) & (errors < jnp.inf)
        weights = jnp.where(usable, reciprocal(errors), 0)[:, None]
        rows = design * weights
        scales = reciprocal(jnp.abs(rows).max(axis=0))
        rows *= scales[None]
        wanted = matmul(rows.T, jnp.where(usable[:, None], rises * weights, 0))
        return scales[:, None] * in_turn_on_cpu(_solve, matmul(rows.T, rows), ridge, wanted)

    # A quadratic's error grows as the distance cubed, and with the rise of f.
    rises, reach = seen.values - best.values, jnp.sqrt(distances) + radius / 4
    rises /= quantile_of_positive(jnp.abs(rises) / distances, 0.1)
    fading = jnp.where(local, (reach / radius + 0.25) ** 2, 1)
    found = regression(rises[:, None], (jnp.abs(rises) + reach**2) * reach * fading)
    margins = regression(seen.margins - best.margins[None], reach**3)
    found = jnp.concatenate([found, margins], axis=1).T
    halves = jnp.zeros((len(found), size, size), dtype)
    halves = halves.at[:, one, other].set(found[:, size : size + len(pairs)])
    levels = jnp.concatenate([jnp.zeros(1, dtype), best.margins])
    return Quadratics(levels, found[:, :size], halves + halves.mT), found[0, size + len(pairs) :]


def _solve(matrix: Array, diagonal: Array, wanted: Array) -> Array:
    factor = lax.linalg.cholesky(matrix + jnp.diag(diagonal), symmetrize_input=False)
    return cho_solve((factor, True), wanted)


def _best_step(model: Quadratics, low: Array, high: Array, spacing: Array, radius: Array) -> Array:
    """Minimises the first quadratic, between `low` and `high` and where the others are ≤ 0.

    Each pass is a damped Newton step with a stiff spring for every limit that the last one broke.
    Halfway, the numbers on a grid are rounded, and the rest make up for that.
    """
    dtype, slope = low.dtype, model.slopes[0]
    sizes, axes = jnp.linalg.eigh(model.curvatures[0])
    curvature = matmul(axes * jnp.abs(sizes)[None], axes.T)
    blocked = ((low >= 0) & (slope > 0)) | ((high <= 0) & (slope < 0))
    along_axes = matmul(jnp.where(blocked, 0, slope), axes)
    unit = jnp.linalg.norm(along_axes) / radius  # This damping keeps any step within the radius.
    unit = jnp.where(unit > 0, unit, 1)
    dampings = unit * np.logspace(0, -10, 41, dtype=dtype)
    lengths = jnp.linalg.norm(along_axes[None] / (jnp.abs(sizes)[None] + dampings[:, None]), axis=1)
    enough = jnp.where(lengths <= 1.45 * radius, dampings, unit).min()
    dampings = jnp.append(unit, enough * np.array(_EASINGS, dtype))
    give = float(jnp.finfo(dtype).eps) ** 0.4
    stiffness = (unit + jnp.abs(sizes).max()) / give

    def solved(damping: Array) -> tuple[Array, Array]:
        def improve(done: Array, step: Array) -> Array:
            wanted = jnp.clip(step, low, high)
            rounds = (spacing > 0) & (done >= _PASSES // 2)
            wanted = jnp.where(rounds, jnp.round(wanted * reciprocal(spacing)) * spacing, wanted)
            springs = stiffness * (rounds | (step <= low) | (step >= high)).astype(dtype)
            values, normals = (each[1:] for each in model.at(step))
            per_length = reciprocal(jnp.linalg.norm(normals, axis=1))
            # Aiming a little inside a constraint makes up for the spring's give, and the model's.
            excess = values * per_length + 0.01 * jnp.sum(step**2) + 4 * give * radius
            normals = jnp.where((excess > 0)[:, None], normals * per_length[:, None], 0)
            matrix = curvature + stiffness * matmul(normals.T, normals)
            force = slope + matmul(curvature, step) + damping * step + springs * (step - wanted)
            force += stiffness * matmul(excess, normals)
            return step - _solve(matrix, damping + springs, force)

        step = jnp.clip(lax.fori_loop(0, _PASSES, improve, jnp.zeros_like(low)), low, high)
        return step, jnp.linalg.norm(step)

    steps, lengths = lax.map(solved, dampings)
    fits = jnp.where(lengths <= 1.5 * radius, jnp.arange(len(dampings), dtype=np.int32), 0)
    return steps[fits.max()]
