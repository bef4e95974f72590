"""Judges candidates: whether each is new, and likely to be feasible and to extend the front."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.xla import take_rows
from jaxga.algorithms.fronts.default.moves import Candidates, Move
from jaxga.algorithms.fronts.default.recent import Recent, interpolant
from jaxga.algorithms.fronts.default.state import FrontState
from jaxga.algorithms.fronts.pairs import in_blocks
from jaxga.spaces import Space
from jaxga.spaces._base import along, reciprocal

MOST_MODELLED = 60  # Beyond this many variables the recent points do not even fix a plane well.
_LEAST_POINTS = 10
_LARGEST = 20.0


def promise(space: Space, search: FrontState, made: Candidates) -> Array:
    """Returns a finite number for each candidate, higher for one that looks better."""
    count, rows, dim = made.genes.shape
    if dim > MOST_MODELLED:
        return jnp.zeros((count, rows), space.dtype)
    centre = search.members.genes[0]

    def predicted(recent: Recent, targets: Array) -> Array:
        def in_widths(genes: Array) -> Array:
            gaps = space.nearest(genes, centre[None]) - centre[None]
            return gaps * along(reciprocal(space.width), genes)

        # The inverse sinh keeps a few huge values from bending the whole model.
        model = interpolant(in_widths(recent.arrays[0]), jnp.arcsinh(targets), recent.used)
        found = in_blocks(model, in_widths(made.genes.reshape(-1, dim)))
        usable = jnp.isfinite(found).all() & (recent.count >= _LEAST_POINTS)
        return jnp.where(usable, jnp.clip(found, -_LARGEST, _LARGEST), 0)

    values = jnp.sinh(predicted(search.values, search.scale(search.values.arrays[1])))
    columns, feasible = search.scale(search.members.values).T, search.members.violation == 0

    def lead(row: Array) -> Array:
        """How much worse the row could be in every objective before a member dominates it."""
        return jnp.where(feasible, (columns - row[:, None]).max(axis=0), _LARGEST).min()

    aimed = jnp.take_along_axis(values, jnp.tile(made.objective, count)[:, None], axis=1)
    for_one = jnp.tile(made.move >= Move.END, count)
    gain = jnp.arcsinh(jnp.where(for_one, -aimed[:, 0], in_blocks(lead, values)))
    # A smooth model would always prefer the shortest of the jumps between dips.
    trusted = (made.move > Move.GENE_DIFFERENCE)[None]
    gain = jnp.where(trusted, gain.reshape(count, rows), 0)
    if search.margins is None:
        return gain
    excess = jnp.maximum(predicted(search.margins, _in_typical_sizes(search.margins)), 0)
    excess = excess.sum(axis=1).reshape(count, rows)
    return jnp.where(excess > 0, -2 * _LARGEST - jnp.where(trusted, excess, 0), gain)


def hashes(space: Space, genes: Array) -> Array:
    """Returns a word for each row of genes, equal for rows that stand for the same x."""
    points = space._canonical(space.decode(genes))
    for start, stop in space._orders:
        order = jnp.argsort(points[..., start:stop], axis=-1)
        points = points.at[..., start:stop].set(order.astype(points.dtype))
    words = lax.bitcast_convert_type(jnp.where(points == 0, 0, points), np.uint32)
    words = words.reshape(*genes.shape[:-1], -1)
    words += along(np.arange(words.shape[-1], dtype=np.uint32) * np.uint32(0x9E3779B9), words)
    for odd in (0x85EBCA6B, 0xC2B2AE35):  # MurmurHash3's finaliser.
        words = (words ^ (words >> 16)) * np.uint32(odd)
    return (words ^ (words >> 16)).sum(axis=-1, dtype=np.uint32)


def is_tried(search: FrontState, words: Array) -> Array:
    """Marks the hashes of points that were lately proposed or told."""
    (tried,), used = search.tried.arrays, search.tried.used
    found = in_blocks(lambda word: ((tried == word) & used).any(), words.ravel())
    return found.reshape(words.shape)


def is_repeat(words: Array) -> Array:
    """Marks each hash that also stands earlier in the vector."""
    index = lax.iota(np.int32, len(words))
    return in_blocks(lambda row: ((words == take_rows(words, row)) & (index < row)).any(), index)


def _in_typical_sizes(margins: Recent) -> Array:
    """Divides each constraint by the geometric mean of its sizes."""
    values = margins.arrays[1]
    counted = margins.used[:, None] & (values != 0)
    logs = jnp.log(jnp.where(counted, jnp.abs(values), 1)).sum(axis=0, keepdims=True)
    counts = jnp.maximum(counted.sum(axis=0, keepdims=True), 1).astype(values.dtype)
    return jnp.clip(values * jnp.exp(-logs / counts), -1e9, 1e9)
