"""Reads bounds in any of their forms, and maps between the user's x and a flat vector."""

import dataclasses
import math
import reprlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

_FORMS = (
    "pass a (lower, upper) pair for each variable, scipy.optimize.Bounds, or a tuple of two "
    "arrays or pytrees, (lower, upper)"
)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The pytree that x is. Its leaves lie end to end in the vector that is searched."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def flat(self) -> bool:
        """Whether x is just that vector."""
        return jax.tree_util.treedef_is_leaf(self.structure) and len(self.shapes[0]) == 1

    def unflatten(self, vectors: Any) -> Any:
        """Returns x for a vector, or for each of a stack of them."""
        leaves, start = [], 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            leaves.append(vectors[..., start:end].reshape(vectors.shape[:-1] + shape)[()])
            start = end
        return self.structure.unflatten(leaves)

    def flatten(self, name: str, value: Any, broadcast: bool = True) -> Any:
        """Returns a setting that is shaped like x with one entry a variable."""
        if value is None or self.flat or (broadcast and np.isscalar(value)):
            return value
        try:
            leaves = [np.asarray(leaf, float) for leaf in self.structure.flatten_up_to(value)]
            pairs = list(zip(leaves, self.shapes, strict=True))
            if not broadcast and any(leaf.shape != shape for leaf, shape in pairs):
                raise ValueError("a leaf has the wrong shape")
            return np.concatenate([np.broadcast_to(leaf, shape).ravel() for leaf, shape in pairs])
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be shaped like the bounds, {self.structure} with leaves of shapes "
                f"{list(self.shapes)}, got {reprlib.repr(value)}"
            ) from error

    def name(self, index: int) -> str:
        """Spells a variable as the user would index it."""
        numbered = self.structure.unflatten(range(len(self.shapes)))
        for path, number in jax.tree.leaves_with_path(numbered):
            shape = self.shapes[number]
            if index < math.prod(shape):
                place = [int(axis) for axis in np.unravel_index(index, shape)] if shape else ""
                return f"x{jax.tree_util.keystr(path)}{place}"
            index -= math.prod(shape)
        raise IndexError(index)


def read_bounds(bounds: Any, x0: Any) -> tuple[np.ndarray, np.ndarray, Layout]:
    """Returns flat lower and upper bounds, and the layout of x. The space checks their values."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lower, upper = np.atleast_1d(bounds.lb, bounds.ub)
        if x0 is not None and lower.size == upper.size == 1:  # SciPy lets x0 set their number.
            lower = np.broadcast_to(lower, np.size(x0))
        return _from_trees(lower, upper)
    if _is_two_trees(bounds):
        return _from_trees(*bounds)
    return _from_trees(*_pairs(bounds).T)


def _is_two_trees(bounds: Any) -> bool:
    """Tells (lower, upper) from the pairs of two variables."""
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        return False
    if any(np.isscalar(side) or side is None for side in bounds):
        return False
    if all(hasattr(side, "shape") for side in bounds):
        return isinstance(bounds, tuple) and any(side.shape for side in bounds)

    def is_tree(side: Any) -> bool:
        if type(side) in (list, tuple):
            return any(isinstance(item, list | tuple | Mapping) or np.ndim(item) for item in side)
        return not jax.tree_util.all_leaves([side])

    # A list of named pairs, such as Range(low, high), is still a list of pairs.
    named_pairs = isinstance(bounds, list) and all(hasattr(side, "_fields") for side in bounds)
    return all(map(is_tree, bounds)) and not named_pairs


def _pairs(bounds: Any) -> np.ndarray:
    if isinstance(bounds, Mapping | str) or not np.iterable(bounds):
        raise TypeError(f"bounds cannot be {reprlib.repr(bounds)}: {_FORMS}")
    rows = np.asarray(bounds) if hasattr(bounds, "shape") else list(bounds)
    if len(rows) == 0:
        raise ValueError("bounds is empty: give a (lower, upper) pair for at least one variable")
    pairs = _numbers(rows)
    if pairs is not None and pairs.shape == (len(rows), 2):
        return pairs
    index = next(i for i, row in enumerate(rows) if np.shape(_numbers(row)) != (2,))
    raise ValueError(
        f"bounds: variable {index} has {reprlib.repr(rows[index])}, not two numbers: {_FORMS}"
    )


def _numbers(value: Any) -> Any:
    try:
        return None if np.iscomplexobj(value) else np.asarray(value, float)
    except (TypeError, ValueError):
        return None


def _from_trees(lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray, Layout]:
    structure: Any
    lows, structure = jax.tree.flatten(lower, is_leaf=lambda node: node is None)
    highs, other = jax.tree.flatten(upper, is_leaf=lambda node: node is None)
    if structure != other:
        raise ValueError(f"bounds: lower is {structure} but upper is {other}: make them alike")
    try:
        leaves = [
            np.broadcast_arrays(np.asarray(low, float), np.asarray(high, float))
            for low, high in zip(lows, highs, strict=True)
        ]
    except (TypeError, ValueError) as error:
        raise ValueError(f"bounds: lower and upper must be numbers of one shape: {error}") from None
    if not sum(low.size for low, _ in leaves):
        raise ValueError("bounds is empty: give a lower and upper bound for at least one variable")
    lower, upper = (np.concatenate([pair[side].ravel() for pair in leaves]) for side in (0, 1))
    return lower, upper, Layout(structure, tuple(low.shape for low, _ in leaves))
