"""Flattens bounds that are a dict of variables."""

import dataclasses
import reprlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._checks import is_traced
from jaxga._kinds.base import Domain, Variable
from jaxga._kinds.number import Real
from jaxga._layout import Layout

_KINDS = "jaxga.Real, Integer, Choice or Permutation"


def flatten_named(given: Domain, pure: bool) -> tuple[Domain, Layout]:
    """Returns the domain of the genes, and the layout of x. The dict is `given.lower`."""
    for setting in Domain._fields[2:]:
        if getattr(given, setting) is not None:
            example = {"integrality": "Integer(0, 9)", "step": "Real(1, 9, step=0.5)"}
            raise TypeError(
                f"{setting} cannot be passed beside a dict of variables: say it of each variable, "
                f"as in jaxga.{example.get(setting, f'Real(1, 9, {setting}=True)')}"
            )
    tree = _variables(given.lower, "x")
    layout = Layout.of(tree)
    pairs = zip(jax.tree.leaves(tree), layout.paths, strict=True)
    domains, codings = zip(*(each._read(f"x{path}", pure) for each, path in pairs), strict=True)
    shapes = tuple(coding.shape for coding in codings)

    def joined(parts: tuple[Any, ...]) -> Any:
        if all(part is None for part in parts):
            return None
        xp = jnp if is_traced(parts) else np
        numbers = (xp.asarray(0 if part is None else part, float) for part in parts)
        return xp.concatenate([each.ravel() for each in map(xp.broadcast_to, numbers, shapes)])

    domain = Domain(*map(joined, zip(*domains, strict=True)))
    return domain, dataclasses.replace(layout, shapes=shapes, codings=codings)


def refuse_stray_variables(bounds: Any) -> None:
    """Refuses a variable that has no name."""
    for leaf in jax.tree.leaves(bounds):
        if isinstance(leaf, Variable):
            raise TypeError(
                f"a jaxga.{type(leaf).__name__} needs a name: pass one dict as the bounds, as in "
                f"{{'name': jaxga.{type(leaf).__name__}(...), 'other': (0, 1)}}"
            )


def _variables(node: Any, name: str) -> Any:
    """Returns nested dicts whose leaves are all variables."""
    if isinstance(node, Variable):
        return node
    if isinstance(node, Mapping):
        if not node:
            place = "bounds" if name == "x" else name
            raise ValueError(f"{place} is an empty dict: give it at least one variable")
        try:
            sorted(node)
        except TypeError:
            raise TypeError(f"the keys of {name}, {list(node)}, must be of one type") from None
        return {key: _variables(value, f"{name}[{key!r}]") for key, value in node.items()}
    is_pair = len(node) == 2 if isinstance(node, list | tuple) else np.shape(node) == (2,)
    if is_pair and not any(isinstance(side, Variable | Mapping | bool) for side in node):
        return Real(*node)
    raise TypeError(
        f"variable {name} is {reprlib.repr(node)}, but must be a pair (lower, upper), a {_KINDS}, "
        "or a dict of those. Bounds that are two pytrees go together, as (lower, upper)"
    )
