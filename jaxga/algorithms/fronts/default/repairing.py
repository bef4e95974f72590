"""Moves the latest infeasible points onto their constraints, which is how equalities are met."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels import random
from jaxga._kernels.xla import in_turn_on_cpu, matmul, take_rows
from jaxga.algorithms.fronts.default.recent import Recent, interpolant
from jaxga.spaces import Space
from jaxga.spaces._base import along, reciprocal

_PASSES = 4
_OVERSHOOT = 1e-3  # Of the largest violation, so that a point lands inside and not on the edge.
_MOST_REPAIRED = 0.9


def repaired(space: Space, key: Array, margins: Recent, rows: int) -> tuple[Array, Array]:
    """Returns genes for each row of a batch, and marks those that are worth evaluating.

    Each is one Newton step from a recent point. If that is still infeasible, the next batch takes
    another. The more of the recent points are infeasible, the more of them are repaired.
    """
    genes, values = margins.arrays
    size, centre = min(rows, len(genes)), genes[0][None]
    points = (space.nearest(genes, centre) - centre) * along(reciprocal(space.width), genes)
    slopes = jax.jacfwd(interpolant(points, values, margins.used))
    latest = (margins.next_row - 1 - np.arange(size, dtype=np.int32)) % len(genes)
    starts = take_rows(genes, latest)

    def stepped(start: Array, point: Array, own: Array) -> Array:
        return start + space.width * _newton_step(space, start, own, slopes(point))

    moved = jax.vmap(stepped)(starts, take_rows(points, latest), take_rows(values, latest))
    infeasible = (values > 0).any(axis=1) & margins.used
    chance = jnp.minimum(1.2 * infeasible.mean(dtype=np.float32), _MOST_REPAIRED)
    wanted = take_rows(infeasible, latest) & (random.uniform(key, (size,)) < chance)
    wanted &= jnp.isfinite(moved).all(axis=1) & (margins.count > space.dim)
    moved = space.snap(space.repair(moved, starts))
    return jnp.pad(moved, ((0, rows - size), (0, 0)), "edge"), jnp.pad(wanted, (0, rows - size))


def _newton_step(space: Space, genes: Array, margins: Array, slopes: Array) -> Array:
    """The shortest step, in box widths, after which the linearised margins are just below 0.

    Each pass adds the constraints and the walls that the last one crossed.
    """
    is_real = True if space.grid is None else space.grid.step == 0
    movable = (space.width > 0) & is_real
    slopes = jnp.where(movable[None], slopes, 0)
    per_length = reciprocal(jnp.linalg.norm(slopes, axis=1))
    slopes, margins = slopes * per_length[:, None], margins * per_length
    wanted = -margins - _OVERSHOOT * margins.max()
    low, high = ((bound - genes) * reciprocal(space.width) for bound in space.gene_bounds)
    low, high = jnp.where(space.glued, -1, low), jnp.where(space.glued, 1, high)
    ridge = 100 * np.finfo(genes.dtype).eps * jnp.eye(space.dim, dtype=genes.dtype)

    def solved(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        step, active, free = carry
        held, rows = jnp.where(free, 0, step), jnp.where(active[:, None] & free[None], slopes, 0)
        right = matmul(rows.T, wanted - matmul(slopes, held))
        step = held + in_turn_on_cpu(jnp.linalg.solve, matmul(rows.T, rows) + ridge, right)
        inside = jnp.clip(step, low, high)
        return (
            inside,
            active | (margins + matmul(slopes, step) > 0),
            free & (inside == step),
        ), None

    start: tuple[Array, ...] = jnp.zeros_like(genes), margins > 0, movable
    return lax.scan(solved, start, length=_PASSES)[0][0]
