"""Reads a space's arguments, in any of their forms."""

from collections.abc import Mapping
from typing import Any

from jax.typing import DTypeLike

from jaxga._kinds.base import Domain
from jaxga._layout import Layout, refuse_plain_dataclass
from jaxga._plain import Labels, refuse_units, shared_labels
from jaxga.spaces._box import Box, parse_box, working_dtype
from jaxga.spaces._named import flatten_named, refuse_stray_variables
from jaxga.spaces._scale import Scale, rescaled
from jaxga.spaces._trees import flatten_trees, is_tree, parse_leaves


def read_space(
    given: Domain, like: Any, dtype: DTypeLike | None
) -> tuple[Box, Layout | None, Scale | None, Labels | None]:
    """Returns the box of the genes, and what x has beyond them: a layout, a scale and labels."""
    layout = labels = None
    if isinstance(given.lower, Mapping) and given.upper is None and like is None:
        given, layout = flatten_named(given, pure=True)
        box = parse_leaves(given, layout, working_dtype(dtype, single=False))
    else:
        labels = _checked_labels(given._asdict() | {"like": like})
        if like is not None or is_tree(given.lower) or is_tree(given.upper):
            given, layout, dtype = flatten_trees(given, like, dtype)
            box = parse_leaves(given, layout, dtype)
        else:
            box = parse_box(given, dtype)
    layout = None if layout is None or layout.flat else layout
    if given.log is None:
        return box, layout, None, labels
    genes, scale = rescaled(box, given.log, str if layout is None else layout.name)
    if scale is not None:
        box = parse_box(genes if box.grid else genes._replace(step=None), box.lower.dtype)
    return box, layout, scale, labels


def _checked_labels(arguments: dict[str, Any]) -> Labels | None:
    refuse_stray_variables((arguments["lower"], arguments["upper"]))
    if arguments["upper"] is None:
        raise ValueError(
            "upper is missing: pass lower and upper, both finite numbers, or one dict of variables"
        )
    for name, value in arguments.items():
        refuse_units(name, value)
        refuse_plain_dataclass(name, value)
    return shared_labels(arguments)
