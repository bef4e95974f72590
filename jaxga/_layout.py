"""Maps between a pytree of variables and the flat vector that is searched."""

import contextlib
import dataclasses
import itertools
import math
import reprlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._checks import is_traced
from jaxga._kinds.base import Coding, object_column
from jaxga._plain import refuse_units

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
    # How each leaf's genes become its value, if the bounds are a dict of variables.
    codings: tuple[Coding, ...] = ()
    # Each leaf's place, as "['a']['b']" and as "a.b". They are kept, since finding them again would
    # put placeholders into a class that may check its fields.
    paths: tuple[str, ...] = dataclasses.field(default=(), compare=False)
    titles: tuple[str, ...] = dataclasses.field(default=(), compare=False)

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        """Returns the layout of a pytree of arrays and numbers. It ignores their dtypes."""
        pairs, structure = jax.tree.flatten_with_path(tree)
        return cls(
            structure,
            shapes=tuple(tuple(np.shape(leaf)) for _, leaf in pairs),
            dtypes=(None,) * len(pairs),
            key_order=unsorted_key_order(tree),
            paths=tuple(jax.tree_util.keystr(path) for path, _ in pairs),
            titles=tuple(jax.tree_util.keystr(p, simple=True, separator=".") for p, _ in pairs),
        )

    @property
    def flat(self) -> bool:
        """Whether x is just the vector."""
        one_leaf = self.structure.num_nodes == self.structure.num_leaves == 1
        return one_leaf and len(self.shapes[0]) == 1 and self.dtypes[0] is None

    @property
    def size(self) -> int:
        """The number of genes."""
        return sum(map(math.prod, self.shapes))

    @property
    def parts(self) -> list[slice]:
        """Where each leaf lies in the vector."""
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @property
    def option_counts(self) -> tuple[int, ...] | None:
        """For each gene, how many options it picks among, or 0. None if there is no choice."""
        counts = [each.option_count for each in self.codings for _ in np.ndindex(each.shape)]
        return tuple(counts) if any(counts) else None

    @property
    def orders(self) -> tuple[tuple[int, int], ...]:
        """The (start, stop) of each permutation's genes."""
        pairs = zip(self.codings, self.parts, strict=False)
        return tuple((part.start, part.stop) for coding, part in pairs if coding.is_order)

    @property
    def of_genes(self) -> "Layout":
        """The same pytree, with the bare genes as its leaves."""
        return dataclasses.replace(self, dtypes=(None,) * len(self.shapes), codings=())

    def unflatten(self, vectors: Any) -> Any:
        """Returns x for a vector, or for each of a stack of them. NumPy stays NumPy."""
        return in_key_order(self.structure.unflatten(self._leaves(vectors)), self.key_order)

    def columns(self, vectors: np.ndarray) -> dict[str, np.ndarray]:
        """Returns a column for each variable of a stack, under a name such as "layer.w[0]"."""
        leaves, columns = self._leaves(vectors), {}
        titles = self.titles if len(set(self.titles)) == len(leaves) else self.paths
        for number in self._written_order() if self.codings else range(len(leaves)):
            leaf, title = leaves[number], titles[number] or "x"
            coding = self.codings[number] if self.codings else None
            if coding is not None and (coding.is_order or coding.option_count):
                rows = leaf.tolist() if coding.is_order else list(leaf)
                columns[title] = leaf if leaf.ndim == 1 else object_column(rows)
                continue
            for place in np.ndindex(leaf.shape[1:]):
                columns[f"{title}{list(place) or ''}"] = leaf[:, *place]
        return columns

    def flatten(self, name: str, x: Any) -> Any:
        """Returns the vector for x, or a row for each point if all leaves have one more axis.

        `name` is what an error calls x.
        """
        if self.codings:
            return self._flatten_named(name, x)
        refuse_units(name, x)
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
        for path, shape in zip(self._paths, self.shapes, strict=True):
            if index < math.prod(shape):
                place = [int(axis) for axis in np.unravel_index(index, shape)] if shape else ""
                return f"x{path}{place}"
            index -= math.prod(shape)
        raise IndexError(index)

    def __repr__(self) -> str:
        return _outline(self.structure, self._paths, self.shapes)

    @property
    def _paths(self) -> tuple[str, ...]:
        # A layout that an earlier release pickled has none.
        return self.paths or Layout.of(self.structure.unflatten(range(len(self.shapes)))).paths

    def _leaves(self, vectors: Any) -> list[Any]:
        leaves, start = [], 0
        for number, (shape, dtype) in enumerate(zip(self.shapes, self.dtypes, strict=True)):
            end = start + math.prod(shape)
            leaf = vectors[..., start:end].reshape(vectors.shape[:-1] + shape)
            if self.codings:
                leaves.append(self.codings[number].value(leaf))
            else:
                leaves.append((leaf if dtype is None else leaf.astype(dtype))[()])
            start = end
        return leaves

    def _written_order(self) -> list[int]:
        """The numbers of the leaves of nested dicts, in the order in which they were written."""

        def numbers(node: Any) -> list[int]:
            return (
                [n for each in node.values() for n in numbers(each)] if _is_dict(node) else [node]
            )

        tree = self.structure.unflatten(range(len(self.shapes)))
        return numbers(in_key_order(tree, self.key_order))

    def _flatten_named(self, name: str, x: Any) -> Any:
        """Several points are a list of dicts, or one dict with a leading axis on every value."""
        if isinstance(x, list | tuple) and x:
            rows = [self._flatten_named(f"{name}[{at}]", each) for at, each in enumerate(x)]
            return _module(rows).vstack(rows)
        values = _values_like(self.structure.unflatten(range(len(self.shapes))), name, x)

        def point(values: Sequence[Any]) -> Any:
            parts = zip(self.codings, self._paths, values, strict=True)
            return _joined([each.genes(name + path, value).ravel() for each, path, value in parts])

        try:
            return point(values)
        except ValueError:
            listed = all(isinstance(each, list | tuple) or np.ndim(each) for each in values)
            if not listed or len(set(map(len, values))) > 1 or not len(values[0]):
                raise
        rows = list(map(point, zip(*values, strict=True)))
        return _module(rows).stack(rows)

    def _one_a_leaf(self, setting: Any) -> list[Any]:
        try:
            return self.structure.flatten_up_to(setting)
        except (TypeError, ValueError):
            values, outer = jax.tree.flatten(setting)
            pairs = zip(values, _leaves_under(outer, self.structure), strict=True)
            return [value for value, count in pairs for _ in range(count)]

    def _mismatch(self, name: str, value: Any) -> ValueError:
        return ValueError(
            f"{name} must be shaped like the bounds, {self!r}, but is {describe(value)}"
        )


