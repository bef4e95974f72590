"""Pytrees as flat dicts of arrays, named by path, as in "search/population".

A state takes this one form whether it came from a checkpoint, from Orbax or from a pickle.
"""

from typing import Any, TypeVar

import jax
import numpy as np

from jaxga._pytree import Frozen, data_as_key, is_key, key_as_data, path_name

Fields = dict[str, Any]
Tree = TypeVar("Tree")


class MisfitError(ValueError):
    """Stored arrays lack a field that is needed, or have it in another shape."""


def named(tree: Any) -> Fields:
    """Returns the arrays in a tree by name."""
    leaves = jax.tree.leaves_with_path(_as_dicts(tree))
    return {path_name(path): key_as_data(leaf) for path, leaf in leaves if hasattr(leaf, "dtype")}


def _as_dicts(tree: Any) -> Any:
    # An unpickled object has the fields that it was stored with, whatever its class lists today.
    return jax.tree.map(
        lambda node: _as_dicts(vars(node)) if isinstance(node, Frozen) else node,
        tree,
        is_leaf=lambda node: isinstance(node, Frozen),
    )


def under(fields: Fields, root: str) -> Fields:
    """Returns the fields below `root`, named from there. A field at `root` itself is named ""."""
    return {
        name[len(root) + 1 :]: value
        for name, value in fields.items()
        if f"{name}/".startswith(f"{root}/")
    }


def replaced(fields: Fields, root: str, branch: Fields) -> Fields:
    """Returns the fields with all that is below `root` replaced by `branch`."""
    others = {name: value for name, value in fields.items() if not under({name: value}, root)}
    return others | {f"{root}/{name}".rstrip("/"): value for name, value in branch.items()}


def filled(like: Tree, fields: Fields, leading: tuple[int, ...] = ()) -> Tree:
    """Builds a tree with the structure, shapes and dtypes of `like`, after some `leading` axes."""

    def stored(path: Any, blank: Any) -> Any:
        if is_key(blank):
            data = stored(path, jax.eval_shape(jax.random.key_data, blank))
            return data_as_key(data, blank)
        name, shape = path_name(path), (*leading, *blank.shape)
        if name not in fields:
            raise MisfitError(f"it has no {name}")
        value = fields[name]
        if value.shape != shape:
            raise MisfitError(f"its {name} has shape {value.shape}, where {shape} is needed")
        if value.dtype == blank.dtype:
            return value
        if value.dtype.type is np.void:  # NumPy's files keep only the bits of a bfloat16.
            if value.dtype.itemsize != blank.dtype.itemsize:
                raise MisfitError(f"its {name} is not in {blank.dtype}")
            return value.view(blank.dtype)
        if np.issubdtype(blank.dtype, np.integer):  # A 64-bit counter must not wrap.
            value = np.minimum(np.asarray(value, np.int64), np.iinfo(blank.dtype).max)
        return np.asarray(value, blank.dtype)

    return jax.tree.map_with_path(stored, like)
