"""Maps between a pytree of variables and the flat vector that is searched."""

import dataclasses
import math
import reprlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._checks import is_traced

# For each outermost dict in a pytree, its keys as written, each with the order inside its value.
KeyOrder = tuple[tuple[tuple[Any, "KeyOrder"], ...], ...]


@dataclasses.dataclass(frozen=True)
class Layout:
    """The pytree that x is. Its leaves lie end to end, in JAX's order, in the flat vector.

    `None` is no leaf: it holds no variable, and comes back as `None`.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    # A leaf's own dtype, or None for that of the vector.
    dtypes: tuple[np.dtype | None, ...]
    # None if the keys of every dict were written in sorted order.
    key_order: KeyOrder | None = None

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        """Returns the layout of a pytree of arrays and numbers. It ignores their dtypes."""
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(tuple(np.shape(leaf)) for leaf in leaves)
        return cls(structure, shapes, (None,) * len(leaves), unsorted_key_order(tree))

    @property
    def flat(self) -> bool:
        """Whether x is just the vector."""
        one_leaf = self.structure.num_nodes == self.structure.num_leaves == 1
        return one_leaf and len(self.shapes[0]) == 1 and self.dtypes[0] is None

    @property
    def size(self) -> int:
        """The number of variables."""
        return sum(map(math.prod, self.shapes))

    def unflatten(self, vectors: Any) -> Any:
        """Returns x for a vector, or for each of a stack of them. NumPy stays NumPy."""
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            end = start + math.prod(shape)
            leaf = vectors[..., start:end].reshape(vectors.shape[:-1] + shape)
            leaves.append((leaf if dtype is None else leaf.astype(dtype))[()])
            start = end
        return in_key_order(self.structure.unflatten(leaves), self.key_order)

    def flatten(self, name: str, x: Any) -> Any:
        """Returns the vector for x, or a row for each point if all leaves have one more axis.

        `name` is what an error calls x.
        """
        try:
            leaves = [_numbers(leaf) for leaf in self.structure.flatten_up_to(x)]
        except (TypeError, ValueError) as error:
            raise self._mismatch(name, x) from error
        rows = leaves[0].shape[:1] if leaves[0].ndim > len(self.shapes[0]) else ()
        if [leaf.shape for leaf in leaves] != [rows + shape for shape in self.shapes]:
            raise self._mismatch(name, x)
        pairs = zip(leaves, self.shapes, strict=True)
        return _joined([leaf.reshape(*rows, math.prod(shape)) for leaf, shape in pairs])

    def per_variable(self, name: str, setting: Any) -> Any:
        """Returns a setting, such as a bound, with one entry a variable. None stays None.

        One number may stand for a whole leaf, a whole branch, or all of x.
        """
        if setting is None:
            return None
        try:
            pairs = zip(map(_numbers, self._one_a_leaf(setting)), self.shapes, strict=True)
            return _joined([_module(part).broadcast_to(part, to).ravel() for part, to in pairs])
        except (TypeError, ValueError) as error:
            raise self._mismatch(name, setting) from error

    def name(self, index: int) -> str:
        """Spells a variable as the user would index it."""
        for path, number in jax.tree.leaves_with_path(self._numbered):
            shape = self.shapes[number]
            if index < math.prod(shape):
                place = [int(axis) for axis in np.unravel_index(index, shape)] if shape else ""
                return f"x{jax.tree_util.keystr(path)}{place}"
            index -= math.prod(shape)
        raise IndexError(index)

    def __repr__(self) -> str:
        return _outline(self.structure, self.shapes)

    @property
    def _numbered(self) -> Any:
        return self.structure.unflatten(range(len(self.shapes)))

    def _one_a_leaf(self, setting: Any) -> list[Any]:
        try:
            return self.structure.flatten_up_to(setting)
        except (TypeError, ValueError):
            outer: Any
            values, outer = jax.tree.flatten(setting)
            pairs = zip(values, outer.flatten_up_to(self._numbered), strict=True)
            return [value for value, branch in pairs for _ in jax.tree.leaves(branch)]

    def _mismatch(self, name: str, value: Any) -> ValueError:
        return ValueError(
            f"{name} must be shaped like the bounds, {self!r}, but is {describe(value)}"
        )


def read_trees(lower: Any, upper: Any, like: Any = None) -> tuple[Any, Any, Layout]:
    """Returns flat lower and upper bounds for two pytrees, and the layout of x.

    x is shaped like `like`, or else like the bounds, one of which may be a single number.
    """
    if like is None:
        like = _common_shape(lower, upper)
    for path, leaf in jax.tree.leaves_with_path(like):
        if not _is_real(leaf):
            raise TypeError(
                f"x{jax.tree_util.keystr(path)} is {reprlib.repr(leaf)}, not an array of real "
                "numbers: put None in its place, as equinox.partition does"
            )
    layout = Layout.of(like)
    if layout.size == 0:
        raise ValueError("bounds is empty: give a lower and upper bound for at least one variable")
    if lower is None or upper is None:
        raise ValueError("lower and upper must be finite numbers, not None: choose a search range")
    return layout.per_variable("lower", lower), layout.per_variable("upper", upper), layout


def describe(tree: Any) -> str:
    """Spells a pytree's structure and shapes, for an error message."""
    if isinstance(tree, list | tuple) and tree and all(map(np.isscalar, tree)):
        return f"of shape {(len(tree),)}"
    leaves, structure = jax.tree.flatten(tree)
    return _outline(structure, [getattr(leaf, "shape", ()) for leaf in leaves])


