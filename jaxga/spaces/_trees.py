"""Flattens bounds that are pytrees, and keeps each leaf's own dtype."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._checks import is_traced
from jaxga._kinds.base import Domain
from jaxga._layout import Layout, read_trees
from jaxga.spaces._box import Box, parse_box, working_dtype


def is_tree(bound: Any) -> bool:
    """Tells a pytree from a number or a flat sequence of numbers, which is one vector."""
    if isinstance(bound, list | tuple):
        if type(bound) is list and all(type(item) in (list, tuple) for item in bound):
            # Rows of plain numbers are no pytree, so that (lower, upper) pairs get an error.
            return any(hasattr(leaf, "shape") for leaf in jax.tree.leaves(bound))
        return not all(item is None or _is_scalar(item) for item in bound)
    if jax.tree_util.all_leaves([bound]):
        return np.ndim(bound) > 1
    return bound is not None


def flatten_trees(
    given: Domain, like: Any, dtype: Any, leaf_dtypes: bool = True
) -> tuple[Domain, Layout, np.dtype]:
    """Returns the domain with an entry a variable, the layout of x, and the working precision."""
    low, high, layout = read_trees(given.lower, given.upper, like)
    own = _leaf_dtypes(given.lower, given.upper, like, layout) if leaf_dtypes else layout.dtypes
    # One leaf with no dtype of its own, or a wide one, puts the whole search in JAX's precision.
    narrow = all(kind is not None and kind.itemsize <= 4 for kind in own)
    dtype = working_dtype(dtype, narrow)
    layout = dataclasses.replace(layout, dtypes=tuple(_kept(kind, dtype) for kind in own))

    flat = Domain(low, high, *map(layout.per_variable, Domain._fields[2:], given[2:]))
    whole = np.repeat(list(map(_is_whole, layout.dtypes)), list(map(math.prod, layout.shapes)))
    if whole.any():
        marks = whole if flat.integrality is None else whole | (flat.integrality != 0)
        flat = flat._replace(integrality=marks)
    return flat, layout, dtype


def parse_leaves(flat: Domain, layout: Layout, dtype: np.dtype) -> Box:
    """Returns the box of a flat domain, with bounds that each leaf's own dtype can hold."""
    low, high = flat[:2]
    if not is_traced(low, high):
        low, high = np.array(low), np.array(high)
        for kind, part in zip(layout.dtypes, layout.parts, strict=True):
            low[part], high[part] = _representable(low[part], high[part], kind)
    name = str if layout.flat else layout.name
    return parse_box(flat._replace(lower=low, upper=high), dtype, name)


def _is_scalar(item: Any) -> bool:
    return jax.tree_util.all_leaves([item]) and np.ndim(item) == 0


def _is_whole(kind: np.dtype | None) -> bool:
    return kind is not None and kind.kind in "iub"


def _leaf_dtypes(lower: Any, upper: Any, like: Any, layout: Layout) -> list[np.dtype | None]:
    """A bound written as a whole number does not make its variable whole. A leaf of `like` does."""
    if like is not None:
        return [getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(like)]
    sides = [side for side in (lower, upper) if jax.tree.structure(side) == layout.structure]

    def common(*bounds: Any) -> np.dtype | None:
        kinds = {bound.dtype for bound in bounds if hasattr(bound, "dtype")}
        kind = kinds.pop() if len(kinds) == 1 else None
        return None if _is_whole(kind) else kind

    return list(map(common, *map(jax.tree.leaves, sides)))


def _kept(kind: np.dtype | None, working: np.dtype) -> np.dtype | None:
    """Returns the dtype that a leaf must be converted to, if any."""
    if kind is None or not (_is_whole(kind) or kind.itemsize < working.itemsize):
        return None
    return jax.dtypes.canonicalize_dtype(kind)


def _representable(low: np.ndarray, high: np.ndarray, kind: np.dtype | None) -> tuple[Any, Any]:
    """Moves bounds inward to values of a leaf's dtype, so that no converted point is outside."""
    if kind is None or not (np.isfinite(low) & np.isfinite(high) & (low <= high)).all():
        return low, high  # Bad bounds are refused later, as the user wrote them.
    if _is_whole(kind):
        least, most = (0, 1) if kind.kind == "b" else (np.iinfo(kind).min, np.iinfo(kind).max)
        return np.maximum(low, least), np.minimum(high, most)
    limit = float(jnp.finfo(kind).max)
    near_low, near_high = (np.clip(bound, -limit, limit).astype(kind) for bound in (low, high))
    up, down = np.nextafter(near_low, kind.type(limit)), np.nextafter(near_high, kind.type(-limit))
    inner_low = np.where(near_low.astype(float) < low, up, near_low).astype(float)
    inner_high = np.where(near_high.astype(float) > high, down, near_high).astype(float)
    empty = inner_low > inner_high
    return np.where(empty, low, inner_low), np.where(empty, high, inner_high)