def read_trees(lower: Any, upper: Any, like: Any = None) -> tuple[Any, Any, Layout]:
    """Returns flat lower and upper bounds for two pytrees, and the layout of x.

    x is shaped like `like`, or else like the bounds, one of which may be a single number.
    """
    shapes = None
    if like is None:
        like, shapes = _common_shape(lower, upper)
    for path, leaf in jax.tree.leaves_with_path(like):
        if not _is_real(leaf):
            refuse_plain_dataclass(f"x{jax.tree_util.keystr(path)}", leaf)
            raise TypeError(
                f"x{jax.tree_util.keystr(path)} is {reprlib.repr(leaf)}, not an array of real "
                "numbers: put None in its place, as equinox.partition does"
            )
    layout = Layout.of(like)
    layout = dataclasses.replace(layout, shapes=shapes or layout.shapes)
    if layout.size == 0:
        raise ValueError("bounds is empty: give a lower and upper bound for at least one variable")
    if lower is None or upper is None:
        raise ValueError("lower and upper must be finite numbers, not None: choose a search range")
    return layout.per_variable("lower", lower), layout.per_variable("upper", upper), layout


def describe(tree: Any) -> str:
    """Spells a pytree's structure and shapes, for an error message."""
    if isinstance(tree, list | tuple) and tree and all(map(np.isscalar, tree)):
        return f"of shape {(len(tree),)}"
    pairs, structure = jax.tree.flatten_with_path(tree)
    paths = [jax.tree_util.keystr(path) for path, _ in pairs]
    return _outline(structure, paths, [getattr(leaf, "shape", ()) for _, leaf in pairs])


def refuse_plain_dataclass(name: str, value: object) -> None:
    """Says how to register a dataclass that JAX takes for one opaque leaf."""
    if dataclasses.is_dataclass(value) and jax.tree_util.all_leaves([value]):
        raise TypeError(
            f"{name} holds a {type(value).__name__}, a dataclass that JAX cannot look into: "
            "decorate its class with @jax.tree_util.register_dataclass"
        )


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


def _values_like(tree: Any, name: str, x: Any) -> list[Any]:
    """Returns what x has at each leaf of nested dicts, in JAX's order."""
    if not _is_dict(tree):
        return [x]
    if not hasattr(x, "keys"):
        raise ValueError(f"{name} must be a dict with the keys {list(tree)}, got {reprlib.repr(x)}")
    keys = list(x.keys())
    if missing := [key for key in tree if key not in keys]:
        raise ValueError(f"{name} lacks the variable {missing[0]!r}: give a value for each")
    if unknown := [key for key in keys if key not in tree]:
        raise ValueError(
            f"{name} has {unknown[0]!r}, which is not among the variables {list(tree)}"
        )
    return [each for key in tree for each in _values_like(tree[key], f"{name}[{key!r}]", x[key])]


def _leaves_under(outer: Any, inner: Any) -> list[int]:
    """Counts the leaves of one structure below each leaf of another, which is a prefix of it."""
    if outer.node_data() is None:
        return [inner.num_leaves]
    if outer.node_data() != inner.node_data():
        raise ValueError("not a prefix")
    pairs = zip(outer.children(), inner.children(), strict=True)
    return [count for pair in pairs for count in _leaves_under(*pair)]


def _common_shape(lower: Any, upper: Any) -> tuple[Any, tuple[tuple[int, ...], ...] | None]:
    """Returns the bound that has x's structure, and x's shapes unless they are that bound's."""
    for single, tree in ((lower, upper), (upper, lower)):
        if _is_real(single) and np.ndim(single) == 0:
            return tree, None
    if len({jax.tree.structure(lower), jax.tree.structure(upper)}) == 1:
        lows, highs = (map(np.shape, jax.tree.leaves(side)) for side in (lower, upper))
        with contextlib.suppress(ValueError):
            return lower, tuple(map(np.broadcast_shapes, lows, highs))
    raise ValueError(
        f"bounds: lower is {describe(lower)} but upper is {describe(upper)}: make them alike"
    )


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


def _outline(structure: Any, paths: Sequence[str], shapes: Sequence[tuple[int, ...]]) -> str:
    if structure.num_nodes == structure.num_leaves == 1:
        return f"of shape {shapes[0]}"
    pairs = zip(paths, shapes, strict=True)
    leaves = ", ".join(f"{path} of shape {shape}" for path, shape in pairs)
    kind = structure.node_data()[0].__name__
    return f"a {kind} with {leaves or 'no leaves'}"
