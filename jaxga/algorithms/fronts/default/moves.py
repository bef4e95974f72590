"""The ways in which the default search makes a candidate from what it remembers.

Each row of a batch has one move and one parent, and gets several candidates from them.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels import random
from jaxga._kernels.xla import take_rows
from jaxga.algorithms.fronts.default.state import LISTED, FrontState
from jaxga.algorithms.fronts.pairs import in_blocks
from jaxga.spaces import Space
from jaxga.spaces._base import along

_NEIGHBOURS = 7
_BASINS = 6
_PARENT_BIAS = 2.5
_ETA = 15
_REORDER_RATE = 0.8


class Move(enum.IntEnum):
    """Up to `GENE_DIFFERENCE` a move changes few genes. From `END` on it serves one objective."""

    GENE_STEP = 0  # Polynomial mutation of one gene, which finds the next dip of a rugged f.
    GENE_RESET = 1  # One gene anywhere, often on a bound.
    GENE_DIFFERENCE = 2  # A difference of two members, in a gene or two.
    CROSS = 3  # Simulated binary crossover in half of the genes.
    DIFFERENCE = 4  # A difference of two members, in nearly all genes.
    ALONG_FRONT = 5  # A difference of two neighbours on the front.
    STRIDE = 6  # A Gaussian step, of about the length that found the parent.
    END = 7  # Differential evolution among the best points of one objective.
    BASIN = 8  # A Gaussian step from the best point of a lesser basin.


_SHARES = np.array([5, 1, 1, 2, 2, 3, 3, 2, 2]) / 21


class Candidates(NamedTuple):
    """(candidates, rows, dim) genes, and for each row its move and the objective that it serves."""

    genes: Array
    move: Array
    objective: Array


def candidates(space: Space, key: Array, search: FrontState, count: int, rows: int) -> Candidates:
    """Draws `count` candidates in range for each row."""
    members, lists, dtype = search.members, search.lists, space.dtype
    keys, objectives = random.split(key, 4), members.values.shape[1]
    turn, rank, aim, basin, size = random.uniform(keys[0], (5, rows), dtype)
    first, second, weight, pull, coin = random.uniform(keys[1], (5, count, rows), dtype)
    u, v = random.uniform(keys[2], (2, count, rows, space.dim), dtype)
    normal = random.normal_quantile(v.astype(np.float32)).astype(dtype)

    # Evenly spaced turns give every batch nearly the same mix.
    turns = (lax.iota(dtype, rows) / rows + turn[0]) % 1
    move = (turns[:, None] >= np.cumsum(_SHARES)[None, :-1].astype(dtype)).sum(1, dtype=np.int32)
    living = (members.violation < jnp.inf).sum(dtype=np.int32)
    parents, objective = _index(rank**_PARENT_BIAS, living), _index(aim, objectives)
    parent = take_rows(members.genes, parents)[None]
    one, other = (take_rows(members.genes, each) for each in _two(first, second, living))
    mate, neighbours = space.nearest(one, parent), _neighbours(search, parents)
    near = (
        take_rows(members.genes, neighbours[np.arange(rows)[None], each])
        for each in _two(first, second, jnp.minimum(living, _NEIGHBOURS))
    )
    lengths = (lists.fitness < jnp.inf).sum(axis=1, dtype=np.int32)
    elite = [
        lists.genes[objective[None], each]
        for each in (
            _index(coin**2, jnp.minimum(lengths[objective], LISTED // 2)[None]),
            jnp.zeros((1, rows), np.int32),
            *_two(first, second, lengths[objective][None]),
        )
    ]
    basins = jnp.minimum(lengths[objectives + objective], _BASINS)
    lesser_basin = jnp.where(basins > 1, 1 + _index(basin, basins - 1), 0)
    centre = lists.genes[objectives + objective, lesser_basin][None]

    def between(a: Array, b: Array) -> Array:
        return a - space.nearest(b, a)

    width, lower = along(space.width, u), along(space.edges[0], u)
    picked = _one_gene(u, width > 0)
    factor, size = 0.3 + 0.7 * weight[..., None], size[None, :, None]
    difference, side = between(one, other), jnp.where(coin < 0.5, -1, 1).astype(dtype)[..., None]
    step = width * (1 - pull[..., None] ** (1 / _ETA))
    if space.grid is not None:
        step = jnp.maximum(step, along(space.grid.step, u))
    spread = jnp.where(u < 0.25, 4 * u, 1 / jnp.maximum(2 - 4 * u, 1e-6)) ** (1 / (_ETA + 1))
    stride = take_rows(members.stride, parents)[None, :, None] * 10 ** (1.3 * size - 1)
    made = {
        Move.GENE_STEP: jnp.where(picked, parent + side * step, parent),
        Move.GENE_RESET: jnp.where(picked, lower + width * (1.4 * v - 0.2), parent),
        Move.GENE_DIFFERENCE: jnp.where(
            picked | (v < 1 / space.dim),
            parent + jnp.where(side > 0, 1, factor) * difference,
            parent,
        ),
        Move.CROSS: jnp.where(
            u < 0.5, (parent + mate + jnp.sign(normal) * spread * (parent - mate)) / 2, parent
        ),
        Move.DIFFERENCE: jnp.where(picked | (v < 0.9), parent + factor * difference, parent),
        Move.ALONG_FRONT: parent + factor * between(*near),
        Move.STRIDE: parent + normal * width * stride,
        Move.END: elite[0]
        + pull[..., None] * between(elite[1], elite[0])
        + factor * between(*elite[2:]),
        Move.BASIN: centre + normal * width * 10 ** (0.8 * size - 1.7),
    }
    which = move[None, :, None]
    genes = lax.select_n(jnp.broadcast_to(which, u.shape), *(made[each] for each in Move))
    origin = jnp.where(which == Move.END, elite[0], jnp.where(which == Move.BASIN, centre, parent))
    genes = space.snap(space.repair(genes, origin))
    if space._option_counts is not None or space._orders:
        genes = _without_arithmetic(space, keys[3], genes, origin, one, picked)
    return Candidates(genes, move, objective)


def _without_arithmetic(
    space: Space, key: Array, genes: Array, origin: Array, mate: Array, picked: Array
) -> Array:
    """Gives choices and orders moves of their own, since their genes are only labels."""
    keys = random.split(key, 2)
    u, v = random.uniform(keys[0], (2, *genes.shape), genes.dtype)
    if space._option_counts is not None:
        options = along(np.array(space._option_counts, genes.dtype), genes)
        another = (origin + 1 + jnp.floor(u * (options - 1))) % jnp.maximum(options, 1)
        changed = jnp.where(picked | (v < 0.2), another, mate)
        genes = jnp.where((options > 0) & (genes != origin), changed, genes)
    kind, coin, anywhere = random.uniform(keys[1], (3, *genes.shape[:-1], 1), genes.dtype)
    for start, stop in space._orders:
        order, item = origin[..., start:stop], picked[..., start:stop]
        partner = _one_gene(u[..., start:stop], ~item)
        own, its = (jnp.where(each, order, 0).sum(-1, keepdims=True) for each in (item, partner))
        inside = (order >= jnp.minimum(own, its)) & (order <= jnp.maximum(own, its))
        # A stretch is reversed, two items swap, or one moves.
        mirrored = jnp.where(
            jnp.where(kind < 0.4, inside, item | partner), own + its - order, order
        )
        moved = jnp.where(kind < 0.65, mirrored, jnp.where(item, anywhere, order))
        reorders = item.any(axis=-1, keepdims=True) & (coin < _REORDER_RATE)
        genes = jnp.where(reorders, origin.at[..., start:stop].set(jnp.clip(moved, 0, 1)), genes)
    return genes


def _neighbours(search: FrontState, parents: Array) -> Array:
    """For each parent, the members nearest to it in value. Among infeasible ones, the best."""
    scaled = search.scale(search.members.values)
    feasible = search.members.violation == 0

    def nearest(parent: Array) -> Array:
        squares = ((scaled - take_rows(scaled, parent)[None]) ** 2).sum(axis=1)
        squares = jnp.where(feasible, squares, jnp.inf).astype(np.float32)
        return lax.top_k(-squares, _NEIGHBOURS)[1]

    return in_blocks(nearest, parents)


def _one_gene(uniforms: Array, allowed: Array) -> Array:
    """Marks one of the allowed genes in each row."""
    gene = lax.argmax(jnp.where(allowed, uniforms, -1), uniforms.ndim - 1, np.int32)
    return gene[..., None] == lax.broadcasted_iota(np.int32, uniforms.shape, uniforms.ndim - 1)


def _index(uniforms: Array, limit: Array | int) -> Array:
    """Maps uniforms to range(limit), or to 0 if that is empty."""
    index = (uniforms * jnp.asarray(limit, uniforms.dtype)).astype(np.int32)
    return jnp.maximum(jnp.minimum(index, limit - 1), 0)


def _two(first: Array, second: Array, limit: Array) -> tuple[Array, Array]:
    """Two entries of range(limit), which differ if they can."""
    one = _index(first, limit)
    return one, (one + 1 + _index(second, limit - 1)) % jnp.maximum(limit, 1)
