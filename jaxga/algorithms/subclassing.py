"""Finds the usual mistakes in a user's subclass, which JAX would report far from their cause."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxga._layout import describe
from jaxga._pytree import Frozen, leaf_fields


def check_fields(node: Frozen) -> None:
    """Refuses a field that JAX cannot take as an array, such as a string or a plain function."""
    for name, value in leaf_fields(node).items():
        for leaf in jax.tree.leaves(value, is_leaf=_is_frozen):
            if isinstance(leaf, Frozen):
                check_fields(leaf)
            elif not isinstance(leaf, int | float | complex) and not hasattr(leaf, "dtype"):
                raise TypeError(
                    f"{type(node).__name__}.{name} holds {leaf!r}, which is not a number or an "
                    f"array: {_make_static(node, name)}"
                )


@contextlib.contextmanager
def explaining_traced_sizes(node: Frozen) -> Iterator[None]:
    """Names the whole-number fields of a subclass if its code fails for want of a plain value."""
    try:
        yield
    except (TypeError, IndexError) as error:
        if not isinstance(error, jax.errors.JAXTypeError) and "racer" not in str(error):
            raise
        for part in _users_parts(node):
            if names := [name for name, one in leaf_fields(part).items() if _is_traced_int(one)]:
                raise TypeError(
                    f"{type(part).__name__} needs a plain value, for a size or an `if`, but JAX "
                    f"traces its field {' and '.join(map(repr, names))}: "
                    f"{_make_static(part, *names)}"
                ) from error
        raise


def check_proposal(algo: Any, proposal: Any) -> None:
    """Checks that `propose` returned a batch of genes and a search state."""
    kind, wanted = type(algo).__name__, (algo.batch_size, algo.space.dim)
    if not isinstance(proposal, tuple | list) or len(proposal) != 2:
        raise TypeError(
            f"{kind}.propose must return a pair (genes, search), but its result is "
            f"{describe(proposal)}"
        )
    if jnp.shape(proposal[0]) != wanted:
        raise ValueError(
            f"{kind}.propose must return genes of shape {wanted}, which is (batch_size, dim), "
            f"but returned shape {jnp.shape(proposal[0])}"
        )


def check_same_search(algo: Any, before: Any, after: Any) -> None:
    """Checks that a step left the search state in the structure that a compiled loop needs."""
    if _outline(before) != _outline(after):
        raise TypeError(
            f"{type(algo).__name__}.update must return a search state shaped like the one from "
            f"start, {describe(before)}, but its result is {describe(after)}"
        )


def _is_frozen(value: Any) -> bool:
    return isinstance(value, Frozen)


def _users_parts(node: Frozen) -> Iterator[Frozen]:
    """Yields the instances of users' subclasses among a node, its operators and its space."""
    if not type(node).__module__.startswith("jaxga."):
        yield node
    for part in filter(_is_frozen, jax.tree.leaves(leaf_fields(node), is_leaf=_is_frozen)):
        yield from _users_parts(part)


def _outline(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, list(map(jnp.shape, leaves))


def _is_traced_int(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer) and value.shape == () and value.dtype.kind in "iub"


def _make_static(node: Frozen, *names: str) -> str:
    kind, base = type(node).__name__, type(node).__bases__[0].__name__
    return f"declare it static, as in `class {kind}({base}, static={names})`"
