"""Refuses what NumPy would drop in silence: units, and labels that disagree.

Both are recognised by their attributes, so no library that has them is imported.
"""

import reprlib
from collections.abc import Hashable, Iterator, Mapping

import jax
import numpy as np

Labels = tuple[Hashable, ...]

_VECTOR = ("", -1)  # The last axis of an argument that is no pytree.
_PLAIN = frozenset({float, int, bool, str, type(None), np.float64, np.float32})


def refuse_units(name: str, value: object) -> None:
    """Raises a `TypeError` if a number, an array or anything in a container has a unit."""
    if type(value) in _PLAIN or (type(value) is np.ndarray and value.dtype.kind in "fiub"):
        return
    if units := list(dict.fromkeys(_units_in(value))):
        raise TypeError(
            f"{name} has units ({', '.join(units)}), which jaxga cannot keep: convert to plain "
            "numbers in a unit of your choice, as with quantity.to_value(unit) in astropy or "
            "quantity.m_as(unit) in pint"
        )


def labels_of(value: object, axis: int = -1) -> Labels | None:
    """Returns the labels along an axis of a pandas or an xarray object, or else None."""
    if hasattr(type(value), "iloc"):
        return tuple(value.axes[axis])  # type: ignore[attr-defined]
    dims = getattr(value, "dims", ()) if hasattr(type(value), "indexes") else ()
    index = value.indexes.get(dims[axis]) if dims else None  # type: ignore[attr-defined]
    return None if index is None else tuple(index)


def shared_labels(arguments: Mapping[str, object], known: Labels | None = None) -> Labels | None:
    """Refuses arguments whose labels disagree, since their entries are matched by position.

    Pytrees are compared leaf by leaf. `known` are the labels of the bounds, if they came apart.
    Returns the labels of the arguments that are no pytrees, if any has them.
    """
    # By place in the pytree and by axis: the argument that was first to have labels, and those.
    first: dict[tuple[str, int], tuple[str, Labels]] = {}
    if known is not None:
        first[_VECTOR] = "bounds", known
    for name, tree in arguments.items():
        for path, axis, labels in _labelled_axes(tree):
            # Several points may come as a list of labelled rows.
            place = "" if _VECTOR in first else path
            other, theirs = first.setdefault((place, axis), (name, labels))
            if _disagree(labels, theirs):
                raise ValueError(
                    f"{name}{place} has the labels {reprlib.repr(list(labels))}, but {other}"
                    f"{place} has {reprlib.repr(list(theirs))}: entries are matched by position, "
                    "so put them in one order, as with series.reindex(labels)"
                )
            if _are_positions(theirs):
                first[place, axis] = name, labels
    found = first[_VECTOR][1] if _VECTOR in first else ()
    return None if _are_positions(found) else found


def _labelled_axes(tree: object) -> Iterator[tuple[str, int, Labels]]:
    """Axes count from the last, since several points have one more in front."""
    if _PLAIN.issuperset(map(type, jax.tree.leaves(tree))):  # Paths are slow in a long list.
        return
    for path, leaf in jax.tree.leaves_with_path(tree):
        for axis in range(-getattr(leaf, "ndim", 0), 0):
            if (labels := labels_of(leaf, axis)) is not None:
                yield jax.tree_util.keystr(path), axis, labels


def _disagree(one: Labels, other: Labels) -> bool:
    if _are_positions(one) or _are_positions(other):  # pandas makes these up where none are given.
        return one != other and set(one) == set(other)
    return one != other


def _are_positions(labels: Labels) -> bool:
    return labels == tuple(range(len(labels)))


def _units_in(value: object) -> list[str]:
    if type(value) in _PLAIN:
        return []
    if isinstance(value, Mapping | list | tuple):
        parts = list(value.values() if isinstance(value, Mapping) else value)
    elif hasattr(type(value), "__array__") or hasattr(type(value), "__float__"):
        dtype = getattr(value, "dtype", None)
        kind = getattr(dtype, "kind", None)
        if unit := _unit_of(value) or _unit_of(dtype) or (kind in ("m", "M") and str(dtype)):
            return [unit]
        if hasattr(type(value), "columns") and hasattr(type(value), "items"):
            parts = [column for _, column in value.items()]  # type: ignore[attr-defined]
        else:
            parts = list(np.asarray(value).flat) if kind == "O" else []
    else:
        parts = jax.tree.leaves(value)
    return [unit for part in parts if part is not value for unit in _units_in(part)]


def _unit_of(value: object) -> str:
    for attribute in ("unit", "units"):
        # Not `hasattr(value, ...)`, which would find an entry with this label in a pandas Series.
        if hasattr(type(value), attribute) or attribute in getattr(value, "__dict__", ()):
            unit = str(getattr(value, attribute))
            return "" if unit in ("None", "dimensionless") else unit
    return ""