def unsorted_key_order(tree: Any) -> KeyOrder | None:
    """Records the order of each dict's keys, which JAX sorts. Returns None if none would change."""
    order = _key_order(tree)
    return None if order == _key_order(jax.tree.map(lambda leaf: leaf, tree)) else order


def in_key_order(tree: Any, order: KeyOrder | None) -> Any:
    """Puts each dict's keys back in the recorded order, on which `dict.values()` depends."""
    if not order:
        return tree
    dicts = iter(order)

    def reordered(node: Any) -> Any:
        if not _is_dict(node):
            return node
        return {key: in_key_order(node[key], inner) for key, inner in next(dicts)}

    return jax.tree.map(reordered, tree, is_leaf=_is_dict)


def _key_order(tree: Any) -> KeyOrder:
    dicts = filter(_is_dict, jax.tree.leaves(tree, is_leaf=_is_dict))
    return tuple(tuple((key, _key_order(value)) for key, value in each.items()) for each in dicts)


def _is_dict(node: Any) -> bool:
    return type(node) is dict


def _common_shape(lower: Any, upper: Any) -> Any:
    """Returns a pytree with the structure of the bounds, and their broadcast shapes."""
    structure: Any
    lows, structure = jax.tree.flatten(lower)
    highs, other = jax.tree.flatten(upper)
    for single, tree in ((lower, upper), (upper, lower)):
        if _is_real(single) and np.ndim(single) == 0:
            return tree
    advice = f"lower is {describe(lower)} but upper is {describe(upper)}: make them alike"
    if structure != other:
        raise ValueError(f"bounds: {advice}")

    def widest(low: Any, high: Any) -> Any:
        if not _is_real(low):
            return low
        try:
            return np.broadcast_to(0.0, np.broadcast_shapes(np.shape(low), np.shape(high)))
        except ValueError:
            raise ValueError(f"bounds: {advice}") from None

    return in_key_order(structure.unflatten(map(widest, lows, highs)), _key_order(lower))


def _is_real(leaf: Any) -> bool:
    if not jax.tree_util.all_leaves([leaf]):
        return False
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))


def _module(*values: Any) -> Any:
    """Concrete values stay in float64 NumPy, so that they cost no compile and are rounded once."""
    return jnp if is_traced(values) else np


def _numbers(value: Any) -> Any:
    if value is None:
        raise TypeError("a leaf is None")
    return _module(value).asarray(value, dtype=float)


def _joined(parts: list[Any]) -> Any:
    return _module(parts).concatenate(parts, axis=-1)


def _outline(structure: Any, shapes: Any) -> str:
    if structure.num_nodes == structure.num_leaves == 1:
        return f"of shape {shapes[0]}"
    paths = [path for path, _ in jax.tree.leaves_with_path(structure.unflatten(range(len(shapes))))]
    pairs = zip(map(jax.tree_util.keystr, paths), shapes, strict=True)
    leaves = ", ".join(f"{path} of shape {shape}" for path, shape in pairs)
    kind = structure.node_data()[0].__name__
    return f"a {kind} with {leaves or 'no leaves'}"
